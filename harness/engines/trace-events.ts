// What an engine tells of a run while it goes on.

import type { LastRuns } from '../../capture/clues.ts';
import type { Fault } from '../../capture/cpu-state.ts';
import type { RingWindows } from '../../capture/history/segment-windows.ts';
import type { Position } from '../../capture/position.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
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
  /** A load of a data segment register. */
  | 'segment'
  /** The CPU is about to write to CR0, CR4 or an MSR. */
  | 'writing'
  /** An access that lies outside its segment's window. */
  | 'access'
  | 'zeros'
  /** The guest is about to print, and `holdOutput` is on. */
  | 'output'
  /** A probed loop has come round again. */
  | 'visit'
  /** A CPU keeps returning from handlers and runs no new code, so the exception log may be muted. */
  | 'flood'
  /** The log is on again. The CPU entered the handler at `next` from the block at `site`, and `operand` is an `UNLOGGED`. */
  | 'unmute'
  /** A block of code starts where the BIOS has its vector table. */
  | 'low'
  /** A store to the forbidden range. */
  | 'stray'
  /** A watched range has been written to. */
  | 'write'
  | 'mark';

/** What is known of an exception that came while the log was muted. As in plugin/log-muting.c. */
export const UNLOGGED = { none: 0n, justEntered: 1n, stillOpen: 2n, perhapsOpen: 3n } as const;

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
  /** Present in a replay, whose execution record sets the positions. */
  readonly position?: Position;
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
  /** As for an instruction. */
  readonly position?: Position;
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
  readonly isHandler?: boolean;
}

/** What one CPU has done so far. */
export interface CpuCounts {
  readonly blocks: number;
  readonly halts: number;
  /** How often in a row one instruction has faulted again as soon as its handler returned, if that still goes on. */
  readonly retries: number;
}

/** What a loop did in the rounds before its first 'visit'. */
export interface ProbedLoop {
  readonly blocks: number;
  /** How often it ran PAUSE, IN or RDTSC. */
  readonly polls: number;
  /** The physical addresses of the quadwords that it wrote. Absent if they are too many to keep. */
  readonly words?: readonly bigint[];
}

/** The part of an engine that holds a CPU when something happens. Each setter replaces what was set before. */
export interface TracePlugin {
  start(skipsFirmware: boolean): void;
  /** For an image that calls the BIOS, whose code QEMU translates before the recording starts. */
  watchFirmware(): void;
  watch(ranges: readonly Range[]): void;
  /** Makes the next store of every instruction a `StoreEvent` again. */
  forgetStores(): void;
  mark(marks: readonly Mark[]): void;
  /** By ring. With none, the segments are not watched. */
  confine(rings: readonly (RingWindows | undefined)[]): void;
  /** The first store to these linear addresses is reported. */
  forbid(from: bigint, to: bigint): void;
  /** Has a CPU held before it prints. */
  holdOutput(on: boolean): void;
  /** For a guest that a test drives: holds the CPU after so many bytes, so that it can be stopped at a text's last. 0 is never. */
  holdAfterOutput(bytes: number): void;
  /** Starts to follow the loop that this CPU is in, or stops that. Each 'visit' has the number that it gives as its operand. */
  probeLoop(cpu: number | undefined): bigint;
  readonly probedLoop: ProbedLoop;
  counts(cpu: number): CpuCounts;
  /** Whether code has used FS or GS, or has stored through CS. */
  readonly usedSegmentPrefix: boolean;
  /** Whether code below 1 MiB has used the address-size prefix, by which real mode reaches past 64 KiB. */
  readonly usedAddressPrefix: boolean;
  /** What the plugin itself could not watch. */
  readonly unchecked: readonly Unchecked[];
  /** As it is now, or as it was at the last mark. */
  lastRuns(cpu: number, atMark: boolean): LastRuns;
  /** How many blocks of new code have run. */
  readonly fresh: number;
  /** A test for the instructions that have run so far. It may say yes wrongly, but not no. */
  ran(): (address: bigint) => boolean;
}
