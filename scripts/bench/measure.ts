// Timing whole processes, and a line of the report.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { echo } from 'zx';
import { packageRoot } from '../../host/package-root.ts';
import { range } from '../../x86/numbers.ts';
import { BIN } from '../compile.ts';

export type Work = () => Promise<unknown>;

export const QEMU = ['-nodefaults', '-nic', 'none', '-display', 'none', '-accel', 'tcg'];
export const ms = (time: number): string => `${time.toFixed(time < 20 ? 1 : 0)} ms`;

/** The median time of each piece of work in milliseconds. They take turns, so that a busy moment hits all alike. */
export async function medians(rounds: number, ...works: Work[]): Promise<number[]> {
  const times = works.map((): number[] => []);
  for (const _ of range(rounds)) {
    for (const [index, work] of works.entries()) {
      const start = performance.now();
      await work();
      times[index]?.push(performance.now() - start);
    }
  }
  return times.map((each) => each.sort((a, b) => a - b)[rounds >> 1] ?? 0);
}

export const node = (...args: string[]): Promise<unknown> => execa(process.execPath, args, { stdout: 'ignore' });
export const gdtlab =
  (...args: string[]): Work =>
  () =>
    node(BIN, ...args);

/** The same, and Node's peak memory over all its runs. */
export function withPeak(folder: string, ...args: string[]): { work: Work; mib: () => number } {
  const hook = join(folder, 'peak.cjs');
  writeFileSync(
    hook,
    "process.on('exit', () => require('fs').writeFileSync(__filename + '.kib', String(process.resourceUsage().maxRSS)));",
  );
  let peak = 0;
  const work = async (): Promise<void> => {
    await node('--require', hook, BIN, ...args);
    peak = Math.max(peak, Number(readFileSync(`${hook}.kib`, 'utf8')) / 1024);
  };
  return { work, mib: () => peak };
}

/** On a shared host, ratios vary by up to a fifth from run to run. */
const CLEARLY_WORSE = 1.35;

/** Fails the benchmark if the ratio is clearly worse than the one that docs/performance.md gives for this work. */
export function report(work: string, figures: string, ratio: number, isMoreBetter = false): void {
  const rows = readFileSync(join(packageRoot(), 'docs/performance.md'), 'utf8').split('\n');
  const documented = Number(rows.find((row) => row.startsWith(`| ${work} |`))?.split('|')[3]);
  const isWorse = isMoreBetter ? ratio * CLEARLY_WORSE < documented : ratio > documented * CLEARLY_WORSE;
  const remark = Number.isNaN(documented) ? ' not in the docs' : isWorse ? ` clearly worse than ${documented}` : '';
  if (remark) process.exitCode = 1;
  echo(`| ${work} | ${figures} | ${ratio.toFixed(2)} |${remark}`);
}
