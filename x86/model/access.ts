// A read, write or fetch through a loaded segment (Intel SDM volume 3, "Limit Checking" and "Type Checking").

import { byteLimit, isExpandDown, isReadable, isWritable, type Segment } from '../descriptor.ts';
import { isCanonical } from '../numbers.ts';
import type { SegmentRegister } from '../selector.ts';
import { GP, SS } from '../vectors.ts';
import { type Cpu, type Outcome, refuseZero } from './state.ts';

export interface Access {
  readonly kind: 'read' | 'write' | 'fetch';
  readonly register: SegmentRegister;
  readonly offset: bigint;
  readonly size: number;
}

/** The valid offsets. Where `first` is above `last`, the segment is empty. */
export function extent(segment: Segment): { first: number; last: number } {
  if (!isExpandDown(segment)) return { first: 0, last: byteLimit(segment) };
  return { first: byteLimit(segment) + 1, last: segment.db ? 0xffff_ffff : 0xffff };
}

/** `segment` is the register's hidden cache, which a null selector leaves unusable. */
export function access(
  cpu: Pick<Cpu, 'mode' | 'addressWidth'>,
  selector: number,
  segment: Segment | undefined,
  { kind, register, offset, size }: Access,
): Outcome {
  const vector = register === 'ss' ? SS : GP;
  if (cpu.mode === 'long') {
    // 64-bit mode checks neither limit nor rights, and only FS and GS keep their base.
    const linear = BigInt.asUintN(64, offset + (register === 'fs' || register === 'gs' ? (segment?.base ?? 0n) : 0n));
    const end = BigInt.asUintN(64, linear + BigInt(size - 1));
    const canonical = isCanonical(linear, cpu.addressWidth) && isCanonical(end, cpu.addressWidth);
    return canonical ? { ok: true, linear } : refuseZero(vector, 'non-canonical', selector);
  }
  if (!segment) return refuseZero(vector, 'null-segment', selector);
  if (kind === 'write' && !isWritable(segment)) return refuseZero(vector, 'read-only', selector);
  if (kind === 'read' && !isReadable(segment)) return refuseZero(vector, 'execute-only', selector);
  const { first, last } = extent(segment);
  if (offset < first || Number(offset) + size - 1 > last) {
    return refuseZero(vector, kind === 'fetch' ? 'code-limit' : 'limit', selector);
  }
  return { ok: true, linear: BigInt.asUintN(32, segment.base + offset) };
}
