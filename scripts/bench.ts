// Measures gdtlab beside the usual practice. docs/performance.md has the method and the figures.

import { availableParallelism } from 'node:os';
import { echo } from 'zx';
import { withScratch } from '../host/scratch.ts';
import { benchLinux, benchSmall } from './bench/kernels.ts';
import { benchLaunch } from './bench/launch.ts';
import { benchRun } from './bench/run.ts';
import { benchMany, benchOne } from './bench/tables.ts';
import { buildIfStale } from './compile.ts';
import { install } from './system-packages.ts';

const parts = {
  one: benchOne,
  many: benchMany,
  small: benchSmall,
  linux: benchLinux,
  run: benchRun,
  launch: benchLaunch,
};
const asked = process.argv.slice(2);
const unknown = asked.find((name) => !(name in parts));
if (unknown) throw new Error(`there is no part "${unknown}"; the parts are ${Object.keys(parts).join(', ')}`);

await install(['qemu', 'nasm', 'grub-mkrescue', 'grub-pc', 'xorriso', 'cc']);
await buildIfStale();
echo(`Node ${process.version}, ${availableParallelism()} cores\n\n| work | measured | ratio |\n|---|---|---|`);
for (const [name, bench] of Object.entries(parts))
  if (asked.length === 0 || asked.includes(name)) await withScratch(bench);
