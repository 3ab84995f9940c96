// A kernel that can never go on.

import type { HeldBack } from '../../capture/interrupt-controllers.ts';
import { capitalised } from '../../x86/describe.ts';
import { hex } from '../../x86/numbers.ts';
import type { Rule } from '../rule.ts';
import { aboutRun } from './run-rules.ts';

const interruptName = ({ controller }: HeldBack, number: number): string =>
  controller === 'local APIC' ? `vector ${hex(number)}` : `IRQ ${number}`;

const END_OF_INTERRUPT: Readonly<Record<HeldBack['controller'], string>> = {
  'first PIC': 'write 0x20 to port 0x20 before the handler returns or switches tasks',
  'second PIC':
    'for IRQ 8 to 15, write 0x20 to port 0xa0 and then to port 0x20 before the handler returns or switches tasks',
  'local APIC': "write 0 to the APIC's EOI register, at offset 0xb0, before the handler returns or switches tasks",
};

export const deadlockRules: readonly Rule[] = [
  {
    id: 'stuck',
    layer: 'outcome',
    severity: 'error',
    summary: 'Every CPU has interrupts off, and the first waits for memory that nothing can change.',
    explanation:
      'gdtlab steps each CPU round its loop. A loop that reads a port, a clock or a device is left alone, and so is one that a device may end by DMA.',
    check: ({ capture: { deadlock, cpus } }) => {
      if (deadlock?.kind !== 'spin') return [];
      const what = deadlock.name ? `\`${deadlock.name}\`` : `the memory at ${hex(deadlock.watched)}`;
      const who = cpus.length > 1 ? 'Every CPU has interrupts off, and CPU 0' : 'The CPU has interrupts off, and';
      const drafts = aboutRun('error', `${who} waits for ${what} to change. Nothing else can write it.`, '');
      return drafts.map((draft) => ({ ...draft, at: { address: deadlock.address } }));
    },
  },
  {
    id: 'interrupt-not-acknowledged',
    layer: 'outcome',
    severity: 'error',
    summary: 'The kernel waits, while an interrupt that it never acknowledged holds back the next.',
    explanation: 'A controller delivers nothing of the same or a lower priority until it has had its end-of-interrupt.',
    check: ({ capture: { deadlock } }) => {
      if (deadlock?.kind !== 'unacknowledged') return [];
      const { controller, inService, pending } = deadlock;
      const next = pending === inService ? 'the next one' : interruptName(deadlock, pending);
      const message = `${capitalised(interruptName(deadlock, inService))} is still in service on the ${controller}, and holds back ${next}, while the kernel waits.`;
      return aboutRun('error', message, END_OF_INTERRUPT[controller]);
    },
  },
];
