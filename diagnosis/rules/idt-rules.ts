// The IDT, and the gate that an interrupt could not pass.

import { gatesOf, hasNarrowGates } from '../../capture/idt-gates.ts';
import { irqOn } from '../../capture/interrupt-controllers.ts';
import { isIdt, reorder } from '../../tables/descriptor-heuristics.ts';
import { exceptionName, kindPhrase } from '../../x86/describe.ts';
import { type Descriptor, decode, type Gate, isCode, isGate } from '../../x86/descriptor.ts';
import { EMPTY } from '../../x86/descriptor-table.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import { type GateProblem, gateAt, gateProblem, gateSize } from '../../x86/model/interrupt.ts';
import { hex, quadHex, toBytes } from '../../x86/numbers.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import { type Exception, isProtectionFault, SELECTOR_ERROR, vectors } from '../../x86/vectors.ts';
import { cause, placeOf } from '../cause-parts/cause.ts';
import { faultOf } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { gatePatch } from './gate-patches.ts';
import { loadOf, operandPatch } from './table-operands.ts';

const attributeByte = ({ p, dpl, s, type }: Descriptor): number => (p << 7) | (dpl << 5) | (s << 4) | type;

interface Refused {
  readonly vector: number;
  readonly problem: GateProblem;
  readonly gate?: Descriptor;
  readonly bySoftware: boolean;
  /** Whether it is the gate of the first exception, which has a cause of its own. */
  readonly isOfException: boolean;
}

/** The model's answer counts only where the CPU blamed that gate too. */
function refusedGate(context: RuleContext): Refused | undefined {
  const fault = faultOf(context);
  const [first, second] = fault?.chain ?? [];
  if (!fault || !first || hasNoIdt(fault.registers) || hasNarrowGates(context)) return undefined;
  const namesGate = ({ vector, errorCode }: Exception): boolean =>
    isProtectionFault(vector) && ((errorCode ?? SELECTOR_ERROR.idt) & SELECTOR_ERROR.idt) !== 0;
  // An error code is lost where its exception turns into a double fault.
  const isOfException = fault.interrupt === undefined && !(namesGate(first) && first.errorCode !== undefined);
  if (isOfException ? !second || context.partial || !namesGate(second) : !namesGate(first)) return undefined;
  const vector = fault.interrupt ?? (isOfException ? first.vector : (first.errorCode ?? 0) >> 3);
  const bySoftware = !isOfException && /^int/.test(fault.instruction?.text ?? '');
  const gate = gateAt(context.live?.idt ?? [], context.mode, vector);
  const { idtr, cpl } = fault.registers;
  const problem = gateProblem(gate, idtr.limit, context.mode, vector, bySoftware ? cpl : 0);
  // A kernel need have no handler for an exception that it never means to raise.
  const isMerelyAbsent =
    isOfException &&
    (problem === 'beyond-limit'
      ? (idtr.limit + 1) % 8 === 0
      : !isGate(gate ?? EMPTY)
        ? gate?.kind === 'null'
        : !(gate as Gate).offset);
  return problem && !isMerelyAbsent ? { vector, problem, gate, bySoftware, isOfException } : undefined;
}

/** Fields of a gate that are declared in the wrong order, as the bytes that they move. */
const MISORDERS: readonly (readonly [what: string, order: readonly number[]])[] = [
  ['the attribute byte and the zero byte before it swapped', [0, 1, 2, 3, 5, 4, 6, 7]],
  ['the selector and the low word of the offset swapped', [2, 3, 0, 1, 4, 5, 6, 7]],
  ['the high word of the offset before the attribute byte', [0, 1, 2, 3, 6, 7, 4, 5]],
  ['its two dwords swapped', [4, 5, 6, 7, 0, 1, 2, 3]],
  ['its bytes in reverse order', [7, 6, 5, 4, 3, 2, 1, 0]],
];

