// Traces the inputs of each failed check through the record of one replay.

import type { CpuCapture, Fault } from '../../../capture/cpu-state.ts';
import type { ExecutionRecord } from '../../../capture/execution-record.ts';
import { gatesOf } from '../../../capture/idt-gates.ts';
import { virtualOf } from '../../../capture/linked-addresses.ts';
import type { BackwardTrace, TraceContext } from '../../../diagnosis/origin/backward-trace.ts';
import { neverRan } from '../../../diagnosis/origin/check-inputs.ts';
import { type DecodedExecution, DecodedRecord } from '../../../diagnosis/origin/decoded-record.ts';
import { damageAt, type InterruptDamage } from '../../../diagnosis/origin/interrupt-damage.ts';
import { neighbourStores } from '../../../diagnosis/origin/neighbours.ts';
import { isFrameOverrun, lastReturn, mismatchedPush, openCalls } from '../../../diagnosis/origin/stack-tracking.ts';
import { lastBranch, traceInputs } from '../../../diagnosis/origin/start-trace.ts';
import { type StrayJump, strayJumpOf } from '../../../diagnosis/origin/stray-jump.ts';
import { codeBits, linearIp, tableMode } from '../../../x86/registers.ts';
import type { LastStore } from '../../engines/qemu/plugin/execution-record.ts';
import type { RunPlan } from '../../recording/run-plan.ts';
import { lastStoreBefore, type StaticTest, staticTest } from './record-limits.ts';
import type { Ending } from './replay-ending.ts';

export interface TracedRun extends Ending {
  /** For each error, one for each of its checks. */
  readonly traces: readonly (readonly BackwardTrace[])[];
  /** The calls that were open at the crash, innermost first. */
  readonly calls: readonly bigint[];
  readonly damage?: InterruptDamage;
  readonly strayJump?: StrayJump;
  /** For each error, the stores beside bytes that may never have been written. */
  readonly neighbours: readonly (readonly { readonly address: bigint; readonly physical: number }[])[];
  /** The instruction that pushed a slot too many. */
  readonly push?: bigint;
  /** Whether an interrupt's pushes have overwritten the frame that the CPU refused. */
  readonly isOverrun: boolean;
  readonly decode: (record: ExecutionRecord) => DecodedRecord;
  readonly context: TraceContext;
  readonly isStatic: StaticTest;
  readonly lastStore?: LastStore;
}

export async function traceRecord(
  record: ExecutionRecord,
  ending: Ending,
  { symbolMap, countsRuns }: RunPlan,
): Promise<TracedRun> {
  const { subjects, live, fault, ringStack, stackTop } = ending;
  const decode = decoderFor(live);
  const decoded = decode(record);
  const context: TraceContext = {
    ringStack,
    isCode: (address) => symbolMap.all.some((each) => each.codeAt(address, 1).length > 0),
    isLoader: (address) => symbolMap.elf !== undefined && symbolMap.linked(address) === undefined,
    isInImage: (physical) =>
      virtualOf(symbolMap, BigInt(physical)) !== undefined || symbolMap.linked(BigInt(physical)) !== undefined,
  };
  const traces = await Promise.all(
    subjects.map(({ checks }) =>
      Promise.all(checks.map(({ check, inputs }) => traceInputs(decoded, check, inputs, context))),
    ),
  );
  const crashed = fault && (await lastExecution(decoded, fault));
  const calls =
    crashed && stackTop !== undefined
      ? await openCalls(decoded, crashed.position + 1 + crashed.stores.length, crashed.cpu, stackTop)
      : [];
  const isOverrun =
    crashed !== undefined && subjects[0]?.finding.event !== undefined && isFrameOverrun(decoded, crashed);
  if (isOverrun)
    traces[0] = [
      await traceInputs(
        decoded,
        { at: crashed.flow.address, cpu: crashed.cpu },
        [{ kind: 'bytes', bytes: ringStack }],
        context,
      ),
    ];
  const returned = crashed && !isOverrun ? lastReturn(decoded, crashed) : undefined;
  const push = returned && mismatchedPush(decoded, returned.position, returned.cpu)?.flow.address;
  const hasCrashed = crashed !== undefined && subjects[0]?.finding.event !== undefined;
  const [damage] = (hasCrashed ? (traces[0] ?? []) : []).flatMap(({ crossings }) =>
    crossings.flatMap((crossing) => damageAt(decoded, crossing) ?? []),
  );
  const strayJump =
    hasCrashed && fault?.registers.cpl === 0 && symbolMap.elf
      ? await strayJumpOf(decoded, crashed, linearIp(fault.registers), context)
      : undefined;
  const neighbours = await Promise.all(traces.map(([trace]) => neighboursOf(decoded, trace)));
  if (countsRuns) await decoded.countRuns(traces.flat().flatMap(({ steps }) => steps));
  const [isStatic, lastStore] = [staticTest(record, traces.flat()), await lastStoreBefore(record, traces[0]?.[0])];
  return {
    ...ending,
    traces,
    calls,
    damage,
    strayJump,
    neighbours,
    push,
    isOverrun,
    decode,
    context,
    isStatic,
    lastStore,
  };
}

/** The instruction that faulted, or else the one that went there. */
async function lastExecution(decoded: DecodedRecord, fault: Fault): Promise<DecodedExecution | undefined> {
  return (
    (neverRan(fault) ? undefined : await decoded.lastAt(linearIp(fault.registers), fault.cpu)) ??
    lastBranch(decoded, fault.cpu)
  );
}

function decoderFor(live: CpuCapture): (record: ExecutionRecord) => DecodedRecord {
  const handlers = new Set(
    gatesOf({ live, mode: tableMode(live.registers) }).map(({ gate }) => BigInt.asUintN(32, gate.offset)),
  );
  return (record) => new DecodedRecord(record, codeBits(live.registers), handlers);
}

async function neighboursOf(decoded: DecodedRecord, trace?: BackwardTrace): ReturnType<typeof neighbourStores> {
  const { steps = [], loaded = [], followed } = trace?.exact ?? {};
  const byte = trace?.emptyEntry?.byte ?? steps.at(-1)?.filled ?? [...loaded, ...(followed?.memory.keys() ?? [])][0];
  return byte === undefined ? [] : neighbourStores(decoded, byte);
}
