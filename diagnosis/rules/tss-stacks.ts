import { eventsOf } from '../../capture/history/events.ts';
import { gatesOf, type IdtGate } from '../../capture/idt-gates.ts';
import type { TaskRegister } from '../../x86/model/state.ts';
import { switchStack } from '../../x86/model/task-state.ts';
import { hex } from '../../x86/numbers.ts';
import { EFER } from '../../x86/register-bits.ts';
import { selectorHex } from '../../x86/selector.ts';
import { stackField, tssField } from '../../x86/tss.ts';
import { vectors } from '../../x86/vectors.ts';
import { accessAt, type RuleContext } from '../rule-context.ts';
import { hasUserCode } from '../selector-uses.ts';
import { refusalDraft } from './refusals.ts';

/** How sure it is that ring 3 runs: it does now, the kernel has opened a way back from it, or there is only its code. */
export function ringThree(context: RuleContext): 'running' | 'prepared' | 'possible' | undefined {
  const { live, capture, entries } = context;
  if ((live?.registers.cpl ?? 0) > 0 || (capture.fault?.cpu === live?.index && (capture.fault?.registers.cpl ?? 0) > 0))
    return 'running';
  if (!hasUserCode(entries)) return undefined;
  const fastCalls = live?.msrs && ((live.registers.efer & EFER.SCE && live.msrs.star) || live.msrs.sysenterCs);
  return fastCalls || gatesOf(context).some(({ gate }) => gate.dpl === 3) ? 'prepared' : 'possible';
}

/** Why an interrupt could not use the TSS's ring 0 stack or this IST slot, to follow "In the TSS,". */
export function stackProblem(context: RuleContext, tr: TaskRegister, ist: number): string | undefined {
  const field = ist ? `ist${ist}` : stackField(tr.bits, 0);
  const top = tssField(tr.bits, tr.bytes, field);
  const pointer = `${field.toUpperCase()} is ${hex(top)}`;
  const outcome = switchStack({ ...context.cpu, cpl: 3, tr }, 0, tr.bits === 64 ? 40 : 20, ist);
  if (outcome.ok) {
    const page = accessAt(context, outcome.linear ?? 0n);
    // The last page of the address space holds the firmware's ROM, or nothing.
    if (top === 0n && (page !== 'write' || (outcome.linear ?? 0n) >= 0xffff_f000n))
      return `${pointer}: it was never set`;
    return page === 'none' || page === 'read'
      ? `${pointer}, and the memory below that is ${page === 'none' ? 'not mapped' : 'read-only'}`
      : undefined;
  }
  if (outcome.reason === 'tss-limit') return `${field.toUpperCase()} lies beyond the limit ${hex(tr.limit)}`;
  if (outcome.reason === 'non-canonical') return `${pointer}, which is not canonical`;
  const ss = Number(tssField(tr.bits, tr.bytes, 'ss0'));
  if (outcome.reason === 'stack-room') return `${pointer}, outside the segment in SS0 (${selectorHex(ss)})`;
  return refusalDraft(
    context,
    { who: 'SS0', origin: 'tss', as: 'stack', selector: ss, ring: 0 },
    outcome,
  ).message.slice(0, -1);
}

/** Whether the CPU has had more than one TSS, so that the present one may be that of a task which stays in ring 0. */
export function hasTasks({ capture, live }: RuleContext): boolean {
  const loads = eventsOf(capture.history, 'ltr', 'task-switch').filter(({ cpu }) => cpu === live?.index);
  return (
    loads.some(({ kind }) => kind === 'task-switch') || new Set(loads.map(({ register }) => register.base)).size > 1
  );
}

/** A kernel sets that stack just before it enters a process, and may free it afterwards. A ring 0 task needs none. */
export function isDue(context: RuleContext, tr: TaskRegister): boolean {
  const { live, capture } = context;
  if (!live || !capture.isComplete || ringThree(context) === 'running') return true;
  if (hasTasks(context)) return false;
  const visits = eventsOf(capture.history, 'ring').filter(
    ({ cpu, from, to }) => cpu === live.index && (from === 3 || to === 3),
  );
  if (tssField(tr.bits, tr.bytes, stackField(tr.bits, 0)) === 0n) return visits.length > 0;
  return !(
    visits.some(({ vector }) => vector !== undefined) &&
    switchStack({ ...context.cpu, cpl: 3 }, 0, 0, 0).ok &&
    !capture.fault
  );
}

/** Whether the selector is what the CPU refuses, and not the pointer. */
export function refusesSs0({ cpu }: RuleContext, tr: TaskRegister): boolean {
  const outcome = switchStack({ ...cpu, cpl: 3, tr }, 0, 20, 0);
  return tr.bits !== 64 && !outcome.ok && !['tss-limit', 'stack-room'].includes(outcome.reason);
}

/** Only an encrypted guest gets #HV, #VC and #SX, so Linux maps their stack only there. */
const ENCRYPTED_ONLY: readonly number[] = [vectors.hypervisorInjection, vectors.vmmCommunication, vectors.security];

export const liveGates = (context: RuleContext): IdtGate[] =>
  gatesOf(context).filter(({ vector }) => !ENCRYPTED_ONLY.includes(vector));

/** The IST slots that gates name, and 0 if ring 3 can reach a gate that takes the ring 0 stack. */
export function stacksInUse(context: RuleContext): number[] {
  const gates = liveGates(context).filter(({ gate }) => gate.kind !== 'task-gate');
  const slots = new Set(gates.map(({ ist }) => ist));
  if (gatesOf(context).length === 0) slots.add(0);
  if (!ringThree(context)) slots.delete(0);
  return [...slots].sort();
}
