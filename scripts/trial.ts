// Breaks a kernel one line at a time, and counts how often gdtlab shows that line. docs/origins.md has the method.
//
// For another kernel than the one in test/kernels/trial, pass --folder, the --files to change, the commands that --build
// and --boot it, and the text that it prints when it --works. --keep FOLDER keeps each broken kernel with its report.

import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { execa } from 'execa';
import { echo } from 'zx';
import { startChild } from '../host/child.ts';
import { packageRoot } from '../host/package-root.ts';
import { withScratch } from '../host/scratch.ts';
import { tryTool } from '../host/tools.ts';
import { BIN, buildIfStale } from './compile.ts';
import type { Mutation } from './trial/mutations.ts';
import { mutationsOf, seeded } from './trial/mutations.ts';

interface Reported {
  readonly findings?: readonly { severity: string; rule: string; at?: Line; origin?: readonly Line[] }[];
  readonly error?: { readonly message: string };
}
interface Line {
  readonly file?: string;
  readonly line?: number;
  readonly blamed?: boolean;
}

const { values: options } = parseArgs({
  options: {
    folder: { type: 'string', default: join(packageRoot(), 'test/kernels/trial') },
    files: { type: 'string', default: 'entry.S,tables.c,paging.c,tasks.c' },
    build: { type: 'string', default: 'make' },
    boot: {
      type: 'string',
      default: 'qemu-system-i386 -nic none -display none -serial stdio -no-reboot -kernel kernel.elf',
    },
    works: { type: 'string', default: 'both processes have finished' },
    symbols: { type: 'string' },
    seconds: { type: 'string', default: '3' },
    count: { type: 'string', default: '40' },
    seed: { type: 'string', default: '1' },
    keep: { type: 'string' },
  },
});
const MOST_TRIES_EACH = 20;
const SNAPSHOT = 'trial.snap';

const shell = async (line: string, cwd: string): Promise<boolean> =>
  (await tryTool('/bin/sh', ['-c', line], { cwd, seconds: 600, mostOutput: 1 << 26 })).ok;

/** Whether a plain QEMU shows the text in time. */
async function works(cwd: string): Promise<boolean> {
  const child = startChild('/bin/sh', ['-c', options.boot], { cwd, stdio: ['ignore', 'pipe', 'ignore'] });
  const timer = setTimeout(() => child.signal('SIGKILL'), 1000 * Number(options.seconds));
  let [output, isShown] = ['', false];
  child.subprocess.stdout?.on('data', (bytes: Buffer) => {
    output = output.slice(-4096) + bytes;
    isShown ||= output.includes(options.works);
    if (isShown) child.signal('SIGKILL');
  });
  await child.ended;
  clearTimeout(timer);
  return isShown;
}

async function gdtlabRun(cwd: string, ...more: string[]): Promise<string> {
  const flags = [
    '--json',
    ...more,
    '--timeout',
    String(3 * Number(options.seconds)),
    ...(options.symbols ? ['--symbols', options.symbols] : []),
  ];
  const { stdout } = await execa(process.execPath, [BIN, 'run', ...flags, '--', 'sh', '-c', options.boot], {
    cwd,
    reject: false,
    stdin: 'ignore',
    stderr: 'ignore',
  });
  return stdout;
}

/** Also writes the report to report.json. */
async function outcomeOf({ file, line }: Mutation, cwd: string): Promise<[outcome: string, rule?: string]> {
  const stdout = await gdtlabRun(cwd, '--snapshot', SNAPSHOT);
  writeFileSync(join(cwd, 'report.json'), stdout);
  const { findings, error }: Reported = JSON.parse(stdout.split('\n')[0] || '{}');
  if (error || !findings) return ['no report', error?.message.split('\n').slice(0, 2).join(' ')];
  const first = findings.find(({ severity, rule }) => severity === 'error' && rule !== 'snapshot-mismatch');
  const isChanged = (place?: Line): boolean => place?.line === line && basename(place.file ?? '') === basename(file);
  if (!first) return [findings.some(({ rule }) => rule === 'snapshot-mismatch') ? 'snapshot differs' : 'passed'];
  const arrow = first.origin?.find(({ blamed }) => blamed);
  const isShown = isChanged(first.at) || first.origin?.some(isChanged);
  if (arrow) return [isChanged(arrow) ? 'right arrow' : isShown ? 'wrong arrow, shown' : 'wrong arrow', first.rule];
  return [isShown ? 'shown' : 'not shown', first.rule];
}

await buildIfStale();
await withScratch(async (cwd) => {
  cpSync(options.folder, cwd, { recursive: true });
  if (!(await shell(options.build, cwd)) || !(await works(cwd)))
    throw new Error(`unchanged, the kernel does not build, or does not print "${options.works}"`);
  await gdtlabRun(cwd, '--snapshot', SNAPSHOT, '--update');
  if (!JSON.parse(await gdtlabRun(cwd, '--snapshot', SNAPSHOT)).ok)
    throw new Error('unchanged, the kernel does not pass against its own snapshot');
  const random = seeded(Number(options.seed));
  const sources = new Map(
    options.files.split(',').map((file) => [file, readFileSync(join(cwd, file), 'utf8').split('\n')]),
  );
  const all = [...sources].flatMap(([file, lines]) =>
    lines.flatMap((text, index) => mutationsOf(text, random).map((change) => ({ ...change, file, line: index + 1 }))),
  );
  const results: { kind: Mutation['kind']; outcome: string }[] = [];
  for (
    let tries = 0;
    results.length < Number(options.count) && tries < MOST_TRIES_EACH * Number(options.count);
    tries++
  ) {
    const [mutation] = all.splice(random(all.length), 1);
    if (!mutation) break;
    const { file, line, kind, text } = mutation;
    const lines = sources.get(file) ?? [];
    writeFileSync(join(cwd, file), lines.with(line - 1, text).join('\n'));
    if ((await shell(options.build, cwd)) && !(await works(cwd))) {
      const [outcome, rule = ''] = await outcomeOf(mutation, cwd);
      results.push({ kind, outcome });
      if (options.keep)
        cpSync(cwd, join(options.keep, `${basename(file)}-${line}-${kind.replaceAll(' ', '-')}`), { recursive: true });
      echo(
        `${outcome.padEnd(18)} ${rule.padEnd(24)} ${file}:${line}, ${kind}: ${(text || (lines[line - 1] ?? '')).trim()}`,
      );
    }
    writeFileSync(join(cwd, file), lines.join('\n'));
  }
  echo(
    '\n| change | broken kernels | line shown | arrows | arrows on the line | passed alone | passed with a snapshot | no report |\n|---|---|---|---|---|---|---|---|',
  );
  for (const [name, isDeletion] of [
    ['a value or an operand', false],
    ['a deletion', true],
  ] as const) {
    const own = results.filter(({ kind }) => (kind === 'deletion') === isDeletion);
    const count = (...outcomes: string[]): number => own.filter(({ outcome }) => outcomes.includes(outcome)).length;
    echo(
      `| ${name} | ${own.length} | ${count('right arrow', 'wrong arrow, shown', 'shown')} | ${count('right arrow', 'wrong arrow, shown', 'wrong arrow')} | ${count('right arrow')} | ${count('passed', 'snapshot differs')} | ${count('passed')} | ${count('no report')} |`,
    );
  }
});
