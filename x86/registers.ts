// A CPU's registers with their hidden caches, and the mode and the addresses that follow from them.

import { byteLimit, decode, type Mode, type Segment } from './descriptor.ts';
import { withFields } from './descriptor-layout.ts';
import type { TableRegister } from './gdtr.ts';
import type { ProtectedMode } from './model/state.ts';
import { CACHE, CR0, EFER } from './register-bits.ts';
import type { SegmentRegister, SelectorRegister } from './selector.ts';

export type CpuMode = 'real' | ProtectedMode;

/** A segment register with its hidden part. */
export interface SegmentCache {
  readonly selector: number;
  readonly base: bigint;
  /** In bytes. */
  readonly limit: number;
  /** The descriptor's high dword, masked with `CACHE_FLAGS`. */
  readonly flags: number;
}

export const CACHE_FLAGS = 0x00f0_ff00;

export interface Registers {
  readonly mode: CpuMode;
  readonly cpl: number;
  readonly halted: boolean;
  /** Whether the firmware has the CPU, in system management mode. */
  readonly smm: boolean;
  readonly a20: boolean;
  readonly ip: bigint;
  readonly flags: number;
  /** By their 64-bit names: `rax`, `rsp`, `r8`. */
  readonly general: Readonly<Record<string, bigint>>;
  readonly segments: Readonly<Record<SelectorRegister, SegmentCache>>;
  readonly gdtr: TableRegister;
  readonly idtr: TableRegister;
  readonly cr0: bigint;
  readonly cr2: bigint;
  readonly cr3: bigint;
  readonly cr4: bigint;
  readonly efer: bigint;
}

export interface Msrs {
  readonly star: bigint;
  readonly sysenterCs: number;
  /** What SWAPGS would bring in. */
  readonly kernelGsBase?: bigint;
  /** Where SYSCALL and SYSENTER lead, and the flags that SYSCALL clears. */
  readonly lstar?: bigint;
  readonly cstar?: bigint;
  readonly sfmask?: bigint;
  readonly sysenterEip?: bigint;
}

/** The mode comes from the control registers: QEMU's "CS64" label only means L=1. */
export function cpuMode(cr0: bigint, efer: bigint, cs: SegmentCache): CpuMode {
  if (!(cr0 & CR0.PE)) return 'real';
  if (!(efer & EFER.LMA)) return 'protected';
  return cs.flags & CACHE.L ? 'long' : 'compatibility';
}

export const tableMode = ({ efer }: Registers): Mode => (efer & EFER.LMA ? 'long' : 'protected');

/** The linear address of the next instruction. */
export function linearIp({ mode, ip, segments }: Registers): bigint {
  return mode === 'long' ? ip : BigInt.asUintN(32, segments.cs.base + ip);
}

export function codeBits({ mode, segments }: Registers): 16 | 32 | 64 {
  return mode === 'long' ? 64 : segments.cs.flags & CACHE.DB ? 32 : 16;
}

/** The same CPU at another linear address. */
export function movedTo(registers: Registers, address: bigint): Registers {
  const ip = registers.mode === 'long' ? address : BigInt.asUintN(32, address - registers.segments.cs.base);
  return { ...registers, ip };
}

/** The quadword that would load this cache. */
export function cacheQuad({ base, limit, flags }: SegmentCache): bigint {
  return withFields(BigInt(flags) << 32n, {
    base: base & 0xffff_ffffn,
    limit: flags & CACHE.G ? limit >>> 12 : limit,
  });
}

/** The cache as a descriptor. Unreal mode can leave a limit that G does not account for, so the limit decides G. */
export function cacheSegment(cache: SegmentCache, mode: Mode): Segment {
  const segment = { ...(decode(cacheQuad(cache), mode) as Segment), base: cache.base };
  return byteLimit(segment) === cache.limit ? segment : { ...segment, g: 0, limit: cache.limit };
}

/** The linear address of an offset in a segment. */
export function linearAt({ mode, segments }: Registers, register: SegmentRegister, offset: bigint): bigint {
  const isFlat = mode === 'long' && register !== 'fs' && register !== 'gs';
  return BigInt.asUintN(mode === 'long' ? 64 : 32, (isFlat ? 0n : segments[register].base) + offset);
}
