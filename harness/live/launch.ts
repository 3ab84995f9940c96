// Starts a kernel for a test to drive.

import { once } from 'node:events';
import { InputError } from '../../errors/errors.ts';
import { checkKeys } from '../../errors/known-keys.ts';
import { withKernel } from '../check/check.ts';
import { judgeOf } from '../check/judge-run.ts';
import type { CheckOptions } from '../check/options.ts';
import { checkOptions, planOf } from '../check/options.ts';
import type { QemuGuest } from '../engines/qemu/guest.ts';
import { withEmulator } from '../recording/start-emulator.ts';
import { Rerun } from '../rerun/rerun.ts';
import type { LiveParts } from './live-kernel.ts';
import { LiveKernel } from './live-kernel.ts';
import { LiveRun } from './live-run.ts';

const OPTIONS = [
  ...'engine accel timeout signal append initrd smp memory qemuArgs strict ignore snapshot update expect'.split(' '),
  ...'until untilSerial after table loadAddress symbols firmware allowFault history origin prove'.split(' '),
  ...'successCode failOn onProgress'.split(' '),
];

/** The guest stands at its reset, or at the stop that `until`, `untilSerial` or `after` names. */
export async function launch(path: string, options: CheckOptions = {}): Promise<LiveKernel> {
  checkKeys('the options of launch', options, OPTIONS);
  if (options.engine === 'bochs') throw new InputError('launch runs on QEMU only; leave out the engine');
  const { until, untilSerial, after, ...rest } = options;
  checkOptions(options);
  const parts = await startLive(path, rest);
  const live = new LiveKernel(parts);
  try {
    if (until !== undefined) await live.runTo(until);
    if (untilSerial !== undefined) await live.waitFor(untilSerial);
    if (after !== undefined)
      await parts.run.wait({ name: `${after} s`, after, timeout: after + parts.plan.stops.timeout });
  } catch (error) {
    await live.close();
    throw error;
  }
  (parts.emulator.guest as QemuGuest).unref();
  return live;
}

/** It enters the same scopes as `check` does, and stays in them until `end` is called. */
function startLive(path: string, options: CheckOptions): Promise<LiveParts> {
  return new Promise((resolve, reject) => {
    const closing = new AbortController();
    const signal = options.signal ? AbortSignal.any([options.signal, closing.signal]) : closing.signal;
    const end = async (): Promise<void> => {
      closing.abort();
      await left;
    };
    const left = withKernel(path, options, async (kernel) => {
      const plan = { ...planOf(path, kernel, { ...options, signal }), ownClock: false, sent: [], isLive: true };
      const rerun = new Rerun(plan);
      try {
        const judged = await judgeOf(path, rerun, { ...options, signal });
        await withEmulator(plan, async (emulator) => {
          await (emulator.guest as QemuGuest).built();
          const run = new LiveRun(plan, emulator, (capture, recorded) =>
            rerun.withBudget(() => judged(capture, recorded)),
          );
          resolve({ path, plan, emulator, options, run, end });
          if (!signal.aborted) await once(signal, 'abort');
        });
      } finally {
        rerun.close();
      }
    }).catch(reject);
  });
}
