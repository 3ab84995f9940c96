// What a CPU shows at one moment, and the fault that it may be raising then.

import type { Clues, Misaddress } from './clues.ts';
import type { Access } from './cpu/access.ts';
import type { Operation } from './cpu/operation.ts';
import type { ProtectedMode } from './cpu/state.ts';
import { byteLimit, decode, type Mode, type Segment } from './descriptor.ts';
import type { TableRegister } from './gdtr.ts';
import { withFields } from './layout.ts';
import { CACHE, CR0, EFER } from './register-bits.ts';
import type { SegmentRegister, SelectorRegister } from './selector.ts';
import type { Misdirection } from './table.ts';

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

export type PageAccess = 'none' | 'read' | 'write';

export interface Msrs {
  readonly star: bigint;
  readonly sysenterCs: number;
  /** What SWAPGS would bring in. */
  readonly kernelGsBase?: bigint;
}

/** What one CPU showed. A part that could not be read is absent. */
export interface CpuCapture {
  readonly index: number;
  readonly registers: Registers;
  /** The GDT through the guest's paging, up to the first byte that is not mapped. */
  readonly table?: readonly bigint[];
  readonly ldt?: readonly bigint[];
  readonly idt?: readonly bigint[];
  readonly tss?: Uint8Array;
  /** What ring 0 may do with the pages that hold these structures and the TSS's stacks, by page address. */
  readonly pages?: ReadonlyMap<bigint, PageAccess>;
  readonly msrs?: Msrs;
  readonly misdirection?: Misdirection;
  /** Where the TSS is, if TR points elsewhere. */
  readonly misplacedTss?: Misaddress;
  /** Who made the table, if the kernel did not. */
  readonly borrowedFrom?: 'firmware' | 'loader';
  /** Whether the IDT is still the loader's. */
  readonly borrowedIdt?: boolean;
}

export interface Exception {
  readonly vector: number;
  readonly errorCode?: number;
  readonly cr2?: bigint;
}

export interface ControlWrite {
  readonly register: 'cr0' | 'cr4' | 'efer';
  readonly value: bigint;
}

export interface Instruction {
  readonly text: string;
  readonly length?: number;
  /** What it asks of the table, with the operands' values. */
  readonly operation?: Operation;
  readonly accesses?: readonly Access[];
  /** In lower case. */
  readonly mnemonic?: string;
  /** The extensions that it belongs to: "SSE2", "XSAVE". */
  readonly features?: readonly string[];
  /** For IRET and RETF: the size of a slot, and the stack from its linear address up. */
  readonly frame?: { readonly size: number; readonly address: bigint; readonly bytes: Uint8Array };
  /** For a write to a control register. */
  readonly control?: ControlWrite;
}

export interface Fault {
  /** 'no-code' and 'unenforced' raise nothing: the CPU runs through zeros, or QEMU lets an access through. */
  readonly end: 'triple-fault' | 'handler' | 'loop' | 'abort' | 'no-code' | 'unenforced';
  readonly cpu: number;
  /** The first exception, then those that its delivery raised. Empty if the engine keeps no log. */
  readonly chain: readonly Exception[];
  /** The interrupt whose delivery raised the first exception. */
  readonly interrupt?: number;
  /** The state at the faulting instruction. */
  readonly registers: Registers;
  /** The log holds no state for this fault, and `registers` are those of a reset. */
  readonly stateUnknown?: boolean;
  readonly instruction?: Instruction;
  readonly symbol?: string;
  /** The stub's step. */
  readonly step?: string;
  /** What the engine logged as the reason. */
  readonly engineSays?: string;
  /** Ring 3 raised it with no descriptor to blame, as test kernels do to end. The run counts as complete. */
  readonly meant?: boolean;
  readonly clues?: Clues;
}

/** The mode comes from the control registers: QEMU's "CS64" label only means L=1. */
export function cpuMode(cr0: bigint, efer: bigint, cs: SegmentCache): CpuMode {
  if (!(cr0 & CR0.PE)) return 'real';
  if (!(efer & EFER.LMA)) return 'protected';
  return cs.flags & CACHE.L ? 'long' : 'compatibility';
}

export const tableMode = ({ efer }: Registers): Mode => (efer & EFER.LMA ? 'long' : 'protected');
export const pageOf = (address: bigint): bigint => address & ~0xfffn;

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