function scrambledGate(context: RuleContext): Draft[] {
  const fault = faultOf(context);
  const vector =
    fault?.interrupt ??
    (fault && fault.chain.length > 1 && !context.uses.some(({ origin }) => origin === 'crash')
      ? refusedGate(context)?.vector
      : undefined);
  const quad = vector === undefined ? undefined : context.live?.idt?.[(vector * gateSize(context.mode)) / 8];
  const enters = (each: bigint): boolean => {
    const gate = decode(each);
    return (
      isIdt(toBytes([each])) &&
      isGate(gate) &&
      context.entries.some(({ selector, descriptor }) => selector === gate.target && isCode(descriptor))
    );
  };
  if (vector === undefined || !quad || hasNoIdt(fault?.registers as Registers) || enters(quad)) return [];
  const [what, order] = MISORDERS.find(([, each]) => enters(reorder(...each)(quad))) ?? [];
  if (!order) return [];
  const meant = reorder(...order)(quad);
  const fix = `lay a gate out as offset 15:0, selector, a zero byte, the attribute byte, offset 31:16: ${quadHex(meant)}`;
  return cause(context, `IDT gate ${hex(vector)} is ${quadHex(quad)}, which is a gate with ${what}.`, fix, {
    patch: gatePatch(context, vector, (before) => before ^ quad ^ meant),
  }).map((draft) => ({
    ...draft,
    subjects: [
      ...draft.subjects,
      ...context.uses
        .filter(({ origin, refusal }) => origin === 'gate' && refusal)
        .map(({ selector }) => entrySubject(selector)),
    ],
  }));
}

const withAttribute = (context: RuleContext, vector: number, byte: number): { patch?: Patch } => ({
  patch: gatePatch(context, vector, (before) => (before & ~(0xffn << 40n)) | (BigInt(byte) << 40n)),
});

function closedGate(context: RuleContext): Draft[] {
  const { vector = 0, problem, gate } = refusedGate(context) ?? {};
  // A program that could call an exception's handler could fake its error code.
  if (problem !== 'dpl' || !gate || vector < vectors.firstFree) return [];
  const ring = context.live?.registers.cpl ?? 3;
  return cause(
    context,
    `IDT gate ${hex(vector)} has DPL ${gate.dpl} (attribute byte ${hex(attributeByte(gate))}), so INT from ring ${ring} may not use it.`,
    `give the gate DPL ${ring}: attribute byte ${hex(attributeByte({ ...gate, dpl: ring }))}`,
    withAttribute(context, vector, attributeByte({ ...gate, dpl: ring })),
  );
}

function unusableGate(context: RuleContext): Draft[] {
  const refused = refusedGate(context);
  const drafts = refused ? unusableWords(context, refused) : [];
  return refused?.isOfException ? drafts.map((draft) => ({ ...draft, subjects: ['delivery', 'idt'] })) : drafts;
}

function unusableWords(context: RuleContext, { vector, problem, gate, bySoftware, isOfException }: Refused): Draft[] {
  const name = `IDT gate ${hex(vector)}`;
  const set = gatesOf(context).filter((each) => each.vector >= vectors.firstFree);
  const near = set.length <= 4 && set.find((each) => Math.abs(each.vector - vector) === vectors.firstFree);
  const shifted =
    (bySoftware || isOfException ? '' : irqText(context, vector)) ||
    (near ? ` Gate ${hex(near.vector)} is set, so the index may be off by the 32 exceptions.` : '');
  const otherwise = bySoftware || isOfException ? '' : ', or keep that interrupt masked';
  if (problem === 'beyond-limit') {
    const size = gateSize(context.mode);
    return cause(
      context,
      `${name} ends at byte ${hex((vector + 1) * size - 1)}, beyond the IDTR limit ${hex(context.live?.registers.idtr.limit ?? 0)}.${bySoftware || isOfException ? '' : irqText(context, vector)}`,
      `set the limit to the IDT's size in bytes minus 1, which is ${hex(256 * size - 1)} for 256 gates${otherwise}`,
      {
        patch: operandPatch(context, 'lidt', context.live?.registers.idtr.base ?? 0n, 256 * size - 1),
        at: placeOf(loadOf(context, 'lidt')),
      },
    );
  }
  if (!gate || (problem !== 'not-a-gate' && problem !== 'not-present')) return [];
  const byte = hex(attributeByte(gate), 2);
  if (gate.kind === 'null')
    return cause(
      context,
      `${name} is empty.${shifted}`,
      `give vector ${hex(vector)} an IDT gate${irqText(context, vector) && !bySoftware ? ', or give that PIC the base that your gates expect' : ''}${otherwise}`,
    );
  return problem === 'not-present'
    ? cause(
        context,
        `${name} is not present (P=0, attribute byte ${byte}).${shifted}`,
        `give it a handler and set P: attribute byte ${hex(attributeByte({ ...gate, p: 1 }))}${otherwise}`,
        gate.kind !== 'task-gate' && isGate(gate) && gate.offset
          ? withAttribute(context, vector, attributeByte({ ...gate, p: 1 }))
          : {},
      )
    : cause(
        context,
        `${name} has the attribute byte ${byte}, and so is ${kindPhrase(gate)}, not an interrupt or trap gate.`,
        'byte 5 of a gate is 0x8e for an interrupt gate, or 0xee where ring 3 may call it',
        withAttribute(context, vector, 0x8e | (gate.dpl << 5)),
      );
}

