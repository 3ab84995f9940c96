// The ways in which an LGDT operand goes wrong, and what was meant.

import type { TableRegister } from '../x86/gdtr.ts';
import { readNumber } from '../x86/numbers.ts';
import type { MisplacedTable } from './table.ts';

export interface OperandReading extends TableRegister, Pick<MisplacedTable, 'cause' | 'offset'> {}

/** The limit and base that these bytes hold if the structure is padded, or has its fields the wrong way round. */
export function mislaidReadings(operand: Uint8Array): OperandReading[] {
  const word = (offset: number): number => Number(readNumber(operand, offset, 2));
  const padded = (offset: number, size: number): OperandReading => ({
    cause: 'padded',
    offset,
    limit: word(0),
    base: readNumber(operand, offset, size),
  });
  const swapped = (size: number): OperandReading => ({
    cause: 'swapped',
    offset: 0,
    limit: word(size),
    base: readNumber(operand, 0, size),
  });
  return [padded(4, 4), swapped(8), swapped(4), padded(8, 8), padded(4, 8)];
}
