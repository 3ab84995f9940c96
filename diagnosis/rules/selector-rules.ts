// Selectors in use that the model refuses.

import { hasNarrowGates } from '../../capture/idt-gates.ts';
import type { Reason } from '../../x86/model/state.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { RuleContext, Use } from '../rule-context.ts';
import { refusalDraft } from './refusals.ts';

const OWN_RULE: readonly Use['origin'][] = ['gate', 'star', 'sysenter', 'sysexit'];

function refused(id: string, reasons: readonly Reason[], summary: string, explanation: string): Rule {
  const check = (context: RuleContext): Draft[] =>
    context.uses.flatMap((use) =>
      use.refusal && reasons.includes(use.refusal.reason) && !OWN_RULE.includes(use.origin)
        ? refusalDraft(context, use, use.refusal)
        : [],
    );
  const isOfUse = reasons.some((reason) => /^(busy|rpl|beyond-table|null-selector)$/.test(reason));
  return { id, layer: 'selector', madeBy: isOfUse ? 'use' : undefined, severity: 'error', summary, explanation, check };
}

function gateDrafts(context: RuleContext): Draft[] {
  const broken = context.uses.filter((use) => use.origin === 'gate' && use.refusal);
  const leftOver = (context.live?.registers.flags ?? 0) & FLAGS.IF ? 'error' : 'warning';
  if (broken[0] && hasNarrowGates(context)) {
    const message =
      'The IDT has the 8-byte gates of protected mode, and long mode reads 16 bytes for each. Any interrupt or exception ends in a triple fault.';
    const fix = 'load an IDT of 16-byte gates after entering long mode';
    return [{ severity: leftOver, subjects: [entrySubject(broken[0].selector), 'ist'], selector: null, message, fix }];
  }
  return [...new Set(broken.map((use) => use.selector))].flatMap((selector) => {
    const { interrupt, chain } = context.capture.fault ?? {};
    const isNeeded = ({ vector }: Use): number => Number(vector === (interrupt ?? chain?.[0]?.vector));
    const [use, ...others] = broken
      .filter((candidate) => candidate.selector === selector)
      .sort((a, b) => isNeeded(b) - isNeeded(a));
    if (!use?.refusal) return [];
    const draft = refusalDraft(context, use, use.refusal);
    const more = others.length > 0 ? ` The same selector is in ${others.length} more of the gates.` : '';
    if (context.live?.borrowedIdt) {
      const message = `The IDT is still the loader's, but the GDT is not. ${draft.message}`;
      return {
        ...draft,
        severity: leftOver,
        message,
        fix: 'keep interrupts off until the kernel has loaded an IDT of its own',
      };
    }
    const fix = `${draft.fix}. A gate that is filled from CS before the kernel's own GDT is loaded gets the loader's selector`;
    return {
      ...draft,
      message: draft.message + more,
      fix: draft.corrected ? draft.fix : fix,
      variant: String(selector),
    };
  });
}

export const selectorRules: readonly Rule[] = [
  {
    id: 'gate-selector',
    layer: 'implied selector',
    madeBy: 'gate',
    severity: 'error',
    summary: 'An IDT gate names a selector that an interrupt cannot enter.',
    explanation:
      'A gate needs present code of ring 0, or of the outer ring that it serves, and in long mode 64-bit code. An IDT that is left over from the loader, or from protected mode, gets a warning while interrupts are off.',
    check: gateDrafts,
  },
  refused(
    'selector-beyond-limit',
    ['beyond-table', 'upper-half-beyond-table'],
    "A selector in use lies beyond its table's limit.",
    'Every byte of a descriptor must lie within the limit, which is the size in bytes minus 1. A TSS or an LDT takes 16 bytes in long mode.',
  ),
  refused(
    'null-selector',
    ['null-selector', 'null-segment'],
    'The null selector is used where a segment is needed.',
    'CS and TR can never be null, SS only in 64-bit code below ring 3, and outside 64-bit code no access may go through a null register. QEMU lets that access through.',
  ),
  refused(
    'wrong-descriptor-type',
    ['not-code', 'not-readable', 'not-stack', 'not-tss', 'not-ldt', 'not-64-bit', 'local-selector'],
    'A selector in use names the wrong kind of descriptor.',
    'CS takes code, SS writable data, the other segment registers data or readable code, LTR a TSS and LLDT an LDT.',
  ),
  refused(
    'privilege-mismatch',
    ['dpl'],
    "A descriptor's DPL does not suit the ring that uses it.",
    'Code and stack need a DPL equal to the ring; data needs a DPL that is no more privileged than the ring.',
  ),
  refused(
    'selector-rpl',
    ['rpl'],
    "A selector's RPL does not match its descriptor.",
    'The low two bits of a selector are its RPL. The CS and SS of ring 3 need both bits set: the entry at 0x18 is named 0x1b.',
  ),
  refused(
    'tss-already-busy',
    ['busy'],
    'LTR or a task switch names a TSS that is busy.',
    'LTR sets the busy bit in the descriptor and refuses one that has it. So each CPU needs its own descriptor, and a dump of a running system boots only with --clear-busy.',
  ),
  refused(
    'non-canonical-address',
    ['non-canonical'],
    'A TSS, an LDT or a far transfer in use has a non-canonical address.',
    'Hardware raises #GP at LTR or LLDT. QEMU accepts the base.',
  ),
  refused(
    'segment-limit',
    ['limit', 'code-limit', 'stack-room', 'tss-limit'],
    "An access or a jump lies outside its segment's limit.",
    "QEMU's software CPU does not check limits on memory accesses, so use --engine bochs or --accel kvm to catch the access itself.",
  ),
  refused(
    'segment-rights',
    ['read-only', 'execute-only'],
    'A write goes through a read-only segment, or a read through execute-only code.',
    "QEMU's software CPU does not check these rights, so use --engine bochs or --accel kvm to catch the access.",
  ),
];
