// A jump out of the kernel's code, tied to the instruction that took it.

import type { BackwardTrace, TraceContext } from './backward-trace.ts';
import type { DecodedExecution, DecodedRecord } from './decoded-record.ts';
import { lastStackMoves } from './stack-tracking.ts';
import { traceInputs } from './start-trace.ts';

export interface StrayJump {
  readonly branch: bigint;
  readonly isReturn: boolean;
  /** Where its target came from. For a return, with what has moved the stack pointer. */
  readonly trace: BackwardTrace;
}

/** Junk faults soon. Code that has run longer outside the file is a module or a trampoline. */
const MOST_OUTSIDE = 2000;
const MOST_MOVES = 3;

/** `last` is the instruction that crashed, or the one before it. `target` is where the CPU crashed. */
export async function strayJumpOf(
  decoded: DecodedRecord,
  last: DecodedExecution,
  target: bigint,
  context: TraceContext,
): Promise<StrayJump | undefined> {
  if (context.isCode(target)) return undefined;
  let [branch, outside] = [undefined as DecodedExecution | undefined, 0];
  decoded.nearby(last.position + 1 + last.loads.length + last.stores.length, (execution) => {
    if (execution.cpu === last.cpu && context.isCode(execution.flow.address)) branch = execution;
    return !branch && ++outside < MOST_OUTSIDE;
  });
  if (
    !branch ||
    branch.flow.fallsThrough ||
    branch.flow.jump !== undefined ||
    !/^(ret|call|jmp)$/.test(branch.flow.mnemonic)
  )
    return undefined;
  const { flow, cpu, position } = branch;
  const trace = await traceInputs(
    decoded,
    { at: flow.address, cpu, before: position + 1 + branch.loads.length + branch.stores.length },
    [{ kind: 'target' }],
    context,
  );
  const writer = trace.steps.find(({ isFinalStore }) => isFinalStore)?.mnemonic ?? '';
  const isReturn = flow.mnemonic === 'ret';
  // A return to where a call came from is as meant, wherever that is.
  if (isReturn && writer === 'call') return undefined;
  const moves = isReturn ? lastStackMoves(decoded, branch).slice(0, MOST_MOVES) : [];
  for (const move of moves)
    trace.steps.push({ address: move.flow.address, how: 'computed', constant: 0n, isFinalStore: false });
  return { branch: flow.address, isReturn, trace };
}
