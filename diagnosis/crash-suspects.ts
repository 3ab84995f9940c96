import type { Fault } from '../capture/cpu-state.ts';
import { gatesOf } from '../capture/idt-gates.ts';
import type { LoadedTable } from '../capture/loaded-tables.ts';
import { hasNoIdt } from '../x86/idt.ts';
import { refusedAccesses } from '../x86/model/instruction-access.ts';
import { attempt, type Operation } from '../x86/model/operation.ts';
import type { Cpu, Refusal } from '../x86/model/state.ts';
import { hex } from '../x86/numbers.ts';
import { FLAGS } from '../x86/register-bits.ts';
import { linearIp } from '../x86/registers.ts';
import { isLocal, isNull } from '../x86/selector.ts';
import { type Exception, GP, isProtectionFault, PF, SELECTOR_ERROR, SS } from '../x86/vectors.ts';
import { isTrespass } from './refused-program.ts';
import { entrySubject, type Subject } from './rule.ts';
import type { RuleContext, Use } from './rule-context.ts';

/** The fault, if this table's CPU raised it. */
export function faultOf({ capture, live }: LoadedTable): Fault | undefined {
  return !live || capture.fault?.cpu === live.index ? capture.fault : undefined;
}

/** The selector that an error code names, unless it names an IDT gate. */
export function blamedSelector({ vector, errorCode = 0 }: Exception): number | undefined {
  return isProtectionFault(vector) && !(errorCode & SELECTOR_ERROR.idt) && !isNull(errorCode)
    ? errorCode & 0xfffc
    : undefined;
}

/** Asks the model about the faulting instruction. Its answer counts only if the CPU raised what the model predicts. */
export function crashUse(loadedTable: LoadedTable): Use | undefined {
  const fault = faultOf(loadedTable);
  if (!fault || !loadedTable.live || fault.interrupt !== undefined) return undefined;
  // The hidden caches need no table.
  if (loadedTable.partial)
    return fault.instruction && !(fault.registers.flags & FLAGS.VM) ? refusedAccess(fault) : undefined;
  if (fault.meant && isTrespass(fault, loadedTable.live)) return undefined;
  const { registers, instruction } = fault;
  const cpu: Cpu = {
    ...loadedTable.cpu,
    mode: registers.mode === 'real' ? 'protected' : registers.mode,
    cpl: registers.cpl,
  };
  if (registers.flags & FLAGS.VM || fault.end === 'no-code') return undefined;
  const operation = registers.mode === 'real' ? undefined : instruction?.operation;
  const outcome = operation && attempt(cpu, operation);
  // A privileged instruction or a closed port in ring 3 is the protection at work, not a fault of the table.
  if (
    operation &&
    outcome &&
    !outcome.ok &&
    (agrees(fault, outcome) || readsResetLdt(fault, outcome)) &&
    !['privileged', 'io-denied'].includes(outcome.reason)
  ) {
    return { origin: 'crash', selector: outcome.selector, refusal: outcome, ...purpose(operation, outcome, cpu.cpl) };
  }
  return refusedAccess(fault);
}

function agrees({ chain: [first] }: Fault, { errorCode }: Refusal): boolean {
  return !first || (isProtectionFault(first.vector) && (first.errorCode ?? errorCode) >> 2 === errorCode >> 2);
}

/** Until LLDT, the LDTR has base 0 and a limit of 64 KiB. So a selector with bit 2 set makes the CPU take low memory for a descriptor. */
export function readsResetLdt({ chain: [first], registers }: Fault, { selector }: Pick<Refusal, 'selector'>): boolean {
  const { ldtr } = registers.segments;
  if (!first || !isLocal(selector) || !isNull(ldtr.selector)) return false;
  return first.vector === PF
    ? ((first.cr2 ?? -1n) & ~7n) === ldtr.base + BigInt(selector & ~7)
    : isProtectionFault(first.vector);
}

