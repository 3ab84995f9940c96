import type { Mode } from './descriptor.ts';
import { fitting, readNumber, writeNumber } from './numbers.ts';

/** The GDTR or the IDTR. */
export interface TableRegister {
  readonly base: bigint;
  readonly limit: number;
}

export const addressBytes = (mode: Mode): 4 | 8 => (mode === 'long' ? 8 : 4);

/** The operand of LGDT: 6 bytes, or 10 in 64-bit code. */
export function encodeGdtr({ base, limit }: TableRegister, mode: Mode): Uint8Array {
  const size = addressBytes(mode);
  const bytes = new Uint8Array(2 + size);
  writeNumber(bytes, 0, 2, fitting('GDTR limit', limit, 16));
  writeNumber(bytes, 2, size, fitting('GDTR base', base, size * 8));
  return bytes;
}

export function decodeGdtr(bytes: Uint8Array, mode: Mode): TableRegister {
  return { limit: Number(readNumber(bytes, 0, 2)), base: readNumber(bytes, 2, addressBytes(mode)) };
}

export const sameRegister = (a: TableRegister, b?: TableRegister): boolean => a.base === b?.base && a.limit === b.limit;
