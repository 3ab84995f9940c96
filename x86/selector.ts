import { hex } from './numbers.ts';

export const rplOf = (selector: number): number => selector & 3;
export const indexOf = (selector: number): number => selector >> 3;
export const isLocal = (selector: number): boolean => (selector & 4) !== 0;
export const isNull = (selector: number): boolean => (selector & 0xfffc) === 0;
export const withRpl = (selector: number, rpl: number): number => (selector & 0xfffc) | rpl;
export const selectorHex = (selector: number): string => hex(selector, 2);

/** "entry 5", or "LDT entry 5". */
export function entryName(selector: number): string {
  return `${isLocal(selector) ? 'LDT ' : ''}entry ${indexOf(selector)}`;
}

export type DataRegister = 'ds' | 'es' | 'fs' | 'gs' | 'ss';
export type SegmentRegister = 'cs' | DataRegister;
export type SelectorRegister = SegmentRegister | 'tr' | 'ldtr';

export const dataRegisters: readonly DataRegister[] = ['ss', 'ds', 'es', 'fs', 'gs'];
export const segmentRegisters: readonly SegmentRegister[] = ['cs', ...dataRegisters];
export const selectorRegisters: readonly SelectorRegister[] = [...segmentRegisters, 'tr', 'ldtr'];
