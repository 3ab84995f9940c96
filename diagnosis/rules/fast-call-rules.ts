// The selectors that SYSCALL, SYSRET, SYSENTER and SYSEXIT take from their MSRs.

import { listed } from '../../x86/describe.ts';
import { syscallBase } from '../../x86/model/fast-calls.ts';
import { hex } from '../../x86/numbers.ts';
import { MSR } from '../../x86/register-bits.ts';
import { selectorHex } from '../../x86/selector.ts';
import type { Patch } from '../patch.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext, Use } from '../rule-context.ts';
import { suitable } from './descriptor-fixes.ts';
import { refusalDraft } from './refusals.ts';

function firstRefusal(context: RuleContext, origin: Use['origin']): (Draft & { use: Use }) | undefined {
  const use = context.uses.find((candidate) => candidate.origin === origin && candidate.refusal);
  return use?.refusal && { ...refusalDraft(context, use, use.refusal), use };
}

function starPatch({ live }: RuleContext, shift: bigint, selector: number): Patch {
  const before = live?.msrs?.star ?? 0n;
  const after = (before & ~(0xffffn << shift)) | (BigInt(selector) << shift);
  return { kind: 'msr', number: MSR.star, where: 'STAR', before, after };
}

function starDrafts(context: RuleContext): Draft[] {
  const found = firstRefusal(context, 'star');
  if (!found) return [];
  const { use, ...draft } = found;
  // The crash comes later, at an IRET, and may name either selector of the pair.
  const pair = context.uses.filter((other) => other.origin === 'star' && other.ring === use.ring);
  const subjects: Draft['subjects'] = [
    ...draft.subjects,
    'star',
    ...pair.map(({ selector }) => `entry ${selector >> 3}` as const),
  ];
  const base = Number((context.live?.msrs?.star ?? 0n) >> 48n);
  if (use.refusal?.reason === 'rpl' && use.ring === 0) {
    const kernel = syscallBase(context.live?.msrs?.star ?? 0n);
    const message = `STAR[47:32] is ${hex(kernel)}, with RPL ${kernel & 3}. SYSCALL then leaves SS = ${selectorHex(use.selector)} in ring 0, and the next IRETQ to it raises #GP. QEMU clears that RPL.`;
    return [
      {
        ...draft,
        subjects,
        message,
        fix: `set STAR[47:32] to ${hex(kernel & ~3)}`,
        patch: starPatch(context, 32n, kernel & ~3),
      },
    ];
  }
  if (use.refusal?.reason === 'rpl') {
    const message = `STAR[63:48] is ${hex(base)}, with RPL ${base & 3}. On AMD processors SYSRET then leaves SS = ${selectorHex(use.selector)} in ring 3, and the next IRETQ to it raises #GP.`;
    return [
      {
        ...draft,
        subjects,
        message,
        fix: `set STAR[63:48] to ${hex(base | 3)}`,
        patch: starPatch(context, 48n, base | 3),
      },
    ];
  }
  const [code, stack] = [suitable(context, 'code', use.ring), suitable(context, 'stack', use.ring)];
  const message = `${draft.message} The instruction does not read the table, so the fault comes at the next IRETQ.`;
  if (draft.corrected && use.refusal?.reason !== 'dpl') return [{ ...draft, subjects, message }];
  const ready = code !== undefined && stack !== undefined && code - stack === (use.ring ? 8 : -8);
  const fix = use.ring
    ? `${ready ? `set STAR[63:48] to ${hex(stack - 8)}` : 'put user data directly before 64-bit user code, and set STAR[63:48] to the user data selector minus 8, with RPL 3'}: SYSRET takes SS from it + 8 and CS from it + 16`
    : `${ready ? `set STAR[47:32] to ${hex(code)}` : 'put kernel data directly after kernel code, and set STAR[47:32] to the kernel code selector'}: SYSCALL takes CS from it and SS from it + 8`;
  const patch = ready ? starPatch(context, use.ring ? 48n : 32n, use.ring ? stack - 8 : code) : undefined;
  return [{ ...draft, subjects, message, fix, corrected: undefined, patch }];
}

function sysenterDrafts(context: RuleContext): Draft[] {
  const found = firstRefusal(context, 'sysenter') ?? firstRefusal(context, 'sysexit');
  if (!found) return [];
  const { use, ...draft } = found;
  const order = listed(['kernel code', 'kernel data', 'user code', 'user data']);
  const fix = `set SYSENTER_CS to the first of four entries in a row: ${order}`;
  const [before, after] = [context.live?.msrs?.sysenterCs ?? 0, suitable(context, 'code', 0)];
  const patch: Patch | undefined =
    after === undefined || after === before
      ? undefined
      : { kind: 'msr', number: MSR.sysenterCs, where: 'SYSENTER_CS', before: BigInt(before), after: BigInt(after) };
  return [{ ...draft, severity: use.origin === 'sysexit' ? 'warning' : 'error', fix, corrected: undefined, patch }];
}

export const fastCallRules: readonly Rule[] = [
  {
    id: 'star-selectors',
    layer: 'implied selector',
    severity: 'error',
    summary: 'STAR makes SYSCALL or SYSRET name the wrong descriptors, or the wrong RPL.',
    explanation:
      'SYSCALL takes CS from STAR[47:32] and SS from the next entry. SYSRET takes SS from STAR[63:48] + 8 and CS from + 16. Neither reads the table, so the kernel runs on until an IRETQ reloads those selectors. A kernel that never returns to them by IRETQ, as seL4, can turn the rule off.',
    check: starDrafts,
  },
  {
    id: 'sysenter-selectors',
    layer: 'implied selector',
    severity: 'error',
    summary: 'SYSENTER_CS makes SYSENTER or SYSEXIT name the wrong descriptors.',
    explanation:
      'The MSR names kernel code; kernel data, user code and user data must follow it in that order. A wrong pair for SYSEXIT is only a warning, because a kernel may return by IRET.',
    check: sysenterDrafts,
  },
];
