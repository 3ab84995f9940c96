// Runs a kernel again with each instruction recorded.

import type { Fault } from '../../../capture/cpu-state.ts';
import { isSameFault } from '../../../capture/cpu-state.ts';
import type { ExecutionRecord } from '../../../capture/execution-record.ts';
import { withScratch } from '../../../host/scratch.ts';
import { allowsOwnClock } from '../../engines/qemu/command-line/machine-config.ts';
import type { LastStore } from '../../engines/qemu/plugin/execution-record.ts';
import { RecordFile } from '../../engines/qemu/plugin/execution-record.ts';
import type { Delivery, TraceEvent } from '../../engines/trace-events.ts';
import type { RecordedRun } from '../../examine/boot.ts';
import type { RunPlan } from '../../recording/run-plan.ts';
import { NoRerun } from '../budget.ts';
import type { Rerun } from '../rerun.ts';

const [LEAST_SECONDS, SLOWDOWN] = [10, 8];

export interface ReplayOptions {
  /** The record closes when this exception comes again, after this table load or change of mode, or after this store. */
  readonly fault?: Fault;
  readonly instruction?: bigint;
  readonly lastStore?: LastStore;
  readonly atEnd?: NonNullable<RunPlan['replay']>['atEnd'];
}

/** The record can be read for as long as `use` works. */
export function withReplay<Result>(
  rerun: Rerun,
  first: RecordedRun,
  { fault, instruction, lastStore, atEnd }: ReplayOptions,
  use: (record: ExecutionRecord) => Promise<Result> | Result,
): Promise<Result> {
  const { machine, stops, logsAll } = rerun.plan;
  return withScratch(async (folder) => {
    const file = new RecordFile(folder, lastStore);
    const listener = (event: TraceEvent): void => {
      const deliveries = event.kind === 'delivery' ? [event] : event.kind === 'step' ? (event.deliveries ?? []) : [];
      if (fault && deliveries.some((delivery) => isRecurrence(delivery, fault))) file.closeRecord();
      if (event.kind === 'step' && event.registers && event.site === instruction) file.closeRecord();
    };
    const leader = {
      longestPause: first.longestPause,
      get isOver(): boolean {
        return !atEnd && file.isClosed;
      },
    };
    const timeout = LEAST_SECONDS + SLOWDOWN * first.seconds;
    try {
      const { capture } = await rerun.run({
        stops: { leader, timeout, isDefaultTimeout: true },
        // Several CPUs stay side by side, as their fault may need that.
        ownClock: machine.cpus === 1 && allowsOwnClock(machine.qemuArguments) && stops.after === undefined,
        logsAll: first.hasLogGap || logsAll,
        failOn: undefined,
        replay: { recordFile: file.path, listener, atEnd },
      });
      const isCutShort = capture.stop?.kind === 'timeout' && first.capture.stop?.kind !== 'timeout' && !file.isClosed;
      if (isCutShort) throw new NoRerun(`the replay ran out of time after ${Math.round(timeout)} s`);
      return await use(file.read(rerun.budget.check));
    } finally {
      file.close();
    }
  });
}

function isRecurrence({ isException, fault: details }: Delivery, fault: Fault): boolean {
  const again = isException ? details() : undefined;
  return again !== undefined && isSameFault(fault, again);
}
