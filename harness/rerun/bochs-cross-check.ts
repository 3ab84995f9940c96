// A second run on Bochs, for the limits and rights that QEMU does not enforce. It is made only where it can add a check.

import { statSync } from 'node:fs';
import type { Capture } from '../../capture/capture.ts';
import { loadedTablesOf } from '../../capture/loaded-tables.ts';
import { pastWrongRefusal, withBochsRun, withoutLimits } from '../../diagnosis/bochs-cross-check.ts';
import { wrongRefusal } from '../../diagnosis/causes/emulator-wrong.ts';
import { locate } from '../../host/programs.ts';
import { type Medium, prepareMedium } from '../../images/media.ts';
import { preloaded } from '../../images/preloaded.ts';
import type { GuestSettings } from '../engines/machine.ts';
import { drivesOf } from '../engines/qemu/command-line/machine-config.ts';
import type { RecordedRun } from '../examine/boot.ts';
import type { RunPlan } from '../recording/run-plan.ts';
import type { Rerun } from './rerun.ts';

/** Bochs gets as long as QEMU took, and so much more. Only the time that a busy host gives it counts. */
const EXTRA_SECONDS = 2;
/** In the time that it has, Bochs cannot so much as load a larger kernel, nor gdtlab copy a larger disk. */
const [MOST_KERNEL, MOST_DISK, MOST_CPUS] = [4 << 20, 128 << 20, 8];
const NOT_QEMU = 'QEMU does not enforce them';

export async function crossChecked(rerun: Rerun, first: RecordedRun): Promise<Capture> {
  const { capture, ran = () => true, needsBochs } = first;
  const { plan } = rerun;
  if (plan.machine.engine === 'bochs' || plan.machine.accel === 'kvm') return capture;
  const isQemuWrong = capture.fault !== undefined && loadedTablesOf(capture).some(wrongRefusal);
  const hasCrashed = capture.fault !== undefined && !capture.fault.meant && !isQemuWrong;
  if (hasCrashed || !capture.stop?.started || !plan.checksAccesses || !plan.history)
    return withoutLimits(capture, NOT_QEMU);
  if (!needsBochs && !isQemuWrong) return capture;
  const obstacle = obstacleOf(plan);
  if (obstacle) return withoutLimits(capture, `${NOT_QEMU}, and ${obstacle}`);
  try {
    const second = await runOnBochs(rerun, first);
    return isQemuWrong ? pastWrongRefusal(capture, second.capture) : withBochsRun(capture, second.capture, ran);
  } catch (error) {
    return withoutLimits(capture, `${NOT_QEMU}, and ${rerun.whyOf(error)}`);
  }
}

function runOnBochs(rerun: Rerun, { seconds, longestPause }: RecordedRun): Promise<RecordedRun> {
  const { plan, budget } = rerun;
  const machine = { ...plan.machine, engine: 'bochs', signal: budget.signal } as const;
  const medium = async (folder: string): Promise<Medium> => {
    const kernel = { ...plan.kernel, path: rerun.asBefore(plan.kernel.path) };
    const direct = kernel.direct && (await preloaded(kernel, folder, machine, machine.memory));
    const disks = hardDisks(machine).map(({ file, index }) => ({ file: rerun.asBefore(file), index }));
    return { ...(direct || (await prepareMedium(kernel, folder, machine))), disks };
  };
  budget.doing = 'running on Bochs for limits and rights';
  return rerun.run({
    machine: { engine: 'bochs' },
    medium,
    stops: { after: undefined, timeout: seconds + EXTRA_SECONDS, isDefaultTimeout: true, leader: { longestPause } },
    checksAccesses: false,
    ownClock: true,
    failOn: undefined,
  });
}

/** The further raw IDE disks among the user's arguments. The first place is the image's own. */
function hardDisks({ qemuArguments }: GuestSettings): NonNullable<Medium['disks']> {
  return drivesOf(qemuArguments).flatMap(({ file, ideIndex: index = 0 }) =>
    file && index > 0 && index < 4 ? { file, index } : [],
  );
}

function obstacleOf({ kernel, machine, stops, launcher }: RunPlan): string | undefined {
  if (launcher && !kernel.path) return 'Bochs cannot boot what this command line boots';
  if (!locate('bochs')) return 'Bochs is not installed';
  if (kernel.kind === 'pvh' || kernel.firmware === 'uefi') return 'Bochs cannot boot this image';
  const cpus = machine.cpus;
  if (cpus > MOST_CPUS || (cpus > 1 && stops.until)) return `Bochs cannot follow with ${cpus} CPUs`;
  const disks = hardDisks(machine).map(({ file }) => statSync(file, { throwIfNoEntry: false })?.size ?? Number.NaN);
  const most = kernel.kind === 'cd' ? Number.POSITIVE_INFINITY : kernel.kind === 'disk' ? MOST_DISK : MOST_KERNEL;
  const size = kernel.pieces?.reduce((sum, { fileSize }) => sum + fileSize, 0) ?? kernel.size;
  return size <= most && disks.every((each) => each <= MOST_DISK)
    ? undefined
    : 'the image is too large for a quick run on Bochs; try --engine bochs';
}
