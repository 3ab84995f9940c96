// The checks on a write to CR0, CR4 or EFER (Intel SDM volume 2 under MOV, and volume 3, "Initializing IA-32e Mode").

import type { ControlWrite } from '../instruction.ts';
import { CACHE, CR0, CR4, EFER } from '../register-bits.ts';
import type { Registers, SegmentCache } from '../registers.ts';
import { isNull } from '../selector.ts';

export type ControlProblem =
  | 'paging-without-protection'
  | 'write-through-with-cache'
  | 'long-without-pae'
  | 'long-from-64-bit-segment'
  | 'long-with-16-bit-tss'
  | 'paging-off-in-64-bit'
  | 'pae-off-in-long'
  | 'long-enable-while-paging'
  | 'paging-off-with-pcid'
  | 'pcid-outside-long'
  | 'levels-changed-in-long'
  | 'reserved-bit';

/** The bits that neither Intel nor AMD defines. A CPU also refuses those of an extension that it lacks. */
export const RESERVED_BITS: Readonly<Record<ControlWrite['register'], bigint>> = {
  cr0: 0xffff_ffff_0000_0000n,
  // No CPU has more than 52 bits of physical address. Bits 62:61 serve address masking, and bit 63 PCID.
  cr3: 0x1ff0_0000_0000_0000n,
  cr4: 0xffff_fffe_e400_8000n,
  efer: 0xffff_ffff_ffc9_0200n,
};

export type ControlState = Pick<Registers, 'cr0' | 'cr4' | 'efer' | 'mode'> & {
  readonly segments: Readonly<Record<'cs' | 'tr', Pick<SegmentCache, 'selector' | 'flags'>>>;
};

/** Why the write raises #GP(0), if it does. */
export function controlProblem(state: ControlState, { register, value }: ControlWrite): ControlProblem | undefined {
  const { cr0, cr4, efer, mode, segments } = state;
  if (value & RESERVED_BITS[register]) return 'reserved-bit';
  if (register === 'cr3') return undefined;
  if (register === 'efer') return cr0 & CR0.PG && (value ^ efer) & EFER.LME ? 'long-enable-while-paging' : undefined;
  if (register === 'cr4') {
    if (!(efer & EFER.LMA)) return value & CR4.PCIDE ? 'pcid-outside-long' : undefined;
    if (!(value & CR4.PAE)) return 'pae-off-in-long';
    return (value ^ cr4) & CR4.LA57 ? 'levels-changed-in-long' : undefined;
  }
  if (value & CR0.PG && !(value & CR0.PE)) return 'paging-without-protection';
  if (value & CR0.NW && !(value & CR0.CD)) return 'write-through-with-cache';
  if (!(value & CR0.PG))
    return mode === 'long' ? 'paging-off-in-64-bit' : cr4 & CR4.PCIDE ? 'paging-off-with-pcid' : undefined;
  if (cr0 & CR0.PG || !(efer & EFER.LME)) return undefined;
  if (!(cr4 & CR4.PAE)) return 'long-without-pae';
  if (segments.cs.flags & CACHE.L) return 'long-from-64-bit-segment';
  return isNull(segments.tr.selector) || segments.tr.flags & CACHE.WIDE_TSS ? undefined : 'long-with-16-bit-tss';
}
