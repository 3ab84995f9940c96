// The stack as a replay's record shows it: where its top is, which calls are open, and which slot is one too many.

import type { MemoryAccess } from '../../capture/execution-record.ts';
import type { Position } from '../../capture/position.ts';
import type { DataFlow } from '../../x86/data-flow.ts';
import type { DecodedExecution, DecodedRecord } from './decoded-record.ts';
import { isStackPointer, loadsStackPointer } from './undo-instruction.ts';

/** How far apart two frames of one stack may lie, how many calls are shown, and how far back a stack is searched. */
const [MOST_FRAME, MOST_CALLS, MOST_SEARCHED] = [0x4000, 16, 5000];

/** The physical address of the stack's top before this instruction, if `after` is that after it. Nothing if it is not known. */
export function topBefore({ flow, loads, stores }: DecodedExecution, after?: number): number | undefined {
  const { stackStep, mnemonic, operands } = flow;
  if (stackStep < 0 && stores.length > 0)
    return Math.min(...stores.slice(0, 8).map(({ physical }) => physical)) - stackStep;
  if (stackStep > 0 && loads[0])
    return mnemonic.startsWith('popa') ? Math.min(...loads.map(({ physical }) => physical)) : loads[0].physical;
  if (!flow.writes.some(isStackPointer)) return after;
  const step = operands[1]?.kind === 'constant' ? Number(BigInt.asIntN(32, operands[1].value)) : undefined;
  if (after === undefined || step === undefined) return undefined;
  return mnemonic === 'sub' ? after + step : mnemonic === 'add' ? after - step : undefined;
}

/** The same for the moment before this position, from the instructions that led there. */
export function topAt(decoded: DecodedRecord, position: number, cpu: number): number | undefined {
  let [top, moved, searched] = [undefined as number | undefined, 0, 0];
  decoded.nearby(position, (execution) => {
    if (execution.cpu !== cpu) return true;
    const { stackStep, writes, mnemonic } = execution.flow;
    if (!writes.some(isStackPointer) || mnemonic === 'int') return ++searched < MOST_SEARCHED;
    const before = loadsStackPointer(execution.flow) ? undefined : topBefore(execution, 0);
    if (stackStep !== 0 && before !== undefined) top = before + stackStep + moved;
    moved -= before ?? 0;
    return before !== undefined && top === undefined;
  });
  return top;
}

/** The CALLs whose return addresses are still on the stack, innermost first. It needs no frame pointers. */
export async function openCalls(
  decoded: DecodedRecord,
  position: Position,
  cpu: number,
  top: number,
): Promise<bigint[]> {
  const calls: bigint[] = [];
  const spent = new Set<number>();
  let floor = top;
  const isAbove = ({ physical }: MemoryAccess): boolean => physical >= floor && physical < floor + MOST_FRAME;
  await decoded.record.search(
    position,
    ({ cpu: own, number, loads, stores }) => {
      const [load, store] = [loads.find(isAbove), stores.find(isAbove)];
      const flow = own === cpu && (load || store) ? decoded.flowOf(number) : undefined;
      if (load && flow && flow.stackStep > 0) spent.add(load.physical);
      if (store && flow?.mnemonic === 'call' && !spent.has(store.physical)) {
        calls.push(flow.address);
        floor = store.physical + store.size;
      }
      if (store) spent.add(store.physical);
      return calls.length < MOST_CALLS && 'skip';
    },
    (physical) => isAbove({ physical, size: 1 }),
  );
  return calls;
}

/** Since the last interrupt: a push or a pop of less than a slot, or else the push whose slot was the first to be popped by the wrong kind of instruction: POPA for a PUSH, or the reverse. */
export function mismatchedPush(decoded: DecodedRecord, position: number, cpu: number): DecodedExecution | undefined {
  const pops = new Map<number, DecodedExecution>();
  let [found, searched] = [undefined as { push: DecodedExecution; pop: DecodedExecution } | undefined, 0];
  let later: DataFlow | undefined;
  let narrow: DecodedExecution | undefined;
  decoded.nearby(position, (execution) => {
    const { flow, loads, stores } = execution;
    if (execution.cpu !== cpu) return true;
    if (later && decoded.isInterrupted(flow, later)) return false;
    later = flow;
    if (
      /^(push|pop)/.test(flow.mnemonic) &&
      (flow.stackStep % (flow.bits / 8) !== 0 || (flow.bits === 32 && /^(push|pop)a$/.test(flow.mnemonic)))
    )
      narrow = execution;
    if (flow.mnemonic.startsWith('pop')) for (const { physical } of loads.slice(0, 8)) pops.set(physical, execution);
    for (const { physical } of flow.stored > 0 ? stores : []) {
      const pop = pops.get(physical);
      pops.delete(physical);
      const isWrong =
        pop && flow.stackStep < 0 && pop.flow.mnemonic.startsWith('popa') !== flow.mnemonic.startsWith('pusha');
      if (isWrong && (!found || pop.position < found.pop.position)) found = { push: execution, pop };
    }
    return ++searched < MOST_SEARCHED;
  });
  return narrow ?? found?.push;
}

/** The RET or IRET that crashed, or after which the CPU crashed at once. */
export function lastReturn(decoded: DecodedRecord, crashed: DecodedExecution): DecodedExecution | undefined {
  let [found, searched] = [undefined as DecodedExecution | undefined, 0];
  if (crashed.flow.stackStep > 0) return crashed;
  decoded.nearby(crashed.position, (execution) => {
    if (execution.cpu !== crashed.cpu) return true;
    if (execution.flow.mnemonic.startsWith('iret')) found = execution;
    return !found && ++searched < 2;
  });
  return found;
}

/** Whether this IRET pops a frame that was saved before the last interrupt, whose own pushes have run into its end. */
export function isFrameOverrun(
  decoded: DecodedRecord,
  { position, cpu, flow, loads: [first] }: DecodedExecution,
): boolean {
  if (!first || !flow.mnemonic.startsWith('iret')) return false;
  const [start, end] = [first.physical, first.physical + 5 * first.size];
  let [top, later, isOverrun, searched] = [start as number | undefined, flow, false, 0];
  let [hasSwitched, lowest] = [false, Number.POSITIVE_INFINITY];
  decoded.nearby(position, (execution) => {
    if (execution.cpu !== cpu) return true;
    if (decoded.isInterrupted(execution.flow, later)) {
      isOverrun = hasSwitched && top !== undefined && Math.min(top, lowest) > start && Math.min(top, lowest) < end;
      return false;
    }
    later = execution.flow;
    hasSwitched ||= loadsStackPointer(later);
    top = topBefore(execution, top);
    if (hasSwitched && top !== undefined && later.stackStep < 0) lowest = Math.min(lowest, top + later.stackStep);
    return !execution.stores.some(({ physical }) => physical === start) && ++searched < MOST_SEARCHED;
  });
  return isOverrun;
}

/** What has moved the stack pointer since the last call returned, latest first. */
export function lastStackMoves(
  decoded: DecodedRecord,
  { position, cpu, flow: last }: DecodedExecution,
): DecodedExecution[] {
  const moves: DecodedExecution[] = [];
  let [later, searched] = [last, 0];
  decoded.nearby(position, (execution) => {
    const { flow } = execution;
    if (execution.cpu !== cpu) return true;
    if (flow.mnemonic === 'ret' || decoded.isInterrupted(flow, later)) return false;
    later = flow;
    if (flow.writes.some(isStackPointer)) moves.push(execution);
    return ++searched < MOST_SEARCHED;
  });
  return moves;
}
