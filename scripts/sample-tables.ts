// Tables for the benchmark and the soak run.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { withFields } from '../x86/descriptor-layout.ts';
import { quadHex, range } from '../x86/numbers.ts';

const [CODE32, CODE64, DATA, RING3, TSS] = [
  0x00cf_9a00_0000_ffffn,
  0x00af_9a00_0000_ffffn,
  0x00cf_9200_0000_ffffn,
  3n << 45n,
  0x0000_8900_0000_0067n,
];

/** A different table for each number: kernel and user segments, one with a base of its own, and a TSS. Odd ones are for long mode. */
export function sampleTable(number: number): bigint[] {
  const code = number % 2 ? CODE64 : CODE32;
  const own = withFields(DATA, { base: 0x40_0000 + number * 0x10, limit: 0x1000 + number, g: 0 });
  return [0n, code, DATA, DATA | RING3, code | RING3, own, withFields(TSS, { base: 0x20_0000 + number * 0x80 }), 0n];
}

export function wideTable(entries: number): bigint[] {
  return [0n, CODE64, ...range(entries - 2).map((index) => withFields(DATA, { base: index * 0x1000 }))];
}

export function writeTable(folder: string, name: string, quads: readonly bigint[]): string {
  const path = join(folder, `${name}.txt`);
  writeFileSync(path, `${quads.map(quadHex).join('\n')}\n`);
  return path;
}
