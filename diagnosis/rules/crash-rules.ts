// A crash that no other rule accounts for.

import type { Fault } from '../../capture/cpu-state.ts';
import { placeText } from '../../capture/history/event-text.ts';
import { gatesOf } from '../../capture/idt-gates.ts';
import { errorCodeMeaning, kindPhrase } from '../../x86/describe.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import { lookUp } from '../../x86/model/state.ts';
import { hex } from '../../x86/numbers.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { codeBits } from '../../x86/registers.ts';
import { entryName, segmentRegisters, selectorHex } from '../../x86/selector.ts';
import { hasErrorCode, isProtectionFault, SELECTOR_ERROR, vectors } from '../../x86/vectors.ts';
import { absence } from '../cause-parts/page-entries.ts';
import { pageFaultPlace, pageFaultWords } from '../cause-parts/page-fault-place.ts';
import { blamedSelector, faultOf } from '../crash-suspects.ts';
import { isTrespass } from '../refused-program.ts';
import type { Draft, Rule, RuleText } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';

const PRIVILEGED = /^(cli|sti|hlt|in |out |l[gi]dt|ltr|lldt|rdmsr|wrmsr|invlpg|swapgs|mov .*\b[cd]r\d)/;

function namedSelector(context: RuleContext, fault: Fault): number | undefined {
  const chain = hasNoIdt(fault.registers)
    ? fault.chain.slice(0, fault.interrupt === undefined || !context.live ? 1 : 0)
    : fault.chain;
  // A log may have the instruction, and no exception.
  const operation =
    context.partial && fault.chain.length === 0 && fault.registers.mode !== 'real'
      ? fault.instruction?.operation
      : undefined;
  return operation && 'selector' in operation
    ? operation.selector
    : chain.map(blamedSelector).find((selector) => selector !== undefined);
}

function selectorFault(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const selector = fault && namedSelector(context, fault);
  if (!fault || selector === undefined || trespass(context).length > 0) return [];
  const { registers } = fault;
  const descriptor = lookUp(context.cpu, selector);
  const about = { severity: 'error', subjects: ['run'], selector } as const;
  const lead =
    fault.chain.length > 0
      ? `The error code names ${entryName(selector)} (${selectorHex(selector)})`
      : `The instruction loads the selector ${selectorHex(selector)}`;
  if (!descriptor) {
    const message = `${lead}, which lies beyond the ${selector & 4 ? "LDT's limit" : `GDTR limit ${hex(registers.gdtr.limit)}`}.`;
    return [{ ...about, message, fix: "correct the selector, or set the limit to the table's size minus 1" }];
  }
  const holder = [...segmentRegisters, 'tr' as const].find(
    (register) => registers.segments[register].selector >> 2 === selector >> 2,
  );
  const held = holder
    ? ` ${holder.toUpperCase()} already holds it${holder === 'tr' ? ', so LTR may have run twice on a busy TSS' : ', so the entry may have changed since it was loaded'}.`
    : '';
  const absent = fault.chain.some(
    (exception) => exception.vector === vectors.notPresent && blamedSelector(exception) === selector,
  )
    ? ' #NP means that its P bit (47) is clear.'
    : '';
  if (context.partial)
    return [
      {
        ...about,
        message: `${lead}.${absent}${held} A log does not hold the table's bytes.`,
        fix: 'run `gdtlab check` on the kernel to see the descriptor and the bit at fault',
      },
    ];
  return [
    {
      ...about,
      message: `${lead}, which is ${kindPhrase(descriptor)}.${absent}${held}`,
      fix: '',
    },
  ];
}

/** Test kernels end a trip to ring 3 with a privileged instruction on purpose. */
export function mayBeMeant({ end, registers, chain: [first] }: Fault): boolean {
  return (
    end === 'handler' &&
    registers.cpl === 3 &&
    !(registers.flags & FLAGS.VM) &&
    first?.vector !== vectors.doubleFault &&
    first?.vector !== vectors.pageFault
  );
}

