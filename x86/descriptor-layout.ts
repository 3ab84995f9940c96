/** A run of bits in a descriptor. No run crosses a dword. */
export interface Bits {
  readonly from: number;
  readonly width: number;
}

export type Layout = Readonly<Record<string, readonly Bits[]>>;

const bits = (from: number, width: number): Bits => ({ from, width });

const accessLayout = { type: [bits(40, 4)], s: [bits(44, 1)], dpl: [bits(45, 2)], p: [bits(47, 1)] };

/** Each field lists its runs from the least significant. Bits 64 and up exist in 16-byte descriptors only. */
export const segmentLayout = {
  base: [bits(16, 16), bits(32, 8), bits(56, 8), bits(64, 32)],
  limit: [bits(0, 16), bits(48, 4)],
  ...accessLayout,
  avl: [bits(52, 1)],
  l: [bits(53, 1)],
  db: [bits(54, 1)],
  g: [bits(55, 1)],
  reserved: [bits(96, 32)],
} satisfies Layout;

export const gateLayout = {
  offset: [bits(0, 16), bits(48, 16), bits(64, 32)],
  target: [bits(16, 16)],
  count: [bits(32, 8)],
  ...accessLayout,
  reserved: [bits(96, 32)],
} satisfies Layout;

export type Field = keyof typeof segmentLayout | keyof typeof gateLayout;

export const ACCESSED_BIT = 1n << 40n;
export const BUSY_BIT = 1n << 41n;

/** Splits a descriptor into the four dwords that `readField` takes. */
export function toDwords(low: bigint, high: bigint): readonly number[] {
  return [Number(low & 0xffff_ffffn), Number(low >> 32n), Number(high & 0xffff_ffffn), Number(high >> 32n)];
}

/** The low 32 bits of a field. */
export function readField(dwords: readonly number[], runs: readonly Bits[]): number {
  let value = 0;
  let shift = 0;
  for (const { from, width } of runs) {
    if (shift === 32) break;
    value |= (((dwords[from >> 5] ?? 0) << (32 - (from & 31) - width)) >>> (32 - width)) << shift;
    shift += width;
  }
  return value >>> 0;
}

/** A base or an offset, with the bits that a 16-byte descriptor adds. */
export function readAddress(dwords: readonly number[], runs: readonly Bits[]): bigint {
  return BigInt(readField(dwords, runs)) | (BigInt(readField(dwords, runs.slice(-1))) << 32n);
}

export function writeField(descriptor: bigint, runs: readonly Bits[], value: number | bigint): bigint {
  let rest = BigInt(value);
  let result = descriptor;
  for (const { from, width } of runs) {
    const mask = (1n << BigInt(width)) - 1n;
    result = (result & ~(mask << BigInt(from))) | ((rest & mask) << BigInt(from));
    rest >>= BigInt(width);
  }
  return result;
}

/** The same quadword with some segment fields replaced. */
export function withFields(quad: bigint, fields: Partial<Record<keyof typeof segmentLayout, number | bigint>>): bigint {
  const changes = Object.entries(fields) as [keyof typeof segmentLayout, number | bigint][];
  return changes.reduce((result, [name, value]) => writeField(result, segmentLayout[name], value), quad);
}
