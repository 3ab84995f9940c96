// Bochs, running beside QEMU for the limits and rights that QEMU does not enforce.

import { statSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import type { Capture } from '../../capture/capture.ts';
import { withBochsRun, withoutLimits } from '../../diagnosis/bochs-cross-check.ts';
import { EnvironmentError, InputError } from '../../errors/errors.ts';
import { locate } from '../../host/programs.ts';
import { type Medium, prepareMedium } from '../../images/media.ts';
import { preloaded } from '../../images/preloaded.ts';
import { DEFAULT_MEMORY } from '../engines/machine.ts';
import { cpuCount, hardDisks } from '../engines/qemu/arguments.ts';
import { type RecordedRun, type RunPlan, record } from './record.ts';
import type { Stops } from './wait-for-stop.ts';

/** After QEMU's end: when Bochs is stopped and read, and when it is given up. */
const [STOP_MS, GIVE_UP_MS] = [1400, 1800];
/** In the time that it has, Bochs cannot so much as load a larger kernel, nor gdtlab copy a larger disk. */
const [MOST_KERNEL, MOST_DISK, MOST_CPUS] = [4 << 20, 128 << 20, 8];
const NOT_QEMU = 'QEMU does not enforce them';

export class BochsCrossCheck {
  private readonly ending = new AbortController();
  private readonly leader: NonNullable<Stops['leader']> = {};
  /** What it saw, or why it saw nothing. */
  private readonly outcome: Promise<RecordedRun | string>;

  constructor(private readonly plan: RunPlan) {
    const obstacle = obstacleOf(plan);
    this.outcome = obstacle ? Promise.resolve(obstacle) : this.run();
    this.outcome.catch(() => {});
  }

  async join({ capture, longestPause, ran }: RecordedRun): Promise<Capture> {
    const { engine, accel, signal } = this.plan.machine;
    if (engine === 'bochs' || accel === 'kvm') return capture;
    if ((capture.fault && !capture.fault.meant) || !capture.stop?.started) return withoutLimits(capture, NOT_QEMU);
    Object.assign(this.leader, { endsAtMs: performance.now() + STOP_MS, longestPause });
    const late = 'Bochs, which enforces them, fell behind QEMU';
    const second = await Promise.race([this.outcome, setTimeout(GIVE_UP_MS, late, { ref: false })]);
    signal?.throwIfAborted();
    return typeof second === 'string'
      ? withoutLimits(capture, second)
      : withBochsRun(capture, second.capture, ran ?? (() => true));
  }

  async close(): Promise<void> {
    this.ending.abort();
    await this.outcome.catch(() => {});
  }

  private async run(): Promise<RecordedRun | string> {
    const { kernel, stops, machine: asked } = this.plan;
    const { append, initrd, memory = DEFAULT_MEMORY } = asked;
    const machine = {
      engine: 'bochs',
      append,
      initrd,
      memory,
      smp: cpuCount(asked),
      signal: this.ending.signal,
    } as const;
    const medium = async (folder: string): Promise<Medium> => ({
      ...((kernel.direct && (await preloaded(kernel, folder, machine, memory))) ||
        (await prepareMedium(kernel, folder, machine))),
      disks: hardDisks(asked),
    });
    const following = {
      ...stops,
      after: undefined,
      keepRunning: false,
      now: undefined,
      timeout: 3 * stops.timeout,
      leader: this.leader,
    };
    try {
      return await record({
        ...this.plan,
        machine,
        medium,
        stops: following,
        launcher: undefined,
        checksAccesses: false,
        ownClock: true,
        onProgress: undefined,
      });
    } catch (error) {
      if (!(error instanceof EnvironmentError || error instanceof InputError)) throw error;
      return `${NOT_QEMU}, and Bochs failed: ${error.message.split('\n')[0]}`;
    }
  }
}

function obstacleOf({ kernel, machine, history, stops, launcher }: RunPlan): string | undefined {
  if (machine.engine || machine.accel === 'kvm' || !history) return NOT_QEMU;
  if (launcher && !kernel.path) return `${NOT_QEMU}, and Bochs cannot boot what this command line boots`;
  if (!locate('bochs')) return `${NOT_QEMU}, and Bochs is not installed`;
  if (kernel.kind === 'pvh' || kernel.firmware === 'uefi') return `${NOT_QEMU}, and Bochs cannot boot this image`;
  const cpus = cpuCount(machine);
  if (cpus > MOST_CPUS || (cpus > 1 && stops.until)) return `${NOT_QEMU}, and Bochs cannot follow with ${cpus} CPUs`;
  const disks = hardDisks(machine).map(({ file }) => statSync(file, { throwIfNoEntry: false })?.size ?? Number.NaN);
  const most = kernel.kind === 'cd' ? Number.POSITIVE_INFINITY : kernel.kind === 'disk' ? MOST_DISK : MOST_KERNEL;
  const size = kernel.pieces?.reduce((sum, { fileSize }) => sum + fileSize, 0) ?? kernel.size;
  return size <= most && disks.every((each) => each <= MOST_DISK)
    ? undefined
    : `${NOT_QEMU}, and the image is too large for a quick run on Bochs; try --engine bochs`;
}
