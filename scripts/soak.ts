// Boots 10,000 good and bad tables in a row, checks each verdict, and looks for leaks. Linux only: it reads /proc.

import { readdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { echo } from 'zx';
import { boot } from '../harness/boot/boot.ts';
import { endSession } from '../host/guardian.ts';
import { withScratch } from '../host/scratch.ts';
import { withFields } from '../x86/descriptor-layout.ts';
import { sampleTable } from './sample-tables.ts';
import { install } from './system-packages.ts';

const BOOTS = Number(process.argv[2] ?? 10_000);

/** The entry to change, the change, and the exception that the manual gives for it. */
const mistakes = [
  [1, { p: 0 }, 11, 0x08],
  [2, { p: 0 }, 11, 0x10],
  [6, { type: 0xb }, 13, 0x30],
] as const;

const held = (root: string): Record<string, number> => ({
  processes: readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').split(' ').filter(Boolean).length,
  descriptors: readdirSync('/proc/self/fd').length,
  files: readdirSync(root, { recursive: true }).length,
});

await install(['qemu', 'nasm']);
await boot(sampleTable(0));
const root = await withScratch(async (folder) => dirname(folder));
const before = held(root);
let [wrong, bad] = [0, 0];
for (let number = 0; number < BOOTS; number++) {
  const quads = sampleTable(number);
  const [entry = 0, change, vector = null, errorCode = null] = mistakes[(number * 7919) % 11] ?? [];
  if (change) quads[entry] = withFields(quads[entry] ?? 0n, change);
  const { ok, fault } = await boot(quads);
  bad += Number(change !== undefined);
  if (ok !== !change || (fault?.vector ?? null) !== vector || (fault?.errorCode ?? null) !== errorCode) wrong++;
}
const after = held(root);
await endSession();
echo(`${BOOTS} boots, ${bad} of them bad tables: ${wrong} wrong verdicts`);
for (const [name, count] of Object.entries(after))
  echo(`${name}: ${before[name]} after the first boot, ${count} after the last`);
// The first big read makes one more scratch file, which is then used again.
if (wrong > 0 || Object.entries(after).some(([name, count]) => count > (before[name] ?? 0) + Number(name === 'files')))
  process.exitCode = 1;
