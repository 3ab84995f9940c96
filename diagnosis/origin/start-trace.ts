// Starts the backward trace for the inputs of one check.

import type { ExecutionRecord } from '../../capture/execution-record.ts';
import { DEVICE_MEMORY } from '../../capture/execution-record.ts';
import type { Position } from '../../capture/position.ts';
import type { DataFlow } from '../../x86/data-flow.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import type { TraceContext } from './backward-trace.ts';
import { BackwardTrace } from './backward-trace.ts';
import type { CheckInputs } from './check-inputs.ts';
import type { DecodedExecution, DecodedRecord } from './decoded-record.ts';
import { ExactTrace } from './exact-trace.ts';
import { bytesOf, FollowedBits, ones } from './followed-bits.ts';
import type { CheckInput, MemoryInput, Neighbours } from './inputs.ts';
import type { PlacedNeighbours } from './neighbours.ts';
import { followNeighbours } from './neighbours.ts';
import { lastStackMoves } from './stack-tracking.ts';

/** The record is closed as soon as the exception is heard of, which is at its handler's start as a rule. */
const MOST_HANDLER_STEPS = 8;
const MOST_MSR_WRITES = 64;

/** A `CheckInput`, with its memory given as physical bytes. */
export type PlacedInput =
  | Exclude<CheckInput, MemoryInput | Neighbours | { kind: 'declaration' }>
  | { readonly kind: 'declaration'; readonly bytes: readonly number[] }
  | PlacedNeighbours
  | { readonly kind: 'bytes'; readonly bytes: readonly number[]; readonly mask?: bigint };

export async function traceInputs(
  decoded: DecodedRecord,
  { at, cpu, before, isEarlier = false, neverRan, isOfStack }: Omit<CheckInputs, 'inputs'>,
  inputs: readonly PlacedInput[],
  context: TraceContext,
): Promise<BackwardTrace> {
  const trace = new BackwardTrace(context);
  const checked = at === undefined || neverRan ? undefined : await decoded.lastAt(at, cpu, before);
  trace.isBeforeRecord = isEarlier && !checked;
  if (trace.isBeforeRecord) return trace;
  let position = checked?.position ?? decoded.record.end;
  for (const input of inputs) {
    if (input.kind === 'register')
      trace.followed.addRegister(cpu, { name: input.name, shift: 0n, bits: 64 }, input.mask ?? ones(32));
    else if (input.kind === 'bytes') {
      const read = checked ? bytesOf(checked.loads, checked.flow.loaded) : [];
      const isRead = read.some((byte) => byte >= DEVICE_MEMORY || input.bytes.includes(byte));
      if (checked && isRead && trace.isNowhere(decoded.record, input.bytes) && checked.flow.addressing.length > 0) {
        trace.wrongPointer = checked.flow.stackStep > 0 ? 'stack' : 'other';
        trace.followAddress(checked);
      } else trace.followMemory(input.bytes, input.mask);
    } else if (input.kind === 'neighbours') position = await followNeighbours(trace, decoded, position, input);
    else if (input.kind === 'declaration') for (const byte of input.bytes) trace.loaded.add(byte);
    else if (input.kind === 'msr') position = (await followMsr(trace, decoded, input, context)) ?? position;
    else if (input.kind === 'flags') position = await followFlags(trace, decoded, position, cpu, input.mask);
    else if (input.kind === 'target') {
      // An instruction that could not be fetched is not in the record, which ends with the one that went there.
      const branch = checked ?? lastBranch(decoded, cpu);
      if (!branch) continue;
      position = branch.position;
      followTarget(trace, branch, decoded.record);
    } else if (checked && input.kind === 'address') trace.followAddress(checked);
    else if (checked) {
      const part = checked.flow.operands.at(-1);
      if (part?.kind === 'register') trace.followed.addRegister(cpu, part, input.mask);
      else bornAt(trace, checked);
    }
  }
  if (!trace.followed.isEmpty)
    await trace.walk(decoded, position, checked?.position === position ? checked : undefined);
  // Nothing of the kernel's has put that slot there, so it is the CPU's own, and the wrong one.
  if (
    isOfStack &&
    checked?.flow.mnemonic.startsWith('iret') &&
    trace.unwritten.size === 0 &&
    !trace.wrongPointer &&
    !trace.steps.some(({ isFinalStore }) => isFinalStore) &&
    inputs[0]?.kind === 'bytes'
  ) {
    const moves = new BackwardTrace(context);
    for (const { flow } of lastStackMoves(decoded, checked))
      moves.steps.push({
        address: flow.address,
        isFinalStore: false,
        how: flow.stackStep === 0 ? 'made' : 'computed',
        constant: 0n,
      });
    if (moves.steps.length > 0) return moves;
  }
  return trace;
}

