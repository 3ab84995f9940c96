// The hidden caches of a running kernel, against its table.

import { gatesOf } from '../../capture/idt-gates.ts';
import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import type { Difference } from '../../tables/diff.ts';
import { diffCache, holdsDescriptor } from '../../tables/hidden-caches.ts';
import { kindPhrase, listed } from '../../x86/describe.ts';
import { loadData } from '../../x86/model/load.ts';
import { lookUp } from '../../x86/model/state.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { cacheSegment, type Registers } from '../../x86/registers.ts';
import {
  entryName,
  isLocal,
  rplOf,
  type SelectorRegister,
  selectorHex,
  selectorRegisters,
} from '../../x86/selector.ts';
import { faultOf } from '../crash-suspects.ts';
import { type Draft, entrySubject, type Rule, type Severity } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { hasUserCode, loadedByFastCall } from '../selector-uses.ts';
import { suitable } from './descriptor-fixes.ts';

interface Stale {
  readonly register: SelectorRegister;
  readonly selector: number;
  readonly severity: Severity;
  readonly text: string;
  readonly junk: boolean;
}

/** The differences that the CPU would notice in this mode. */
function relevant(differences: readonly Difference[], register: SelectorRegister, { mode }: Registers): Difference[] {
  const system = register === 'tr' || register === 'ldtr';
  const flat = mode === 'long' && !system;
  const ignored = flat ? ['base', 'limit', 'g', ...(register === 'cs' ? [] : ['db', 'l'])] : [];
  // An MSR sets the bases of FS and GS, and compatibility mode shows only 32 bits of any base.
  if (mode === 'compatibility' && (system || register === 'fs' || register === 'gs')) ignored.push('base');
  if (register !== 'cs' || mode === 'protected') ignored.push('l');
  return differences.filter(({ field }) => field !== 'avl' && !ignored.includes(field));
}

function staleness(context: RuleContext, registers: Registers, register: SelectorRegister): Stale | undefined {
  if (!holdsDescriptor(registers, register) || loadedByFastCall(context, register)) return undefined;
  // The instruction that faulted was loading this very selector, so the mistake is in the entry.
  const operation = faultOf(context)?.instruction?.operation;
  const loading = operation && 'selector' in operation && operation.op !== 'iret' ? operation.selector : undefined;
  if (loading === registers.segments[register].selector && register !== 'tr') return undefined;
  const cache = registers.segments[register];
  const { selector } = cache;
  const descriptor = lookUp(context.cpu, selector);
  const differences = descriptor
    ? relevant(diffCache(register, cache, descriptor, context.mode), register, registers)
    : [];
  if (descriptor && differences.length === 0) return undefined;
  const held = cacheSegment(cache, context.mode);
  const now = !descriptor
    ? "lies beyond the table's limit"
    : descriptor.kind === held.kind
      ? `now has ${listed(differences.map(({ field, expected, actual }) => `${field.toUpperCase()} ${expected} (cached: ${actual})`))}`
      : `is now ${kindPhrase(descriptor)}`;
  const quad = context.cpu.gdt.quads[selector >> 3] ?? 0n;
  const junk =
    descriptor !== undefined &&
    quad !== 0n &&
    !looksMeant(quad) &&
    !(descriptor.p && !descriptor.s && descriptor.kind !== 'reserved');
  return {
    register,
    selector,
    severity:
      register === 'tr' && !junk && !needsTss(context) ? 'note' : harm(context, registers, register, differences),
    text: `${register.toUpperCase()} holds ${selectorHex(selector)}, cached as ${kindPhrase(held)}, but ${entryName(selector)} ${now}`,
    junk,
  };
}

/** Otherwise TR is likely the loader's, and the CPU never looks at it. */
function needsTss(context: RuleContext): boolean {
  return hasUserCode(context.entries) || gatesOf(context).some(({ gate, ist }) => ist > 0 || gate.kind === 'task-gate');
}