/** What the exception itself settles, or else what was ruled out. */
function knownOf({ chain: [first], instruction, clues = {}, registers }: Fault): string {
  const { walk, lastRuns } = clues;
  if (registers.flags & FLAGS.VM)
    return `The CPU is in virtual-8086 mode: ${lastRuns?.return ? `the IRET at ${placeText(lastRuns.return)}` : 'an IRET'} popped flags with VM (bit 17) set. If that is not meant, its frame was in the wrong place.`;
  const place = walk && pageFaultPlace(registers, walk.linear);
  const isNullPointer = walk !== undefined && walk.linear < 0x1000n && !place;
  const stack =
    place === 'stack'
      ? ' That is at the stack pointer, so the stack has overflowed or was never mapped, or the pointer is wrong.'
      : isNullPointer
        ? ' That is in the first page, where a null pointer leads.'
        : '';
  const alias = clues.alias
    ? ` It is the physical address of ${placeText(clues.alias)}, which is mapped at ${hex(clues.alias.address)}.`
    : '';
  const unmapped =
    walk && walk.physical === undefined ? ` ${hex(walk.linear)} is not mapped: ${absence(walk)}.${stack}${alias}` : '';
  if (registers.mode === 'protected' && codeBits(registers) === 16 && registers.segments.cs.limit > 0xf_ffff)
    return `The cause is not known.${unmapped} CS holds a 16-bit segment, in which 32-bit code would go wrong anywhere.`;
  if (unmapped) return unmapped.trim();
  if (/^(ud\d|int ?3)/.test(instruction?.text ?? '')) return 'The instruction is there to raise this exception.';
  if (first?.vector === vectors.divideError) return 'The divisor is 0, or the quotient does not fit.';
  if (registers.cpl === 3 && first?.vector === vectors.generalProtection && PRIVILEGED.test(instruction?.text ?? ''))
    return 'Ring 3 may not run this instruction.';
  if (first?.vector === vectors.debug && registers.flags & FLAGS.TF)
    return 'TF (bit 8) is set in the flags, so the CPU traps after each instruction.';
  return 'The cause is not known.';
}

function trespass(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  if (!fault?.meant || !isTrespass(fault, context.live)) return [];
  const message = 'Ring 3 asked for a gate or a segment that belongs to the kernel, and was refused as it should be.';
  return [
    {
      severity: 'note',
      subjects: ['run'],
      selector: null,
      message,
      fix: 'none is needed in the kernel',
      isUnexplained: true,
    },
  ];
}

function otherFault(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const refused = trespass(context);
  if (refused.length > 0) return refused;
  if (!fault || fault.end === 'no-code' || namedSelector(context, fault) !== undefined) return [];
  const { chain, registers, end, interrupt } = fault;
  const [first] = chain;
  const code =
    first?.errorCode !== undefined && hasErrorCode(first.vector)
      ? ` The error code says: ${errorCodeMeaning(first.vector, first.errorCode)}.`
      : '';
  // Without the instruction, a #GP(0) may be a limit or a null selector as well as anything else.
  const unsure =
    !first || (!fault.instruction && isProtectionFault(first.vector) && !((first.errorCode ?? 0) & SELECTOR_ERROR.idt));
  const isBare =
    context.partial && !fault.stateUnknown && (interrupt === undefined || first?.vector === vectors.pageFault);
  const reading = isBare ? pageFaultWords(fault) : undefined;
  const verdict = reading ? reading.message : unsure ? 'There is too little to tell the cause.' : knownOf(fault);
  const undelivered = hasNoIdt(registers)
    ? 'No IDT is loaded, so it became a triple fault.'
    : 'The IDT could not deliver it, so it became a triple fault.';
  const ending = {
    'triple-fault': undelivered,
    handler: "The kernel's handler stopped there.",
    loop: "The kernel's handler returns to it again and again.",
    abort: 'The emulator then aborted.',
    'no-code': '',
    unenforced: '',
    stuck: 'QEMU sticks at it.',
  }[end];
  const fix =
    interrupt === undefined ||
    /^int/.test(fault.instruction?.text ?? '') ||
    gatesOf(context).some(({ vector }) => vector === interrupt)
      ? ''
      : `give vector ${hex(interrupt)} an IDT gate, or keep interrupts off`;
  const severity = fault.meant || (!context.capture.stop && mayBeMeant(fault)) ? 'note' : 'error';
  return [
    {
      severity,
      subjects: ['run'],
      selector: null,
      message: `${verdict}${code} ${ending}`,
      fix: reading?.fix ?? fix,
      isUnexplained: true,
    },
  ];
}

export const crashRules: readonly Rule[] = [
  {
    id: 'selector-fault',
    layer: 'outcome',
    severity: 'error',
    summary: 'An exception names a selector, and no other rule can say more.',
    explanation:
      'This is as far as a saved log goes: it holds the error code and the registers, but neither the table nor the instruction.',
    check: selectorFault,
  },
  {
    id: 'other-crash',
    layer: 'outcome',
    severity: 'error',
    summary: 'The kernel crashed, and no rule names the cause.',
    explanation:
      'The first exception is reported with what is known. If ring 3 raised it, it is no page fault, and the kernel handled it and stopped, it is a note: test kernels end that way on purpose.',
    check: otherFault,
  },
];

export const loggedCrashRule: RuleText = {
  id: 'logged-crash',
  severity: 'error',
  summary: "A log shows a crash, and only part of the CPU's state.",
  explanation:
    "Bochs's log has the check that failed, VirtualBox's has the registers, and a QEMU log that was cut may have only the exception. `check` reads the table too, and names the bit.",
};
