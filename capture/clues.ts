// What memory and the user's files add to a crash. Each clue is present only where the evidence for it was found.

import type { PageEntry, Walk } from '../x86/paging.ts';

/** An instruction, by its linear address. */
export interface Place {
  readonly address: bigint;
  readonly symbol?: string;
  readonly file?: string;
  readonly line?: number;
  /** The text of that line. */
  readonly source?: string;
  /** @internal For `debug`: how often the instruction had run before it had a hand in the value. */
  readonly earlierRuns?: number;
}

/** The last run of some kinds of instruction on one CPU. A later one has a higher `order`. */
export type LastRuns = Readonly<
  Partial<
    Record<
      'return' | 'call' | 'swapgs' | 'earlierSwapgs' | 'fs' | 'gs' | 'cr3' | 'cr0',
      Place & { readonly order: number }
    >
  >
>;

/** An interrupt or an exception, with the state that the CPU pushed for it. */
export interface InterruptEntry {
  readonly vector: number;
  readonly hasErrorCode: boolean;
  readonly cpl: number;
  readonly ip: bigint;
  readonly cs: number;
  readonly sp: bigint;
}

/** A reading of the page tables under which an address that is not mapped would be. */
export type PagingMistake =
  | { readonly kind: 'control'; readonly missing: readonly ('PAE' | 'LME' | 'PSE')[] }
  | { readonly kind: 'needless-pae' }
  /** The entries of this level lie twice as far apart as the CPU reads them. */
  | { readonly kind: 'wide'; readonly entry: PageEntry }
  /** `entry` is absent for CR3. `meant` is the physical address of the table that it should name. */
  | {
      readonly kind: 'shifted-left' | 'shifted-right' | 'virtual' | 'unaligned' | 'absent';
      readonly entry?: PageEntry;
      readonly meant: Place;
    };

/** An address that is related to the right one. */
export interface WrongAddress {
  readonly how: 'cut' | 'halves' | 'physical' | 'virtual' | 'offset' | 'pointer' | 'other';
  readonly used: bigint;
  readonly meant: Place;
}

export interface Clues {
  /** Why the search for the others broke off, if it did. */
  readonly failure?: string;
  readonly lastRuns?: LastRuns;
  /** The latest, oldest first. */
  readonly interrupts?: readonly InterruptEntry[];
  /** How the CPU came to memory that holds no code: the start of the code before, and its branch, if it has one. */
  readonly arrival?: {
    readonly at: Place;
    readonly block: bigint;
    readonly text: string;
    readonly into: 'zeros' | 'vectors';
  };
  /** The slots at the stack pointer. */
  readonly stack?: readonly bigint[];
  /** Where the stack is, if that is ROM or no memory. */
  readonly stackOutside?: bigint;
  /** The address that is mapped, where a page fault was at the physical address of part of the kernel. */
  readonly alias?: Place;
  /** For the address of a page fault. */
  readonly walk?: Walk;
  readonly pagingMistake?: PagingMistake;
  /** Where the code that turned paging on is mapped, if that is not where it is. */
  readonly displaced?: Walk;
  /** Whether the faulting address lies in the kernel's own image. */
  readonly isInImage?: boolean;
  /** A higher-half address that the CPU went to with paging off, and where that code is. */
  readonly unpaged?: bigint;
  /** Code that makes sense at another width than it runs in. */
  readonly width?: {
    readonly at: Place;
    readonly runs: number;
    readonly assembled: number;
    readonly meant: string;
    readonly seen: string;
  };
  /** A far jump whose target was assembled for another load address. */
  readonly origin?: { readonly jump: Place; readonly target: bigint; readonly actual: bigint };
  /** Memory that does not hold what the disk image has for it. Sectors count from 0. */
  readonly loading?: {
    readonly kind: 'unread' | 'overrun';
    readonly what: 'code' | 'GDT' | 'IDT';
    readonly address: bigint;
    readonly sector: number;
    /** The last sector of the image that is in its place in memory, and the last that has any contents. */
    readonly lastRead?: number;
    readonly lastUsed?: number;
  };
  /** A base with which an access through FS or GS would have reached mapped memory. */
  readonly base?: { readonly from: 'swapped' | 'cut'; readonly value: bigint };
  /** The kernel's file has code at the instruction, and memory has other bytes. If the code lies unharmed at `loadedAt`, `walk` shows where its page leads. */
  readonly foreignCode?: { readonly at: Place; readonly walk?: Walk; readonly loadedAt?: bigint };
  /** What memory holds in the place of the GDT entry that the crash names, where that lies beyond the limit. */
  readonly beyondLimit?: bigint;
  /** The gate that led to no handler. */
  readonly handler?: { readonly vector: number; readonly wrongAddress?: WrongAddress };
}

export interface OriginLine extends Place {
  readonly role: 'stored' | 'computed' | 'passed' | 'declared' | 'used';
  /** The arrow: this line must change. */
  readonly blamed?: true;
}
