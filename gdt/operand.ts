// The ways in which an LGDT operand goes wrong, and what was meant.

import type { TableRegister } from './gdtr.ts';
import { readNumber } from './numbers.ts';
import type { Misdirection } from './table.ts';

export interface Reading extends TableRegister, Pick<Misdirection, 'cause' | 'offset'> {}

/** The limit and base that these bytes hold if the structure is padded, or has its fields the wrong way round. */
export function mislaidReadings(operand: Uint8Array): Reading[] {
  const word = (offset: number): number => Number(readNumber(operand, offset, 2));
  return [8, 4].flatMap((size): Reading[] => [
    ...[8, 4].map((offset) => ({
      cause: 'padded' as const,
      offset,
      limit: word(0),
      base: readNumber(operand, offset, size),
    })),
    { cause: 'swapped', offset: 0, limit: word(size), base: readNumber(operand, 0, size) },
  ]);
}
