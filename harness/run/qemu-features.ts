// What a QEMU can do. Each is asked once, however often the command starts it.

import { statSync } from 'node:fs';
import { scratchRoot } from '../../host/guardian.ts';
import { triesOlderPlugin } from '../../host/plugin.ts';
import { tryTool } from '../../host/tools.ts';
import { escapeCommas } from '../engines/qemu/command-line/syntax.ts';

const TEST_STATUS = 42;
const answers = new Map<string, Promise<boolean>>();

function once(question: string, file: string, ask: () => Promise<boolean>): Promise<boolean> {
  const key = `${question} ${file} ${statSync(file, { throwIfNoEntry: false })?.mtimeMs}`;
  const answer = answers.get(key) ?? ask();
  answers.set(key, answer);
  return answer;
}

export const hasWindows = (file: string): Promise<boolean> =>
  once('windows', file, async () => {
    const { output } = await tryTool(file, ['-display', 'help'], { cwd: scratchRoot(), seconds: 10 });
    return /^(gtk|sdl|cocoa)$/m.test(output);
  });

export function takesPlugin(file: string, library: string): Promise<boolean> {
  const args = [
    '-nodefaults',
    '-display',
    'none',
    '-machine',
    'none',
    '-plugin',
    `file=${escapeCommas(library)},test=${TEST_STATUS}`,
  ];
  const ask = async (): Promise<boolean> => {
    const { status, output } = await tryTool(file, args, { cwd: scratchRoot(), seconds: 30 });
    return status === TEST_STATUS || (triesOlderPlugin(output) && ask());
  };
  return once('plugin', file, ask);
}
