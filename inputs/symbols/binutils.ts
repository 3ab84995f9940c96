import { resolve } from 'node:path';
import { findCommand, locate } from '../../host/programs.ts';
import { tryTool } from '../../host/tools.ts';
import type { SymbolMap } from './symbol-map.ts';

const MOST_OUTPUT = 32 << 20;

/** Empty where the file has no debug information, or the tool is not installed. */
export async function askBinutils(
  { debugFile: { elf, path } }: SymbolMap,
  name: 'addr2line' | 'nm' | 'objdump' | 'readelf',
  args: (elf: string) => string[],
  signal?: AbortSignal,
): Promise<string> {
  const tool =
    elf?.hasSection(name === 'readelf' ? /^\.z?debug_line$/ : /^\.(z?debug_line|stab)$/) &&
    (name === 'addr2line' ? locate(name) : findCommand(name));
  if (!tool || path === undefined) return '';
  return (
    await tryTool(tool, args(resolve(path)), {
      cwd: process.cwd(),
      seconds: 20,
      signal,
      mostOutput: MOST_OUTPUT,
      env: { LC_ALL: 'C' },
    })
  ).output;
}
