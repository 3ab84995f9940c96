import { FieldError } from '../errors/errors.ts';

export function hex(value: number | bigint, digits = 1): string {
  return value < 0 ? `-${hex(-value, digits)}` : `0x${value.toString(16).padStart(digits, '0')}`;
}

export function quadHex(value: bigint): string {
  return hex(value, 16);
}

/** Reads a decimal or `0x` number as people type it, with `_` or a backtick between digits. */
export function parseNumber(text: string): bigint | undefined {
  const digits = text.trim().replace(/(?<=\w)[_`](?=\w)/g, '');
  return /^(0x[\da-f]+|0|[1-9]\d*)$/i.test(digits) ? BigInt(digits) : undefined;
}

/** Returns the value if it fits in `width` unsigned bits. Nothing is ever truncated. */
export function fitting(field: string, value: number | bigint, width: number, key = field): bigint {
  if (typeof value !== 'bigint' && !Number.isSafeInteger(value)) {
    throw new FieldError(key, `${field} ${String(value)} is not an exact integer; above 2^53, use a bigint`);
  }
  const exact = BigInt(value);
  if (exact < 0n || exact >> BigInt(width) !== 0n) {
    throw new FieldError(key, `${field} ${hex(exact)} does not fit in ${width} bits`);
  }
  return exact;
}

export function isCanonical(address: bigint, width = 48): boolean {
  return BigInt.asUintN(64, BigInt.asIntN(width, address)) === address;
}

/** A little-endian number. Bytes past the end read as zero. */
export function readNumber(bytes: Uint8Array, offset: number, size: number): bigint {
  let value = 0n;
  for (let index = size - 1; index >= 0; index--) value = (value << 8n) | BigInt(bytes[offset + index] ?? 0);
  return value;
}

export function writeNumber(bytes: Uint8Array, offset: number, size: number, value: bigint): void {
  for (let index = 0; index < size; index++) bytes[offset + index] = Number((value >> BigInt(8 * index)) & 0xffn);
}

/** The whole quadwords in `bytes`. */
export function toQuads(bytes: Uint8Array): bigint[] {
  const context = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  return range(bytes.length >> 3).map((index) => context.getBigUint64(index * 8, true));
}

export function toBytes(quads: readonly bigint[]): Uint8Array {
  const context = new DataView(new ArrayBuffer(quads.length * 8));
  for (const [index, quad] of quads.entries()) context.setBigUint64(index * 8, quad, true);
  return new Uint8Array(context.buffer);
}

export function range(length: number): number[] {
  // Array.from is several times slower.
  const numbers: number[] = [];
  for (let index = 0; index < length; index++) numbers.push(index);
  return numbers;
}

/** QEMU does not always wrap a 32-bit address. */
export const isSameAddress = (a: bigint, b: bigint): boolean => BigInt.asUintN(32, a - b) === 0n;