function unmapped({ live, capture, partial }: RuleContext): Draft[] {
  if (!live || partial || hasNoIdt(live.registers) || live.registers.idtr.limit < 7 || live.idt || !live.pages)
    return [];
  const { idtr, flags } = live.registers;
  const isNeeded = (flags & FLAGS.IF) !== 0 || capture.fault?.cpu === live.index;
  if (live.borrowedIdt && !(flags & FLAGS.IF)) return [];
  return [
    {
      severity: isNeeded ? 'error' : 'warning',
      subjects: ['idt'],
      selector: null,
      message: `The IDT at ${hex(idtr.base)} is not mapped, so any interrupt or exception ends in a triple fault.`,
      fix: 'run LIDT with a linear address that stays mapped',
    },
  ];
}

function misplacedInterrupt(context: RuleContext): Draft[] {
  const { interrupt = vectors.firstFree, chain = [], instruction, end } = faultOf(context) ?? {};
  const { irq = interrupt - vectors.doubleFault, base = vectors.doubleFault } =
    irqOn(context.capture.controllers, interrupt) ?? {};
  const isPic = interrupt < vectors.firstFree && interrupt >= base && interrupt < base + 8;
  const bySoftware = /^int/.test(instruction?.text ?? '') && chain.length > 0;
  if (!isPic || bySoftware || !((context.live?.registers.flags ?? 0) & FLAGS.IF) || end === 'abort') return [];
  const why =
    base === vectors.doubleFault
      ? "That is where the BIOS leaves the PIC's interrupts: the PIC was not remapped."
      : `Its PIC has been given the base ${hex(base)}.`;
  const name = exceptionName(interrupt);
  return cause(
    context,
    `IRQ ${irq}${irq === 0 ? ', the timer,' : ''} arrived on vector ${interrupt}${name.startsWith('#') ? `, which belongs to ${name}` : ''}. ${why}${hasNoIdt(context.live?.registers as Registers) ? ' Interrupts are on, and no IDT is loaded either.' : ''}`,
    hasNoIdt(context.live?.registers as Registers)
      ? 'keep interrupts off (CLI before setting CR0.PE) until an IDT is loaded and the PIC is remapped'
      : 'before STI, remap the PIC to vector 0x20 or above and give those vectors gates, or mask its interrupts',
  );
}

export const scrambledGateRule: Rule = {
  id: 'gate-scrambled',
  layer: 'table',
  basis: 'pattern',
  madeBy: 'gate',
  severity: 'error',
  summary: 'The fields of an IDT gate are in the wrong order.',
  explanation:
    "The gate that an interrupt needed is unusable, and undoing one common mix-up makes it a gate to the kernel's code.",
  check: scrambledGate,
};

export const idtRules: readonly Rule[] = [
  {
    id: 'idt-unmapped',
    isOfMissingStep: true,
    layer: 'table mapping',
    madeBy: 'gate',
    severity: 'error',
    summary: 'The IDT is not mapped.',
    explanation:
      "The IDTR holds a linear address. It is a warning while interrupts are off and nothing has faulted, and the loader's IDT is then let be.",
    check: unmapped,
  },
  {
    id: 'irq-on-exception-vector',
    layer: 'interrupt',
    severity: 'error',
    summary: "A device's interrupt arrived on the vector of an exception.",
    explanation:
      'The BIOS has IRQ 0 to 7 on vectors 8 to 15. In protected mode the timer then looks like a double fault, with no error code.',
    check: misplacedInterrupt,
  },
  {
    id: 'gate-privilege',
    layer: 'gate',
    madeBy: 'gate',
    severity: 'error',
    summary: "INT names a gate whose DPL does not admit the caller's ring.",
    explanation:
      'A system call gate needs DPL 3. Exceptions and the interrupts of devices pass whatever the DPL is. The gate of an exception is closed to ring 3 on purpose, and is left alone.',
    check: closedGate,
  },
  {
    id: 'gate-unusable',
    layer: 'gate',
    madeBy: 'gate',
    severity: 'error',
    summary: 'An interrupt came for which the IDT has no usable gate.',
    explanation: 'The gate lies beyond the IDTR limit, is empty, is not present, or has a type that is no gate.',
    check: unusableGate,
  },
];

/** Which line of the PICs has raised this vector, as a sentence. */
function irqText({ capture }: RuleContext, vector: number): string {
  const line = irqOn(capture.controllers, vector);
  return line
    ? ` That vector is IRQ ${line.irq}, as the ${line.irq < 8 ? 'first' : 'second'} PIC has the base ${hex(line.base)}.`
    : '';
}
