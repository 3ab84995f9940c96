// Whether the IDTR holds an IDT.

import type { Registers } from './registers.ts';

/** Whether the IDTR still holds the real-mode vector table, whose bytes are not gates. */
export function hasNoIdt({ idtr, mode }: Pick<Registers, 'idtr' | 'mode'>): boolean {
  return mode === 'real' || (idtr.base === 0n && (idtr.limit < 7 || idtr.limit === 0x3ff || idtr.limit === 0xffff));
}
