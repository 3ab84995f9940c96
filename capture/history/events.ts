// What happened in a run, as plain data.

import type { TableRegister } from '../../x86/gdtr.ts';
import type { CpuMode } from '../../x86/registers.ts';
import { linearIp } from '../../x86/registers.ts';
import type { SegmentRegister } from '../../x86/selector.ts';
import { vectors } from '../../x86/vectors.ts';
import type { Place, WrongAddress } from '../clues.ts';
import type { CpuCapture, Fault } from '../cpu-state.ts';
import type { Position } from '../position.ts';

/** The place is absent where only the effect was seen, some time later. */
interface Happening extends Partial<Place> {
  readonly cpu: number;
  /** How often it was seen. The event holds the first. */
  readonly count: number;
  /** When it was seen last. */
  readonly latest: Position;
  /** The CPU and its tables just after the instruction, or at the exception. */
  readonly state?: CpuCapture;
}

export interface TableLoad extends Happening {
  readonly kind: 'lgdt' | 'lidt';
  /** The operand's linear address. */
  readonly operand?: bigint;
  readonly register: TableRegister;
  /** As much as was mapped. */
  readonly table?: readonly bigint[];
  /** The CPU on the table that it had until then. */
  readonly retired?: CpuCapture;
}

export interface SelectorLoad extends Happening {
  readonly kind: 'ltr' | 'lldt';
  readonly selector: number;
  readonly register: TableRegister;
  /** The GDT for LTR, and the LDT for LLDT. */
  readonly table?: readonly bigint[];
}

/** By a far JMP or CALL, an IRET or a task gate. It loads TR and LDTR too. */
export interface TaskSwitch extends Happening {
  readonly kind: 'task-switch';
  readonly selector: number;
  readonly register: TableRegister;
}

export interface ModeChange extends Happening {
  readonly kind: 'mode';
  readonly from: CpuMode;
  readonly to: CpuMode;
  /** The instruction, if it is one of these without REX.W. */
  readonly narrow?: 'sysret' | 'sysexit';
}

export interface PagingChange extends Happening {
  readonly kind: 'paging';
  readonly on: boolean;
}

/** A new CS, in the same mode and ring. */
export interface FarTransfer extends Happening {
  readonly kind: 'far-transfer';
  readonly selector: number;
  readonly target: bigint;
}

export interface RingChange extends Happening {
  readonly kind: 'ring';
  readonly from: number;
  readonly to: number;
  /** The interrupt that did it. */
  readonly vector?: number;
  /** The data registers that are null afterwards, outside 64-bit code. */
  readonly nulls?: readonly SegmentRegister[];
}

export interface TableWrite extends Happening {
  readonly kind: 'table-write';
  /** With bit 2 set for the LDT. */
  readonly selector: number;
  /** The table's linear address. */
  readonly base: bigint;
  readonly before: bigint;
  readonly after: bigint;
}

/**
 * What became of an exception: the instruction was tried again, the kernel went on elsewhere, it never came back, or
 * the engine does not show which.
 */
export type ExceptionOutcome = 'mended' | 'carried-on' | 'stopped' | 'unknown';

export interface ExceptionEvent extends Happening {
  readonly kind: 'exception';
  readonly fault: Fault;
  /** The worst of all the times. */
  readonly fate: ExceptionOutcome;
  /** Whether the user has said that it is meant. */
  readonly allowed?: boolean;
  /** Set where only the second engine raised it. */
  readonly engine?: 'bochs';
}

/**
 * What raises nothing on QEMU: an access that its segment forbids, a write to a control register that hardware refuses, a store to the
 * higher half with paging off, or a run into memory that holds only zeros.
 */
export interface UnenforcedFault extends Happening {
  readonly kind: 'forbidden-access' | 'forbidden-write' | 'stray-store' | 'no-code';
  readonly fault: Fault;
  /** Where a stray store went, and where that data is. */
  readonly target?: WrongAddress;
  readonly allowed?: boolean;
}

/** All that a boot loader did before it handed over. It is not the kernel's, and is not judged. */
export interface LoaderRun extends Happening {
  readonly kind: 'loader';
  readonly events: number;
}

export type HistoryEvent =
  | LoaderRun
  | TableLoad
  | SelectorLoad
  | TaskSwitch
  | ModeChange
  | PagingChange
  | FarTransfer
  | RingChange
  | TableWrite
  | ExceptionEvent
  | UnenforcedFault;

export type EventOf<Kind extends HistoryEvent['kind']> = HistoryEvent & { readonly kind: Kind };

export function eventsOf<Kind extends HistoryEvent['kind']>(
  history: readonly HistoryEvent[] | undefined,
  ...kinds: Kind[]
): EventOf<Kind>[] {
  return (history ?? []).filter((event): event is EventOf<Kind> => kinds.includes(event.kind as Kind));
}

/** The one that was seen last. */
export function latestOf<Event extends HistoryEvent>(events: readonly Event[]): Event | undefined {
  return events.reduce<Event | undefined>((last, each) => (last && last.latest > each.latest ? last : each), undefined);
}

const RESET_IDIOM_BYTES = 32n;

/** The last resort for a reset: an LIDT with limit 0, and right after it a trap. */
export function isResetRequest({ registers, interrupt, chain }: Fault, history: readonly HistoryEvent[]): boolean {
  const { address, register } = latestOf(eventsOf(history, 'lidt')) ?? {};
  const distance = linearIp(registers) - (address ?? 0n);
  const isTrap = interrupt === vectors.breakpoint || chain[0]?.vector === vectors.breakpoint;
  return isTrap && address !== undefined && register?.limit === 0 && distance > 0n && distance <= RESET_IDIOM_BYTES;
}
