// Assembled or compiled bytes with their labels, wherever they came from.

import { readNumber, writeNumber } from '../gdt/numbers.ts';
import { type Elf, SECTION } from './elf.ts';
import type { Named } from './symbols.ts';

export interface Binary {
  readonly symbols: readonly Named[];
  /** Up to the end of the section. Nothing for memory that has no contents in the file. */
  readonly read: (address: bigint, length: number) => Uint8Array;
  /** The addresses of bytes that a linker has yet to fill in. */
  readonly unlinked: readonly bigint[];
}

/** The size of each absolute relocation, by type. */
const ABSOLUTE: Record<32 | 64, Record<number, number>> = { 32: { 1: 4, 20: 2 }, 64: { 1: 8, 10: 4, 11: 4, 12: 2 } };

/** In an object file, pointers are filled in with the sections' made-up addresses, so that an LGDT operand can be followed. */
export function elfBinary(elf: Elf): Binary {
  const patches = elf.sections.flatMap(({ type, offset, size, info }) => {
    const target = elf.sections[info];
    if (elf.kind !== 'object' || (type !== SECTION.rel && type !== SECTION.rela) || !target?.loaded) return [];
    const shape = type === SECTION.rela ? 'www' : 'ww';
    return elf
      .records(offset, Math.floor(size / ((shape.length * elf.bits) / 8)), shape, 'relocations')
      .map(([at = 0n, packed = 0n, addend = 0n]) => {
        const shift = elf.bits === 64 ? 32n : 8n;
        const width = ABSOLUTE[elf.bits][Number(packed & ((1n << shift) - 1n))] ?? 0;
        return {
          address: target.address + at,
          width,
          value: (elf.symbols[Number(packed >> shift)]?.address ?? 0n) + addend,
        };
      });
  });
  const read = (address: bigint, length: number): Uint8Array => {
    const bytes = Uint8Array.from(elf.contents(address, length));
    for (const patch of patches) {
      const at = Number(patch.address - address);
      if (at >= 0 && at + patch.width <= bytes.length)
        writeNumber(bytes, at, patch.width, readNumber(bytes, at, patch.width) + patch.value);
    }
    return bytes;
  };
  return { symbols: elf.labels, read, unlinked: patches.map(({ address }) => address) };
}
