import { type Descriptor, isGate, type Mode } from '../x86/descriptor.ts';
import { cacheSegment, type Registers, type SegmentCache } from '../x86/registers.ts';
import { isNull, type SelectorRegister } from '../x86/selector.ts';
import { type Difference, diffDescriptors } from './diff.ts';

/**
 * Where a hidden cache differs from a descriptor. The accessed and busy bits are left out: QEMU leaves them clear in
 * CS and TR, and other engines set them. So are the flags of TR and LDTR, which hardware need not keep.
 */
export function diffCache(
  register: SelectorRegister,
  cache: SegmentCache,
  descriptor: Descriptor,
  mode: Mode,
): Difference[] {
  const cached = cacheSegment(cache, mode);
  if (isGate(descriptor) || isGate(cached))
    return diffDescriptors(register.toUpperCase(), cache.selector, descriptor, cached);
  const own = descriptor.s ? 1 : descriptor.kind === 'tss' ? 2 : 0;
  const type = (cached.type & ~own) | (descriptor.type & own);
  const { reserved, avl, l, db, dpl } = descriptor;
  const unkept = descriptor.s ? {} : { reserved, avl, l, db, dpl };
  return diffDescriptors(register.toUpperCase(), cache.selector, descriptor, { ...cached, type, ...unkept });
}

/** Whether the register was last loaded in real mode, so that its selector is a paragraph number. */
export function isRealModeLeftover({ selector, base, limit, flags }: SegmentCache): boolean {
  const paragraph = base === BigInt(selector) << 4n || (selector === 0xf000 && base === 0xffff_0000n);
  return paragraph && limit === 0xffff && (flags & 0x00e0_f000) === 0x9000;
}

/** Whether the register was loaded from a table. */
export function holdsDescriptor({ segments, mode }: Registers, register: SelectorRegister): boolean {
  return mode !== 'real' && !isNull(segments[register].selector) && !isRealModeLeftover(segments[register]);
}
