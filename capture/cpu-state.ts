// What a CPU shows at one moment, and the fault that it may be raising then.

import type { MisplacedTable } from '../tables/table.ts';
import type { ControlWrite, Instruction } from '../x86/instruction.ts';
import { isSameAddress } from '../x86/numbers.ts';
import type { PageAccess } from '../x86/paging.ts';
import { MSR } from '../x86/register-bits.ts';
import type { Msrs, Registers } from '../x86/registers.ts';
import { linearIp } from '../x86/registers.ts';
import type { Exception } from '../x86/vectors.ts';
import { isSameException } from '../x86/vectors.ts';
import type { Clues, WrongAddress } from './clues.ts';

/** What one CPU showed. A part that could not be read is absent. */
export interface CpuCapture {
  readonly index: number;
  readonly registers: Registers;
  /** The GDT through the guest's paging, up to the first byte that is not mapped. */
  readonly table?: readonly bigint[];
  readonly ldt?: readonly bigint[];
  readonly idt?: readonly bigint[];
  readonly tss?: Uint8Array;
  /** The other TSSs that the GDT names, by their selectors. */
  readonly otherTasks?: ReadonlyMap<number, Uint8Array>;
  /** What ring 0 may do with the pages that hold these structures and the TSS's stacks, by page address. */
  readonly pages?: ReadonlyMap<bigint, PageAccess>;
  readonly msrs?: Msrs;
  /** Where the GDT and the IDT are, if their registers point elsewhere. */
  readonly misdirection?: MisplacedTable;
  readonly misplacedIdt?: MisplacedTable;
  /** Where the TSS is, if TR points elsewhere. */
  readonly misplacedTss?: WrongAddress;
  /** Who made the table, if the kernel did not. */
  readonly borrowedFrom?: 'firmware' | 'loader';
  /** Whether the IDT is still the loader's. */
  readonly borrowedIdt?: boolean;
}

export interface Fault {
  /** The last three raise nothing: the CPU runs through zeros, QEMU lets an access through, or it sticks at a write that it refuses. */
  readonly end: 'triple-fault' | 'handler' | 'loop' | 'abort' | 'no-code' | 'unenforced' | 'stuck';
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
  /** Set where the run was on QEMU, and only Bochs raised this. */
  readonly engine?: 'bochs';
  /** The stub's step. */
  readonly step?: string;
  /** What the engine logged as the reason. */
  readonly engineSays?: string;
  /** Ring 3 raised it with no descriptor to blame, as test kernels do to end. The run counts as complete. */
  readonly meant?: boolean;
  readonly clues?: Clues;
}

/** Whether it struck in the delivery of a device's interrupt, which may come at any instruction. */
export const isFromDevice = ({ interrupt, instruction }: Fault): boolean =>
  interrupt !== undefined && !/^int/.test(instruction?.text ?? '');

/** What the instruction writes to CR0, CR4 or EFER. */
export function controlWriteOf({ instruction, registers: { general } }: Fault): ControlWrite | undefined {
  const [number, high, low] = [general.rcx, general.rdx, general.rax].map((value = 0n) => BigInt.asUintN(32, value));
  return instruction?.text === 'wrmsr' && number === BigInt(MSR.efer)
    ? { register: 'efer', value: ((high ?? 0n) << 32n) | (low ?? 0n) }
    : instruction?.control;
}

/** The one test of whether a second run has come to the same fault. A device interrupts anywhere. */
export function isSameFault(first: Fault, again: Fault): boolean {
  const isSamePlace = isFromDevice(first) || isSameAddress(linearIp(first.registers), linearIp(again.registers));
  return isSamePlace && isSameException(first.chain[0], again.chain[0]);
}
