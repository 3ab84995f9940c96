// Arrays of plain numbers as a Binary, for which no compiler is needed.

import type { LiteralArray } from '../../tables/formats/arrays.ts';
import { type Binary, flatBinary, type Label } from '../locating/binary.ts';
import { withStatements } from './statements.ts';

export function literalBinary(arrays: readonly LiteralArray[], source: string): Binary {
  const labels: Label[] = [];
  let offset = 0;
  for (const { name, bytes } of arrays) {
    labels.push({ name: name ?? 'the array', address: BigInt(0x10_0000 + offset), offset, size: bytes.length });
    offset += bytes.length;
  }
  return withStatements(flatBinary(Buffer.concat(arrays.map(({ bytes }) => bytes)), labels), source);
}
