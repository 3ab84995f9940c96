// What an engine tells of a run while it goes on.

import type { LastRuns } from '../../capture/clues.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import type { Registers } from '../../x86/registers.ts';

/** The kind of instruction that has just run, or else why the CPU is held. */
export type TraceReason =
  | 'lgdt'
  | 'lidt'
  | 'ltr'
  | 'lldt'
  /** A write to CR0. */
  | 'control'
  | 'far'
  /** IRET, SYSRET or SYSEXIT. */
  | 'return'
  /** SYSCALL or SYSENTER. */
  | 'call'
  /** The first store or string operation of an instruction in the suspect range. */
  | 'access'
  | 'zeros'
  /** The guest has written to the port that would end the emulator. */
  | 'exit'
  /** A block of code starts where the BIOS has its vector table. */
  | 'low'
  /** A store to the forbidden range. */
  | 'stray'
  /** A watched range has been written to. */
  | 'write'
  | 'mark';

export interface InstructionEvent {
  readonly kind: 'step';
  readonly cause: TraceReason;
  readonly cpu: number;
  /** The instruction. For a mark, zeros or low code, the start of the code that ran before. */
  readonly site: bigint;
  /** Where the CPU goes on. If the instruction faulted, that is a handler. */
  readonly next: bigint;
  /** The linear address of a memory operand. */
  readonly operand?: bigint;
  /** Present if the CPU is held until the listener has done, so that memory can be read. */
  readonly registers?: Registers;
  /** What came between the instruction and the next one. */
  readonly deliveries?: readonly Delivery[];
}

/** A store to a watched range. */
export interface StoreEvent {
  readonly kind: 'store';
  readonly cpu: number;
  readonly site: bigint;
  readonly physical: bigint;
  readonly size: number;
}

/** An exception, or with an empty chain an interrupt. */
export interface Delivery {
  readonly kind: 'delivery';
  /** The interrupted instruction and its ring. Absent in real mode. */
  readonly address?: bigint;
  readonly cpl: number;
  readonly bySoftware: boolean;
  readonly isException: boolean;
  readonly vector: number;
  /** Absent where the engine does not say whose it is. */
  readonly cpu?: number;
  /** Costs time, which is spared for most interrupts. */
  readonly fault: () => Fault | undefined;
  /** Memory as it is at the exception, for as long as the listener works. */
  readonly machine?: { readPhysical(address: bigint, length: number): Promise<Uint8Array> };
}

export type TraceEvent = InstructionEvent | StoreEvent | Delivery;
export type Listener = (traceEvent: TraceEvent) => Promise<void> | void;

/** Memory within one page. */
export interface Range {
  readonly linear: bigint;
  readonly physical: bigint;
  readonly length: number;
  /** Writes to gates are reported late, and without their instruction. */
  readonly gates: boolean;
}

export interface Mark {
  readonly address: bigint;
  /** How often the CPU is held there, before only every 2^n-th time is. */
  readonly stops: number;
}

/** The part of an engine that holds a CPU when something happens. Each setter replaces what was set before. */
export interface TracePlugin {
  start(skipsFirmware: boolean): void;
  watch(ranges: readonly Range[]): void;
  /** Makes the next store of every instruction a `Store` again. */
  forgetStores(): void;
  mark(marks: readonly Mark[]): void;
  /** Code in this range of addresses runs with a segment that is null or small. */
  suspect(from: bigint, to: bigint): void;
  /** The first store to these linear addresses is reported. */
  forbid(from: bigint, to: bigint): void;
  /** As it is now, or as it was at the last mark. */
  lastRuns(cpu: number, atMark: boolean): LastRuns;
  /** How many blocks of new code have run. */
  readonly fresh: number;
  /** A test for the instructions that have run so far. It may say yes wrongly, but not no. */
  ran(): (address: bigint) => boolean;
}