/** The fetch or the access of the instruction that a hidden cache forbids. */
export function refusedAccess(fault: Fault): Use | undefined {
  const { registers, instruction, chain } = fault;
  const [first] = chain;
  if (first && first.vector !== GP && first.vector !== SS) return undefined;
  const found = refusedAccesses(registers, instruction).find(({ refusal }) => agrees(fault, refusal));
  if (!found) return undefined;
  const { register, kind, size, offset } = found.access;
  const { selector } = registers.segments[register];
  const who = `a ${kind} of ${size} byte${size === 1 ? '' : 's'} at ${register.toUpperCase()}:${hex(offset)}`;
  const refusal: Refusal =
    found.refusal.reason === 'code-limit' ? { ...found.refusal, reason: 'limit' } : found.refusal;
  return { who, origin: 'crash', as: 'data', selector, ring: registers.cpl, register, refusal };
}

function purpose(operation: Operation, refusal: Refusal, cpl: number): Pick<Use, 'who' | 'as' | 'ring'> {
  switch (operation.op) {
    case 'load':
      return {
        who: `the selector for ${operation.register.toUpperCase()}`,
        as: operation.register === 'ss' ? 'stack' : 'data',
        ring: cpl,
      };
    case 'retf':
    case 'iret': {
      const stack = refusal.selector !== operation.selector || refusal.reason === 'not-stack';
      const who = `the ${stack ? 'SS' : 'CS'} that ${operation.op.toUpperCase()} pops`;
      return { who, as: stack ? 'stack' : 'code', ring: Math.max(cpl, operation.selector & 3) };
    }
    case 'ltr':
    case 'lldt':
      return {
        who: `the selector for ${operation.op.toUpperCase()}`,
        as: operation.op === 'ltr' ? 'tss' : 'ldt',
        ring: 0,
      };
    default:
      return { who: `the target of the far ${operation.op.toUpperCase()}`, as: 'code', ring: cpl };
  }
}

/** A program touched a page that is absent, and the CPU could not enter the handler. Paging on demand does the first all the time. */
export function isUndeliveredPageFault({ chain, registers, interrupt }: Fault): boolean {
  const [first] = chain;
  const isAbsent = first?.vector === PF && !((first.errorCode ?? 0) & 1);
  return isAbsent && registers.cpl === 3 && interrupt === undefined && chain.length > 1 && !hasNoIdt(registers);
}

/** The subjects whose errors would account for the crash, likeliest first. */
export function suspects(context: RuleContext): Subject[] {
  const fault = faultOf(context);
  if (!fault) return [];
  const { registers, chain, instruction } = fault;
  const found: Subject[] = ['fault'];
  if (fault.end === 'no-code') return [entrySubject(registers.segments.cs.selector), 'fault'];
  const crashed = context.uses.find(({ origin }) => origin === 'crash');
  if (crashed) found.push(entrySubject(crashed.selector));
  const operation = instruction?.operation;
  if (!context.live && operation && 'selector' in operation) found.push(entrySubject(operation.selector));
  const within = (address: bigint | undefined, base: bigint, limit: number): boolean =>
    address !== undefined && address >= base && address <= base + BigInt(limit);
  // With no IDT, what follows the first exception is the vector table read as gates.
  for (const exception of hasNoIdt(registers) ? chain.slice(0, 1) : chain) {
    const selector = blamedSelector(exception);
    if (selector !== undefined) found.push(entrySubject(selector));
    const write = exception.vector === PF && exception.cr2 !== linearIp(registers);
    if (write && within(exception.cr2, registers.gdtr.base, registers.gdtr.limit)) found.push('read-only');
    if (write && within(exception.cr2, registers.idtr.base, registers.idtr.limit)) found.push('idt');
    const { ldtr } = registers.segments;
    if (write && !isNull(ldtr.selector) && within(exception.cr2, ldtr.base, ldtr.limit)) found.push('ldt');
  }
  // The first vector's gate was being entered when the rest were raised.
  const vector = fault.interrupt ?? chain[0]?.vector;
  if (fault.interrupt !== undefined || chain.length !== 1 || fault.end === 'abort') {
    const entered = gatesOf(context).find((gate) => gate.vector === vector);
    if (entered) found.push(entrySubject(entered.gate.target));
    if (entered?.ist) found.push('ist');
    if (registers.cpl > 0 && (entered || context.partial || chain.length === 0)) found.push('tss');
    found.push('idt');
  }
  return found;
}
