// An IDT, a TSS or a handler that is not at the address that the CPU was given.

import type { Misaddress } from '../../clues.ts';
import { isGate } from '../../descriptor.ts';
import { gateLayout, withFields, writeField } from '../../layout.ts';
import { isIdt } from '../../memory/operand-search.ts';
import { hex, readNumber, toBytes } from '../../numbers.ts';
import { entryPatch } from '../../patch.ts';
import { FLAGS } from '../../register-bits.ts';
import { indexOf } from '../../selector.ts';
import { faultOf, suspects } from '../crash-cause.ts';
import { gatePatch, gatesOf } from '../idt.ts';
import { misdirectionOf } from '../operand-rules.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { View } from '../scene.ts';
import { ringThree } from '../tss-stacks.ts';
import { cause } from './cause.ts';

const relations: Record<Misaddress['how'], [problem: string, fix: string]> = {
  cut: [
    'Its upper bits are lost',
    'write every part of the address, and check the width of each variable and shift on the way',
  ],
  halves: ['Its two low words are swapped', 'put bits 15:0 in the first word, and bits 31:16 in the last'],
  physical: ['That is its physical address, and the CPU needs the linear one', 'use its linear address'],
  virtual: [
    'That is its higher-half address, which is not mapped',
    'use the address that it has under the current paging',
  ],
  offset: [
    'That is its offset from the start of the code, without the load address',
    'add the load address, or give the code its origin',
  ],
  pointer: ['That is a pointer to it', 'use its own address'],
  other: ['The two differ', 'put its address there'],
};

const named = ({ meant }: Misaddress): string => `${hex(meant.address)}${meant.symbol ? ` (${meant.symbol})` : ''}`;

function misplacedIdt(view: View): Draft[] {
  const { live } = view;
  const found = live && !isIdt(toBytes(live.idt ?? [])) && misdirectionOf(view, 'lidt');
  if (!found) return [];
  const isCause = suspects(view).includes('idt');
  return [
    {
      ...found,
      severity: isCause || live.registers.flags & FLAGS.IF ? 'error' : 'warning',
      subjects:
        isCause && !view.uses.some(({ origin }) => origin === 'crash') ? ['idt', 'fault', 'ist'] : ['idt', 'ist'],
      selector: null,
    },
  ];
}

function misplacedTss(view: View): Draft[] {
  const { misplacedTss: found, registers } = view.live ?? {};
  const selector = registers?.segments.tr.selector ?? 0;
  const descriptor = view.cpu.gdt.slots[indexOf(selector)];
  if (!found || !descriptor || isGate(descriptor) || descriptor.base !== found.used) return [];
  const [low = 0n, high = 0n] = view.cpu.gdt.quads.slice(indexOf(selector));
  const before = descriptor.wide ? low | (high << 64n) : low;
  const after = withFields(before, { base: found.meant.address });
  const ring = ringThree(view);
  return [
    {
      severity: (ring && ring !== 'possible') || faultOf(view) ? 'error' : 'warning',
      subjects: [
        'tss',
        'ist',
        'io',
        entrySubject(selector),
        entrySubject(Number(readNumber(view.live?.tss ?? new Uint8Array(), 8, 2))),
      ],
      selector,
      message: `The TSS's descriptor has the base ${hex(found.used)}, where there is no stack pointer, and the TSS is at ${named(found)}. ${relations[found.how][0]}.`,
      fix: `give the descriptor the base ${hex(found.meant.address)}: ${relations[found.how][1]}`,
      fields: ['base'],
      patch: { ...entryPatch(view.base ?? 0n, selector, before, after), size: descriptor.wide ? 16 : 8 },
    },
  ];
}

function misplacedHandler(view: View): Draft[] {
  const { vector = 0, misaddress } = faultOf(view)?.clues?.handler ?? {};
  if (!faultOf(view)?.clues?.handler) return [];
  const offset = gatesOf(view).find((each) => each.vector === vector)?.gate.offset ?? 0n;
  const gate = `IDT gate ${hex(vector)}`;
  if (!misaddress)
    return cause(
      view,
      `${gate} leads to ${hex(offset)}, where there is no code.${offset >> 16n ? '' : ' The high word of its offset is 0.'}`,
      "put the handler's linear address in the gate's offset: bits 15:0 in the first word, and bits 31:16 in the fourth",
    );
  const [problem, fix] = relations[misaddress.how];
  return cause(
    view,
    `${gate} leads to ${hex(misaddress.used)}, and the handler is at ${named(misaddress)}. ${problem}.`,
    fix,
    {
      patch: gatePatch(view, vector, (before) => writeField(before, gateLayout.offset, misaddress.meant.address)),
    },
  );
}

export const idtOperandRule: Rule = {
  id: 'lidt-operand',
  severity: 'error',
  summary: 'The LIDT operand does not point at the IDT.',
  explanation:
    'It is looked for as the operand of LGDT is. It is a warning while interrupts are off and nothing has needed a gate.',
  check: misplacedIdt,
};

export const tssAddressRule: Rule = {
  id: 'tss-address',
  severity: 'error',
  summary: "The TSS's descriptor does not point at the TSS.",
  explanation:
    'There is no stack pointer at its base, and there is one at a related address, or at a symbol with "tss" in its name.',
  check: misplacedTss,
};

export const handlerAddressRule: Rule = {
  id: 'handler-address',
  severity: 'error',
  summary: "A gate's offset is not its handler's address.",
  explanation: "The CPU came through the gate just before the crash, and it leads out of the kernel's code.",
  check: misplacedHandler,
};
