// An IDT, a TSS or a handler that is not at the address that the CPU was given.

import type { WrongAddress } from '../../capture/clues.ts';
import { gatesOf } from '../../capture/idt-gates.ts';
import { isGate } from '../../x86/descriptor.ts';
import { gateLayout, withFields, writeField } from '../../x86/descriptor-layout.ts';
import { hex, readNumber, toBytes } from '../../x86/numbers.ts';
import { FLAGS } from '../../x86/register-bits.ts';
import { indexOf } from '../../x86/selector.ts';
import { faultOf, suspects } from '../crash-suspects.ts';
import { entryPatch } from '../patch.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { RuleContext } from '../rule-context.ts';
import { gatePatch } from '../rules/gate-patches.ts';
import { misdirectionOf } from '../rules/table-operands.ts';
import { ringThree } from '../rules/tss-stacks.ts';
import { isIdt } from '../search/find-operand.ts';
import { cause } from './cause.ts';

const relations: Record<WrongAddress['how'], [problem: string, fix: string]> = {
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

const named = ({ meant }: WrongAddress): string => `${hex(meant.address)}${meant.symbol ? ` (${meant.symbol})` : ''}`;

function misplacedIdt(context: RuleContext): Draft[] {
  const { live } = context;
  const found = live && !isIdt(toBytes(live.idt ?? [])) && misdirectionOf(context, 'lidt');
  if (!found) return [];
  const isCause = suspects(context).includes('idt');
  return [
    {
      ...found,
      severity: isCause || live.registers.flags & FLAGS.IF ? 'error' : 'warning',
      subjects:
        isCause && !context.uses.some(({ origin }) => origin === 'crash') ? ['idt', 'fault', 'ist'] : ['idt', 'ist'],
      selector: null,
    },
  ];
}

function misplacedTss(context: RuleContext): Draft[] {
  const { misplacedTss: found, registers } = context.live ?? {};
  const selector = registers?.segments.tr.selector ?? 0;
  const descriptor = context.cpu.gdt.slots[indexOf(selector)];
  if (!found || !descriptor || isGate(descriptor) || descriptor.base !== found.used) return [];
  const [low = 0n, high = 0n] = context.cpu.gdt.quads.slice(indexOf(selector));
  const before = descriptor.wide ? low | (high << 64n) : low;
  const after = withFields(before, { base: found.meant.address });
  const ring = ringThree(context);
  return [
    {
      severity: (ring && ring !== 'possible') || faultOf(context) ? 'error' : 'warning',
      subjects: [
        'tss',
        'ist',
        'io',
        entrySubject(selector),
        entrySubject(Number(readNumber(context.live?.tss ?? new Uint8Array(), 8, 2))),
      ],
      selector,
      message: `The TSS's descriptor has the base ${hex(found.used)}, where there is no stack pointer, and the TSS is at ${named(found)}. ${relations[found.how][0]}.`,
      fix: `give the descriptor the base ${hex(found.meant.address)}: ${relations[found.how][1]}`,
      fields: ['base'],
      patch: { ...entryPatch(context.base ?? 0n, selector, before, after), size: descriptor.wide ? 16 : 8 },
    },
  ];
}

function misplacedHandler(context: RuleContext): Draft[] {
  const { vector = 0, wrongAddress } = faultOf(context)?.clues?.handler ?? {};
  if (!faultOf(context)?.clues?.handler) return [];
  const offset = gatesOf(context).find((each) => each.vector === vector)?.gate.offset ?? 0n;
  const gate = `IDT gate ${hex(vector)}`;
  if (!wrongAddress)
    return cause(
      context,
      `${gate} leads to ${hex(offset)}, where there is no code.${offset >> 16n ? '' : ' The high word of its offset is 0.'}`,
      "put the handler's linear address in the gate's offset: bits 15:0 in the first word, and bits 31:16 in the fourth",
    );
  const [problem, fix] = relations[wrongAddress.how];
  return cause(
    context,
    `${gate} leads to ${hex(wrongAddress.used)}, and the handler is at ${named(wrongAddress)}. ${problem}.`,
    fix,
    {
      patch: gatePatch(context, vector, (before) => writeField(before, gateLayout.offset, wrongAddress.meant.address)),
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
