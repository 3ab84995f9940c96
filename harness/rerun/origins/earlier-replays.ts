// Goes on with a trace in further replays, where it leads to before the start of the record.

import type { ExecutionRecord } from '../../../capture/execution-record.ts';
import type { BackwardTrace } from '../../../diagnosis/origin/backward-trace.ts';
import { traceInputs } from '../../../diagnosis/origin/start-trace.ts';
import type { RecordedRun } from '../../examine/boot.ts';
import type { Rerun } from '../rerun.ts';
import { lastStoreBefore, staticTest } from './record-limits.ts';
import { withReplay } from './replay.ts';
import type { TracedRun } from './trace-record.ts';

export const MOST_EARLIER_REPLAYS = 2;

/** Only the first trace of the first error goes on. The result has a `lastStore` if even the last replay was not enough. */
export async function withEarlierReplays(rerun: Rerun, first: RecordedRun, traced: TracedRun): Promise<TracedRun> {
  const { subjects, decode, context } = traced;
  const { check, inputs = [] } = subjects[0]?.checks[0] ?? {};
  let run = traced;
  for (let round = 0; round < MOST_EARLIER_REPLAYS; round++) {
    const [trace] = run.traces[0] ?? [];
    const before = run;
    if (check && trace?.isBeforeRecord && round === 0)
      run = await withReplay(rerun, first, { instruction: check.at }, async (record) =>
        adopted(before, record, await traceInputs(decode(record), { ...check, before: undefined }, inputs, context)),
      );
    else if (trace && run.lastStore)
      run = await withReplay(rerun, first, { lastStore: run.lastStore }, async (record) => {
        trace.followed.registers.clear();
        await trace.walk(decode(record), record.end);
        return adopted(before, record, trace);
      });
  }
  return run;
}

async function adopted(run: TracedRun, record: ExecutionRecord, trace: BackwardTrace): Promise<TracedRun> {
  const [[, ...others] = [], ...rest] = run.traces;
  const own = staticTest(record, [trace]);
  return {
    ...run,
    traces: [[trace, ...others], ...rest],
    isStatic: (byte, each) => (each === trace ? own : run.isStatic)(byte, each),
    lastStore: await lastStoreBefore(record, trace),
  };
}