/** IRET reloads CS, and SS too in long mode. 64-bit code seldom reloads the rest; 32-bit handlers push and pop them. */
function harm(
  context: RuleContext,
  { mode, cpl, segments }: Registers,
  register: SelectorRegister,
  differences: readonly Difference[],
): Severity {
  if (mode === 'long' && !['cs', 'ss', 'tr', 'ldtr'].includes(register))
    return loadData({ ...context.cpu, cpl }, segments[register].selector).ok ? 'note' : 'warning';
  const refused = context.uses.some((use) => use.register === register && use.origin === 'register' && use.refusal);
  const derails = register === 'cs' && differences.some(({ field }) => ['base', 'l', 'db'].includes(field));
  return refused || derails ? 'error' : 'warning';
}

/** Inside a handler CS is the gate's, and the stale one is in the frame that IRET has just refused. */
function interruptedCode({ uses, capture, cpu }: RuleContext): Stale[] {
  const use = uses.find(({ origin, as, ring }) => origin === 'crash' && as === 'code' && ring === 0);
  const gone = use?.refusal?.reason === 'not-code' || use?.refusal?.reason === 'beyond-table';
  if (
    !use ||
    !gone ||
    capture.fault?.instruction?.operation?.op !== 'iret' ||
    rplOf(use.selector) !== 0 ||
    isLocal(use.selector) ||
    use.selector >= 0x100
  )
    return [];
  const descriptor = lookUp(cpu, use.selector);
  const now = descriptor ? `is now ${kindPhrase(descriptor)}` : "lies beyond the table's limit";
  const text = `The interrupted code had ${selectorHex(use.selector)} in CS, but ${entryName(use.selector)} ${now}`;
  return [{ register: 'cs', selector: use.selector, severity: 'error', text, junk: false }];
}

function staleDrafts(context: RuleContext): Draft[] {
  const registers = context.live?.registers;
  if (!registers || registers.flags & FLAGS.VM) return [];
  const stale = [
    ...interruptedCode(context),
    ...selectorRegisters.flatMap((register) => staleness(context, registers, register) ?? []),
  ];
  const [worst] = (['error', 'warning', 'note'] as const).flatMap((severity) =>
    stale.filter((found) => found.severity === severity),
  );
  if (!worst) return [];
  const others = stale.filter((found) => found !== worst).map(({ register }) => register.toUpperCase());
  const [code, stack] = [suitable(context, 'code', registers.cpl), suitable(context, 'stack', registers.cpl)];
  const data = stack === undefined ? (context.mode === 'long' ? '0' : 'a data selector') : selectorHex(stack);
  const reload =
    worst.register === 'tr' || worst.register === 'ldtr'
      ? 'run LTR and LLDT again after changing their descriptors'
      : `after LGDT, reload CS by a far jump or return${code === undefined ? '' : ` to ${selectorHex(code)}`}, and SS, DS, ES, FS and GS with ${data}`;
  const cause = worst.junk
    ? 'The entry looks overwritten'
    : 'The register is stale: it was not reloaded after LGDT, or the entry was overwritten';
  return [
    {
      severity: worst.severity,
      subjects: [worst, ...stale].map(({ selector }) => entrySubject(selector)),
      selector: worst.selector,
      symptom: `${worst.text}.`,
      message: `${worst.text}. ${cause}${worst.severity === 'error' ? ', and the next reload, as on return from an interrupt, goes wrong' : ''}.${others.length > 0 ? ` Likewise ${listed(others)}.` : ''}`,
      fix: worst.junk ? 'find what writes over the table, and keep it in static memory that nothing reuses' : reload,
    },
  ];
}

export const staleRule: Rule = {
  id: 'stale-segment',
  isOfMissingStep: true,
  layer: 'cache',
  madeBy: 'lgdt',
  severity: 'error',
  summary: 'A segment register no longer agrees with the table.',
  explanation:
    'LGDT changes no segment register, and neither does a write to the table. The old descriptor works from the hidden cache until the selector is loaded again, most often by IRET. What SYSCALL, SYSRET, SYSENTER, the FS and GS base MSRs and unreal mode do on purpose is allowed for. In 64-bit code, DS, ES, FS and GS get a warning if a reload would fault, and otherwise a note. A TR that nothing needs gets a note.',
  check: staleDrafts,
};
