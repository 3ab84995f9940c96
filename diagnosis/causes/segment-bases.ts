// The bases of FS and GS in 64-bit code.

import type { LastRuns } from '../../capture/clues.ts';
import { placeText } from '../../capture/history/event-text.ts';
import { hex, isCanonical } from '../../x86/numbers.ts';
import { MSR, PAGE } from '../../x86/register-bits.ts';
import { linearAt, linearIp } from '../../x86/registers.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import type { Draft, Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { cause, placeOf } from './cause.ts';

/** The access through FS or GS whose address is the one that faulted. */
function faultingAccess(context: RuleContext) {
  const fault = faultOf(context);
  if (fault?.registers.mode !== 'long' || fault.interrupt !== undefined) return undefined;
  const { registers, instruction, clues = {} } = fault;
  const access = instruction?.accesses?.find(({ register, offset, size }) => {
    const linear = linearAt(registers, register, offset);
    const reach = (clues.walk?.linear ?? -1n) - linear;
    return (
      (register === 'fs' || register === 'gs') && (!isCanonical(linear) || (clues.walk && reach >= 0n && reach < size))
    );
  });
  if (!access) return undefined;
  const { base } = registers.segments[access.register];
  const name = access.register.toUpperCase();
  const number = access.register === 'gs' ? MSR.gsBase : MSR.fsBase;
  const patch: Patch | undefined =
    clues.base && registers.cpl === 0
      ? {
          kind: 'msr',
          number,
          where: `the ${name} base`,
          before: base,
          after: clues.base.value,
          at: linearIp(registers),
        }
      : undefined;
  return { register: access.register as 'fs' | 'gs', name, base, clues, cpl: registers.cpl, patch };
}

const isAfter = (lastRuns: LastRuns, one: keyof LastRuns, other: keyof LastRuns): boolean =>
  (lastRuns[one]?.order ?? 0) > (lastRuns[other]?.order ?? 0);

function swapped(context: RuleContext): Draft[] {
  const { register, base = 0n, clues = {}, cpl } = faultingAccess(context) ?? {};
  const { lastRuns = {}, walk } = clues;
  if (register !== 'gs') return [];
  const last = `the last SWAPGS ran at ${placeText(lastRuns.swapgs ?? {})}`;
  if (cpl === 3) {
    const isKernels = walk?.physical !== undefined && walk.entries.some(({ value }) => !(value & PAGE.U));
    return base && isKernels && lastRuns.swapgs
      ? cause(
          context,
          `Ring 3 runs with the kernel's GS base, ${hex(base)}: ${last}, and none undid it on the way out.`,
          'run SWAPGS once before each return to ring 3',
          { at: placeOf(lastRuns.return) },
        )
      : [];
  }
  if (clues.base?.from !== 'swapped') return [];
  const lead = `GS has the base ${hex(base)}, and the one that would work, ${hex(clues.base.value)}, is in IA32_KERNEL_GS_BASE`;
  const rule =
    'run SWAPGS exactly once on each entry from ring 3 and on each return to it, and not for an interrupt in ring 0';
  if (!isAfter(lastRuns, 'swapgs', 'return'))
    return cause(
      context,
      `${lead}. SWAPGS is missing${clues.lastRuns?.return ? ': none has run since the last return' : ''}.`,
      lastRuns.return || !context.capture.isComplete
        ? rule
        : 'in ring 0 the base belongs in IA32_GS_BASE (0xc0000101): write that MSR, or run SWAPGS',
    );
  const at = placeOf(lastRuns.swapgs);
  return isAfter(lastRuns, 'earlierSwapgs', 'return')
    ? cause(
        context,
        `${lead}. SWAPGS ran twice since the last return: at ${placeText(lastRuns.earlierSwapgs ?? {})}, and at ${placeText(at ?? {})}.`,
        rule,
        { at },
      )
    : cause(
        context,
        `${lead}. The SWAPGS at ${placeText(at ?? {})} swapped it out, so it was in GS already: the entry came from ring 0, or the return before it lacked a SWAPGS.`,
        rule,
        { at },
      );
}

function lost(context: RuleContext): Draft[] {
  const found = faultingAccess(context);
  if (!found) return [];
  const { register, name, base, clues, patch } = found;
  const msr = `IA32_${name}_BASE`;
  if (clues.base?.from === 'cut')
    return cause(
      context,
      `${name} has the base ${hex(base)}, which is ${hex(clues.base.value)} without its upper half.`,
      `WRMSR takes bits 63:32 from EDX, and a descriptor holds only 32 bits: write the whole of ${msr}`,
      { patch },
    );
  if (base !== 0n) return [];
  const { lastRuns = {} } = clues;
  const load = lastRuns[register];
  if (register === 'gs' && isAfter(lastRuns, 'swapgs', 'gs')) {
    const maybe =
      isAfter(lastRuns, 'earlierSwapgs', 'gs') && load
        ? ` That MSR was never written, or the load of GS at ${placeText(load)} cleared the base before it was swapped out.`
        : '';
    return cause(
      context,
      `GS has the base 0, which the SWAPGS at ${placeText(lastRuns.swapgs ?? {})} took from IA32_KERNEL_GS_BASE.${maybe}`,
      "while ring 3 runs, IA32_KERNEL_GS_BASE (0xc0000102) has to hold the kernel's base: write it for every thread, and load GS only after the SWAPGS on the way out",
      { at: placeOf(maybe ? load : lastRuns.swapgs) },
    );
  }
  return cause(
    context,
    `${name} has the base 0, so this access goes to ${hex(clues.walk?.linear ?? 0n)}. ${load ? `The load of ${name} at ${placeText(load)} took its base from the descriptor, which cleared any base that WRMSR had set` : `Any load of ${name} clears the base that WRMSR has set`}.`,
    `write ${msr} after the last load of ${name}, and do not load ${name} again (not with POP either)`,
    { at: placeOf(load) },
  );
}

export const baseRules: readonly Rule[] = [
  {
    id: 'swapgs-unbalanced',
    severity: 'error',
    summary: 'SWAPGS is missing, or ran once too often.',
    explanation: 'An access through GS faulted, and would have worked with the other of the two bases.',
    check: swapped,
  },
  {
    id: 'segment-base-lost',
    severity: 'error',
    summary: 'An access through FS or GS faulted because the base is 0, or is cut short.',
    explanation:
      'In 64-bit code an MSR holds the base, and a load of the segment register replaces it with the 32 bits of a descriptor.',
    check: lost,
  },
];
