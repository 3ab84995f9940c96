// The bases of FS and GS in 64-bit code.

import type { Trail } from '../../clues.ts';
import { placeText } from '../../history/words.ts';
import { linearAt, linearIp } from '../../moment.ts';
import { hex, isCanonical } from '../../numbers.ts';
import type { Patch } from '../../patch.ts';
import { MSR, PAGE } from '../../register-bits.ts';
import { faultOf } from '../crash-cause.ts';
import type { Draft, Rule } from '../rule.ts';
import type { View } from '../scene.ts';
import { cause, placeOf } from './cause.ts';

/** The access through FS or GS whose address is the one that faulted. */
function faultingAccess(view: View) {
  const fault = faultOf(view);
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

const isAfter = (trail: Trail, one: keyof Trail, other: keyof Trail): boolean =>
  (trail[one]?.order ?? 0) > (trail[other]?.order ?? 0);

function swapped(view: View): Draft[] {
  const { register, base = 0n, clues = {}, cpl } = faultingAccess(view) ?? {};
  const { trail = {}, walk } = clues;
  if (register !== 'gs') return [];
  const last = `the last SWAPGS ran at ${placeText(trail.swapgs ?? {})}`;
  if (cpl === 3) {
    const isKernels = walk?.physical !== undefined && walk.entries.some(({ value }) => !(value & PAGE.U));
    return base && isKernels && trail.swapgs
      ? cause(
          view,
          `Ring 3 runs with the kernel's GS base, ${hex(base)}: ${last}, and none undid it on the way out.`,
          'run SWAPGS once before each return to ring 3',
          { at: placeOf(trail.return) },
        )
      : [];
  }
  if (clues.base?.from !== 'swapped') return [];
  const lead = `GS has the base ${hex(base)}, and the one that would work, ${hex(clues.base.value)}, is in IA32_KERNEL_GS_BASE`;
  const rule =
    'run SWAPGS exactly once on each entry from ring 3 and on each return to it, and not for an interrupt in ring 0';
  if (!isAfter(trail, 'swapgs', 'return'))
    return cause(
      view,
      `${lead}. SWAPGS is missing${clues.trail?.return ? ': none has run since the last return' : ''}.`,
      trail.return || !view.capture.isComplete
        ? rule
        : 'in ring 0 the base belongs in IA32_GS_BASE (0xc0000101): write that MSR, or run SWAPGS',
    );
  const at = placeOf(trail.swapgs);
  return isAfter(trail, 'earlierSwapgs', 'return')
    ? cause(
        view,
        `${lead}. SWAPGS ran twice since the last return: at ${placeText(trail.earlierSwapgs ?? {})}, and at ${placeText(at ?? {})}.`,
        rule,
        { at },
      )
    : cause(
        view,
        `${lead}. The SWAPGS at ${placeText(at ?? {})} swapped it out, so it was in GS already: the entry came from ring 0, or the return before it lacked a SWAPGS.`,
        rule,
        { at },
      );
}

function lost(view: View): Draft[] {
  const found = faultingAccess(view);
  if (!found) return [];
  const { register, name, base, clues, patch } = found;
  const msr = `IA32_${name}_BASE`;
  if (clues.base?.from === 'cut')
    return cause(
      view,
      `${name} has the base ${hex(base)}, which is ${hex(clues.base.value)} without its upper half.`,
      `WRMSR takes bits 63:32 from EDX, and a descriptor holds only 32 bits: write the whole of ${msr}`,
      { patch },
    );
  if (base !== 0n) return [];
  const { trail = {} } = clues;
  const load = trail[register];
  if (register === 'gs' && isAfter(trail, 'swapgs', 'gs')) {
    const maybe =
      isAfter(trail, 'earlierSwapgs', 'gs') && load
        ? ` That MSR was never written, or the load of GS at ${placeText(load)} cleared the base before it was swapped out.`
        : '';
    return cause(
      view,
      `GS has the base 0, which the SWAPGS at ${placeText(trail.swapgs ?? {})} took from IA32_KERNEL_GS_BASE.${maybe}`,
      "while ring 3 runs, IA32_KERNEL_GS_BASE (0xc0000102) has to hold the kernel's base: write it for every thread, and load GS only after the SWAPGS on the way out",
      { at: placeOf(maybe ? load : trail.swapgs) },
    );
  }
  return cause(
    view,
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
