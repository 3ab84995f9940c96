// The IDT, and the gate that an interrupt could not pass.

import { type GateProblem, gateAt, gateProblem, gateSize } from '../cpu/interrupt.ts';
import { exceptionName, kindPhrase } from '../describe.ts';
import type { Descriptor } from '../descriptor.ts';
import { hex } from '../numbers.ts';
import { FLAGS } from '../register-bits.ts';
import { isProtectionFault, SELECTOR_ERROR, vectors } from '../vectors.ts';
import { faultOf } from './crash-cause.ts';
import { hasNarrowGates, hasNoIdt } from './idt.ts';
import type { Draft, Rule } from './rule.ts';
import type { View } from './scene.ts';

const attributeByte = ({ p, dpl, s, type }: Descriptor): number => (p << 7) | (dpl << 5) | (s << 4) | type;

interface Refused {
  readonly vector: number;
  readonly problem: GateProblem;
  readonly gate?: Descriptor;
  readonly bySoftware: boolean;
}

/** The model's answer counts only where the CPU blamed that gate too. */
function refusedGate(view: View): Refused | undefined {
  const fault = faultOf(view);
  const [first] = fault?.chain ?? [];
  if (!fault || !first || hasNoIdt(fault.registers) || hasNarrowGates(view)) return undefined;
  if (!isProtectionFault(first.vector) || !((first.errorCode ?? 0) & SELECTOR_ERROR.idt)) return undefined;
  const vector = fault.interrupt ?? (first.errorCode ?? 0) >> 3;
  const bySoftware = /^int/.test(fault.instruction?.text ?? '');
  const gate = gateAt(view.live?.idt ?? [], view.mode, vector);
  const { idtr, cpl } = fault.registers;
  const problem = gateProblem(gate, idtr.limit, view.mode, vector, bySoftware ? cpl : 0);
  return problem && { vector, problem, gate, bySoftware };
}

const cause = (message: string, fix: string): Draft[] => [
  { severity: 'error', subjects: ['fault'], selector: null, message, fix },
];

function closedGate(view: View): Draft[] {
  const { vector = 0, problem, gate } = refusedGate(view) ?? {};
  if (problem !== 'dpl' || !gate) return [];
  const ring = view.live?.registers.cpl ?? 3;
  return cause(
    `IDT gate ${hex(vector)} has DPL ${gate.dpl} (attribute byte ${hex(attributeByte(gate))}), so INT from ring ${ring} may not use it.`,
    `give the gate DPL ${ring}: attribute byte ${hex(attributeByte({ ...gate, dpl: ring }))}`,
  );
}

function unusableGate(view: View): Draft[] {
  const { vector = 0, problem, gate, bySoftware } = refusedGate(view) ?? {};
  const name = `IDT gate ${hex(vector)}`;
  const otherwise = bySoftware ? '' : ', or keep that interrupt masked';
  if (problem === 'beyond-limit') {
    const size = gateSize(view.mode);
    return cause(
      `${name} ends at byte ${hex((vector + 1) * size - 1)}, beyond the IDTR limit ${hex(view.live?.registers.idtr.limit ?? 0)}.`,
      `set the limit to the IDT's size in bytes minus 1, which is ${hex(256 * size - 1)} for 256 gates${otherwise}`,
    );
  }
  if (!gate || (problem !== 'not-a-gate' && problem !== 'not-present')) return [];
  const byte = hex(attributeByte(gate), 2);
  if (gate.kind === 'null') return cause(`${name} is empty.`, `give vector ${hex(vector)} an IDT gate${otherwise}`);
  return problem === 'not-present'
    ? cause(
        `${name} is not present (P=0, attribute byte ${byte}).`,
        `give it a handler and set P: attribute byte ${hex(attributeByte({ ...gate, p: 1 }))}${otherwise}`,
      )
    : cause(
        `${name} has the attribute byte ${byte}, and so is ${kindPhrase(gate)}, not an interrupt or trap gate.`,
        'byte 5 of a gate is 0x8e for an interrupt gate, or 0xee where ring 3 may call it',
      );
}

function unmapped({ live, capture, partial }: View): Draft[] {
  if (!live || partial || hasNoIdt(live.registers) || live.idt || !live.pages) return [];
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

function misplacedInterrupt(view: View): Draft[] {
  const { interrupt = vectors.firstFree, chain = [], instruction, end } = faultOf(view) ?? {};
  const isPic = interrupt >= vectors.doubleFault && interrupt < vectors.doubleFault + 8;
  const bySoftware = /^int/.test(instruction?.text ?? '') && chain.length > 0;
  if (!isPic || bySoftware || !((view.live?.registers.flags ?? 0) & FLAGS.IF) || end === 'abort') return [];
  const irq = interrupt - vectors.doubleFault;
  const name = exceptionName(interrupt);
  return cause(
    `IRQ ${irq}${irq === 0 ? ', the timer,' : ''} arrived on vector ${interrupt}${name.startsWith('#') ? `, which belongs to ${name}` : ''}. That is where the BIOS leaves the PIC's interrupts: the PIC was not remapped.`,
    'before STI, remap the PIC to vector 0x20 or above and give those vectors gates, or mask its interrupts',
  );
}

export const idtRules: readonly Rule[] = [
  {
    id: 'idt-unmapped',
    severity: 'error',
    summary: 'The IDT is not mapped.',
    explanation:
      "The IDTR holds a linear address. It is a warning while interrupts are off and nothing has faulted, and the loader's IDT is then let be.",
    check: unmapped,
  },
  {
    id: 'irq-on-exception-vector',
    severity: 'error',
    summary: "A device's interrupt arrived on the vector of an exception.",
    explanation:
      'The BIOS has IRQ 0 to 7 on vectors 8 to 15. In protected mode the timer then looks like a double fault, with no error code.',
    check: misplacedInterrupt,
  },
  {
    id: 'gate-privilege',
    severity: 'error',
    summary: "INT names a gate whose DPL does not admit the caller's ring.",
    explanation: 'A system call gate needs DPL 3. Exceptions and the interrupts of devices pass whatever the DPL is.',
    check: closedGate,
  },
  {
    id: 'gate-unusable',
    severity: 'error',
    summary: 'An interrupt came for which the IDT has no usable gate.',
    explanation: 'The gate lies beyond the IDTR limit, is empty, is not present, or has a type that is no gate.',
    check: unusableGate,
  },
];
