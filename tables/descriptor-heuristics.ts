// What hand-packed descriptors look like, right and wrong.

import { decode, isCode, isGate } from '../x86/descriptor.ts';
import { readNumber, toBytes, toQuads } from '../x86/numbers.ts';

/** Present, flat code or data, as nearly every kernel has it. */
export function isTextbook(quad: bigint): boolean {
  const d = decode(quad);
  if (isGate(d) || !d.s || !d.p || d.base !== 0n || (d.l && d.db) || d.avl) return false;
  return d.g ? d.limit === 0xf_ffff : d.limit === 0xffff || d.limit === 0;
}

/** Whether somebody meant this as a descriptor, be it a broken one. */
export function looksMeant(quad: bigint): boolean {
  const d = decode(quad);
  if (isGate(d) || d.kind === 'null') return false;
  const flat = d.base === 0n && d.type + d.s + d.p > 0;
  const based = d.p === 1 && d.s === 1 && d.dpl === 0 && !d.avl && !d.l && (d.limit & 0xf) === 0xf;
  return flat || based || unscramble(quad) !== undefined;
}

/** Whether no kernel would have written this as a descriptor, right or wrong. */
export function looksLikeOtherData(quad: bigint): boolean {
  const d = decode(quad);
  if (d.kind === 'null' || looksMeant(quad)) return false;
  if (d.kind === 'reserved' || !d.p) return true;
  return isGate(d)
    ? d.kind !== 'call-gate' && d.kind !== 'task-gate'
    : d.l === 1 && (d.db === 1 || d.avl === 1 || !d.s);
}

export const reorder =
  (...order: number[]) =>
  (quad: bigint): bigint => {
    const bytes = toBytes([quad]);
    return readNumber(
      Uint8Array.from(order, (index) => bytes[index] ?? 0),
      0,
      8,
    );
  };

const NIBBLES = 0xffn << 48n;

/** Bit fields that are declared from the top bit down, where a compiler fills a byte from bit 0 up. */
const reversed =
  (byte: number, widths: readonly number[]) =>
  (quad: bigint): bigint => {
    let [rest, value] = [Number((quad >> BigInt(8 * byte)) & 0xffn), 0];
    for (const width of widths) [rest, value] = [rest >> width, (value << width) | (rest & ((1 << width) - 1))];
    return (quad & ~(0xffn << BigInt(8 * byte))) | (BigInt(value) << BigInt(8 * byte));
  };
const ACCESS_FIELDS = [
  [1, 2, 1, 4],
  [1, 2, 1, 1, 1, 1, 1],
].map((widths) => reversed(5, widths));
const FLAG_FIELDS = [
  reversed(6, [1, 1, 1, 1, 4]),
  reversed(6, [4, 4]),
  (quad: bigint) => reversed(6, [1, 1, 1, 1, 4])(reversed(6, [4, 4])(quad)),
];

const scrambles: readonly (readonly [what: string, undo: (quad: bigint) => bigint])[] = [
  ['its bytes in reverse order (big-endian)', reorder(7, 6, 5, 4, 3, 2, 1, 0)],
  ['its two dwords swapped', reorder(4, 5, 6, 7, 0, 1, 2, 3)],
  ['its four words in reverse order', reorder(6, 7, 4, 5, 2, 3, 0, 1)],
  ['the access byte and the flags byte swapped', reorder(0, 1, 2, 3, 4, 6, 5, 7)],
  ['the access byte in the place of base bits 23:16', reorder(0, 1, 2, 3, 5, 4, 6, 7)],
  ['the flags byte in the place of base bits 31:24', reorder(0, 1, 2, 3, 4, 5, 7, 6)],
  ['the low words of base and limit swapped', reorder(2, 3, 0, 1, 4, 5, 6, 7)],
  [
    'the flags nibble and the top nibble of the limit swapped',
    (quad) => (quad & ~NIBBLES) | ((quad >> 4n) & (0xfn << 48n)) | ((quad << 4n) & (0xfn << 52n)),
  ],
  ...FLAG_FIELDS.map((undo) => ['the bit fields of its flags in reverse order', undo] as const),
  ...ACCESS_FIELDS.flatMap((access) =>
    [(quad: bigint) => quad, ...FLAG_FIELDS].map(
      (flags) =>
        [
          'its bit fields in reverse order (a compiler fills a byte from bit 0)',
          (quad: bigint) => flags(access(quad)),
        ] as const,
    ),
  ),
];

/** The textbook descriptor that this quadword becomes when one common mix-up is undone. */
export function unscramble(quad: bigint): { what: string; corrected: bigint } | undefined {
  // Every textbook descriptor has at least four zero bytes, wherever they have gone.
  if (quad === 0n || toBytes([quad]).filter((byte) => byte === 0).length < 4 || isTextbook(quad)) return undefined;
  if (isTextbook(quad | (1n << 47n))) return undefined;
  // Firecracker's TSS is flat, and would read as a segment with its bit fields reversed.
  if (((quad >> 40n) & 0xfdn) === 0x89n) return undefined;
  for (const [what, undo] of scrambles) {
    const corrected = undo(quad);
    // With no flags and no limit, one stray byte would pass for a descriptor.
    if (isTextbook(corrected) && (corrected & ~(0xffn << 40n)) !== 0n) return { what, corrected };
  }
  return undefined;
}

/** Whether the bytes start with a null entry, and hold the usual code segment. */
export const isGdt = (bytes: Uint8Array): boolean =>
  readNumber(bytes, 0, 8) === 0n &&
  toQuads(bytes).slice(1, 4).some(isTextbook) &&
  toQuads(bytes).some((quad) => isTextbook(quad) && isCode(decode(quad)));
/** Whether one of the entries is plainly an interrupt or trap gate. */
export function isIdt(bytes: Uint8Array): boolean {
  return toQuads(bytes).some((quad) => {
    const gate = decode(quad);
    return (
      isGate(gate) &&
      gate.p === 1 &&
      (gate.kind === 'interrupt-gate' || gate.kind === 'trap-gate') &&
      gate.count < 8 &&
      gate.target > 0 &&
      gate.target < 0x100 &&
      gate.target % 8 === 0
    );
  });
}
