// Boots a user's kernel unmodified, and audits what its CPUs hold.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Capture } from '../../capture/capture.ts';
import { EnvironmentError } from '../../errors/errors.ts';
import { fileSource } from '../../host/byte-source.ts';
import { withScratch } from '../../host/scratch.ts';
import { Elf, isElf } from '../../inputs/elf.ts';
import type { Kernel } from '../../inputs/kernel.ts';
import { recognise } from '../../inputs/kernel.ts';
import { listOf } from '../../inputs/list-of.ts';
import type { Result } from '../../report/result.ts';
import { withSuccessCode } from '../../report/result.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { checkQemuArguments } from '../engines/qemu/command-line/arguments.ts';
import { parseArguments } from '../engines/qemu/command-line/syntax.ts';
import { runGuest } from '../examine/run-guest.ts';
import type { RunPlan } from '../recording/run-plan.ts';
import { crossChecked } from '../rerun/bochs-cross-check.ts';
import { Rerun } from '../rerun/rerun.ts';
import { withSecondRuns } from '../rerun/second-runs.ts';
import { judgeOf } from './judge-run.ts';
import type { CheckOptions, Hosting } from './options.ts';
import { checkOptions, planOf } from './options.ts';

export async function check(path: string, options: CheckOptions = {}): Promise<Result> {
  return withKernel(path, options, async (kernel) =>
    withSuccessCode(await checkKernel(path, kernel, options), options.successCode, options),
  );
}

/** Checks the options. A program with a table is put on a disk, which is there for as long as `use` works. */
export async function withKernel<Value>(
  path: string,
  options: CheckOptions,
  use: (kernel: Kernel) => Promise<Value>,
): Promise<Value> {
  checkOptions(options);
  checkQemuArguments(parseArguments(options.qemuArgs ?? []));
  const symbols = listOf(options.symbols).at(-1);
  if (options.table === undefined) return use(recognise(path, symbols, options.firmware));
  const { image } = await import('../image/image.ts');
  const bytes = await image(path, { ...options, format: 'disk' });
  return withScratch((folder) => {
    const disk = join(folder, 'program');
    writeFileSync(disk, bytes);
    const source = fileSource(path);
    const kernel = recognise(disk, symbols, options.firmware);
    return use({ ...kernel, elf: kernel.elf ?? (isElf(source) ? new Elf(source) : undefined), elfPath: path });
  });
}

export async function checkKernel(
  path: string,
  kernel: Kernel,
  options: CheckOptions,
  hosting?: Hosting,
): Promise<Result> {
  const rerun = new Rerun(planOf(path, kernel, options, hosting), hosting?.interrupt);
  try {
    return await checkPlan(path, rerun, options, hosting?.unchecked);
  } finally {
    rerun.close();
  }
}

/** The first run, and then all that follows it. */
export async function checkPlan(
  path: string,
  rerun: Rerun,
  options: CheckOptions,
  unchecked: readonly Unchecked[] = [],
): Promise<Result> {
  const judged = await judgeOf(path, rerun, options);
  const first = await runGuest(rerun.plan);
  refuseSlowBochs(rerun.plan, first.capture);
  return rerun.withBudget(async () => {
    const recorded = await withSecondRuns(rerun, first);
    const capture = await crossChecked(rerun, recorded);
    return judged({ ...capture, unchecked: [...unchecked, ...(capture.unchecked ?? [])] }, recorded);
  });
}

/** Bochs takes seconds for its BIOS and for GRUB, and on a busy host minutes. That says nothing of the kernel. */
function refuseSlowBochs({ machine }: RunPlan, { stop }: Capture): void {
  const wasStillBooting = stop?.kind === 'timeout' && !stop.started && stop.guest === 'working';
  if (machine.engine === 'bochs' && wasStillBooting)
    throw new EnvironmentError(
      `Bochs was still on its way to the kernel ${stop.text}, so nothing was checked. Raise --timeout`,
    );
}
