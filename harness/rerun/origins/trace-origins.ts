// Adds to each error the source lines that its bad value came from, and to a crash its backtrace.

import type { Capture } from '../../../capture/capture.ts';
import { checkInputsOf } from '../../../diagnosis/origin/check-inputs.ts';
import type { Finding } from '../../../diagnosis/rule.ts';
import type { Result } from '../../../report/result.ts';
import { LinearMemory, type PhysicalMemory } from '../../../x86/paging.ts';
import type { RecordedRun } from '../../examine/boot.ts';
import { NoRerun } from '../budget.ts';
import type { Rerun } from '../rerun.ts';
import { withTracedLines } from './add-origins.ts';
import { MOST_EARLIER_REPLAYS, withEarlierReplays } from './earlier-replays.ts';
import { withReplay } from './replay.ts';
import { type Ending, endingOf } from './replay-ending.ts';
import { type TracedRun, traceRecord } from './trace-record.ts';

const WHAT = 'where the bad value came from';
const MOST_FINDINGS = 3;

export async function withOrigins(
  result: Result,
  rerun: Rerun,
  first: RecordedRun,
  ignore?: readonly string[],
): Promise<Result> {
  const errors = result.findings.filter(
    (finding) => finding.severity === 'error' && (finding.event || checkInputsOf(finding, result.capture).length > 0),
  );
  if (errors.length === 0 || !first.capture.isComplete || first.capture.stop?.started === false) return result;
  const traced = await rerun.attempt(WHAT, async () => {
    const run = await withEarlierReplays(
      rerun,
      first,
      await replayed(errors.slice(0, MOST_FINDINGS), result.capture, rerun, first, ignore),
    );
    const limit = { what: `all of ${WHAT}`, why: `the trace stops after ${MOST_EARLIER_REPLAYS + 1} replays` };
    const unchecked = run.lastStore ? [...result.unchecked, limit] : result.unchecked;
    return withTracedLines({ ...result, unchecked }, run, rerun.plan.symbolMap, rerun.budget.signal, ignore);
  });
  return traced ?? result;
}

function replayed(
  errors: readonly Finding[],
  judged: Capture,
  rerun: Rerun,
  first: RecordedRun,
  ignore?: readonly string[],
): Promise<TracedRun> {
  let ending: Ending | undefined;
  const atEnd = async (capture: Capture, memory: PhysicalMemory): Promise<void> => {
    ending = await endingOf(capture, memory, errors, judged, ignore);
    const linear = ending && new LinearMemory(memory, ending.live.registers);
    if (linear)
      await rerun.plan.symbolMap.learnLoadAddresses(async (address) => (await linear.translate(address))?.physical);
  };
  return withReplay(rerun, first, { fault: first.capture.fault, atEnd }, (record) => {
    if (!ending || ending.subjects.length === 0) throw new NoRerun('the fault did not recur in a second run');
    return traceRecord(record, ending, rerun.plan);
  });
}