/** The record has no values, so each WRMSR is known by the constant that its ECX came from. Gives the position of the last to this MSR. */
async function followMsr(
  trace: BackwardTrace,
  decoded: DecodedRecord,
  { number, mask }: Extract<CheckInput, { kind: 'msr' }>,
  context: TraceContext,
): Promise<Position | undefined> {
  const writes: DecodedExecution[] = [];
  await decoded.search(
    decoded.record.end,
    (execution) => execution.flow.mnemonic !== 'wrmsr' || writes.push(execution) < MOST_MSR_WRITES,
  );
  let found: DecodedExecution | undefined;
  for (const write of writes) {
    const index = new BackwardTrace(context);
    index.followed.addRegister(write.cpu, { name: 'rcx', shift: 0n, bits: 32 });
    await index.walk(decoded, write.position);
    if (!index.steps.some(({ constant = 0n }) => BigInt.asUintN(32, constant) === BigInt(number))) continue;
    found = write;
    break;
  }
  if (!found) return undefined;
  trace.steps.push({ address: found.flow.address, how: 'copied', isFinalStore: true });
  for (const [name, half] of [
    ['rax', mask],
    ['rdx', mask >> 32n],
  ] as const)
    trace.followed.addRegister(found.cpu, { name, shift: 0n, bits: 32 }, half);
  return found.position;
}

/** Gives the position of the IRET, POPF or STD that set them. */
async function followFlags(
  trace: BackwardTrace,
  decoded: DecodedRecord,
  from: Position,
  cpu: number,
  mask: bigint,
): Promise<Position> {
  let [position, later] = [from, undefined as DataFlow | undefined];
  await decoded.search(from, (execution) => {
    const { flow, loads } = execution;
    if (execution.cpu !== cpu) return true;
    const [resumed, isIret] = [later?.address, flow.mnemonic.startsWith('iret')];
    later = flow;
    if (flow.mnemonic === 'std' && mask === BigInt(FLAGS.DF)) {
      trace.steps.push({ address: flow.address, how: 'made', isFinalStore: false });
      return false;
    }
    if (!(isIret || flow.mnemonic.startsWith('popf')) || !loads[0]) return true;
    trace.followMemory(
      bytesOf([{ physical: loads[0].physical + (isIret ? 2 * loads[0].size : 0), size: loads[0].size }], 4),
      mask,
    );
    const followed = trace.followed.copy();
    followed.addRegister(cpu, { name: 'flags', shift: 0n, bits: 32 }, mask);
    if (isIret && resumed !== undefined) trace.crossings.push({ iret: execution, resumed, followed });
    position = execution.position;
    return false;
  });
  return position;
}

function followTarget(trace: BackwardTrace, branch: DecodedExecution, record: ExecutionRecord): void {
  const { flow, cpu, loads } = branch;
  const [operand] = flow.operands;
  const bytes = bytesOf(loads, Math.min(flow.loaded, flow.bits / 8));
  if (flow.fallsThrough) return;
  trace.steps.push({
    address: flow.address,
    how: flow.loaded > 0 || operand?.kind === 'register' ? 'copied' : 'made',
    isFinalStore: false,
  });
  if (trace.isNowhere(record, bytes)) trace.followAddress(branch);
  else trace.followMemory(bytes);
  if (operand?.kind === 'register') trace.followed.addRegister(cpu, operand);
  if (flow.mnemonic.startsWith('sysret')) trace.followed.addRegister(cpu, { name: 'rcx', shift: 0n, bits: 64 });
}

/** The last instruction before the handler that ended the run, or else the very last. */
export function lastBranch(decoded: DecodedRecord, cpu: number): DecodedExecution | undefined {
  let [last, found, later] = [undefined, undefined, undefined] as (DecodedExecution | undefined)[];
  let searched = 0;
  decoded.nearby(decoded.record.end, (execution) => {
    if (execution.cpu !== cpu) return true;
    last ??= execution;
    if (later && decoded.isInterrupted(execution.flow, later.flow)) found = execution;
    later = execution;
    return !found && ++searched < MOST_HANDLER_STEPS;
  });
  return found ?? last;
}

/** The selector of a direct far jump or call is in the instruction itself. */
function bornAt(trace: BackwardTrace, { flow: { address, mnemonic } }: DecodedExecution): void {
  trace.steps.push({ address, how: 'made', isFinalStore: false });
  trace.exact = new ExactTrace(new FollowedBits());
  trace.exact.steps.push({
    address,
    mnemonic,
    how: 'made',
    isStore: false,
    isPush: false,
    birth: { by: 'constant', bits: 0xffffn },
  });
}
