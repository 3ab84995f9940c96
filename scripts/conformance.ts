// Runs the whole sweep on both engines, and counts where they differ from the model.

import { echo } from 'zx';
import { slices, sweep } from '../harness/boot/probes/sweep.ts';
import { operationText, outcomeText } from '../x86/model/operation.ts';
import { install } from './system-packages.ts';

const MOST_SHOWN = 20;

await install(['qemu', 'nasm', 'bochs', 'bochs-term']);
for (const engine of ['qemu', 'bochs'] as const) {
  const counts = new Map<string, number>([
    ['agreed', 0],
    ['surprise', 0],
    ['not-run', 0],
  ]);
  const start = performance.now();
  await Promise.all(
    slices.map((slice) =>
      sweep(slice, { engine, timeout: 60 }, ({ mode, cpl, operation }, verdict, expected, seen, difference) => {
        const key = difference?.id ?? verdict;
        counts.set(key, (counts.get(key) ?? 0) + 1);
        if (verdict !== 'surprise' || !seen) return;
        process.exitCode = 1;
        if ((counts.get(key) ?? 0) <= MOST_SHOWN)
          echo(
            `${engine}, ${mode} mode, CPL ${cpl}, flags ${slice.flags}: ${operationText(operation)}: expected ${outcomeText(expected)}, saw ${outcomeText(seen)}`,
          );
      }),
    ),
  );
  const total = [...counts.values()].reduce((sum, count) => sum + count);
  echo(`${engine}: ${total.toLocaleString('en')} cases in ${((performance.now() - start) / 1000).toFixed(0)} s`);
  for (const [key, count] of counts) echo(`  ${key.padEnd(24)}${count.toLocaleString('en').padStart(10)}`);
}
