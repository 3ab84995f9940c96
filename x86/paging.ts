// A CPU's view of memory, through its own page tables. Monitors do not tell whether a page is writable.

import { isCanonical, readNumber } from './numbers.ts';
import { CR0, CR4, EFER, PAGE } from './register-bits.ts';
import type { Registers } from './registers.ts';

const PAGE_BYTES = 0x1000;
const LEVELS = ['page table', 'page directory', 'PDPT', 'PML4', 'PML5'];
/** Reserved in the top entries of PAE paging. So is the accessed bit, but QEMU sets it. */
const NO_RIGHTS = 0x1c6n;

export interface Translation {
  readonly physical: bigint;
  readonly writable: boolean;
}

/** Physical memory at one moment. Each page is read once. */
export class PhysicalMemory {
  private readonly pages = new Map<bigint, Promise<Uint8Array>>();

  constructor(private readonly machine: { readPhysical(address: bigint, length: number): Promise<Uint8Array> }) {}

  /** Up to the end of the page. */
  async read(address: bigint, length: number): Promise<Uint8Array> {
    const page = this.pages.get(pageOf(address)) ?? this.machine.readPhysical(pageOf(address), PAGE_BYTES);
    this.pages.set(pageOf(address), page);
    const offset = Number(address & 0xfffn);
    return (await page).subarray(offset, offset + length);
  }
}

export class LinearMemory {
  private readonly long: boolean;

  constructor(
    readonly physical: PhysicalMemory,
    private readonly registers: Registers,
  ) {
    this.long = (registers.efer & EFER.LMA) !== 0n;
  }

  wrap(linear: bigint): bigint {
    return BigInt.asUintN(this.long ? 64 : 32, linear);
  }

  async walk(linear: bigint): Promise<Walk> {
    const { cr0, cr3, cr4, efer, a20 } = this.registers;
    const entries: PageEntry[] = [];
    if (!(cr0 & CR0.PG)) return { linear, entries, physical: a20 ? linear : linear & ~0x10_0000n };
    const five = (cr4 & CR4.LA57) !== 0n;
    if (this.long && !isCanonical(linear, five ? 57 : 48)) return { linear, entries };
    const size = cr4 & CR4.PAE ? 8 : 4;
    const shifts = this.long
      ? [48n, 39n, 30n, 21n, 12n].slice(five ? 0 : 1)
      : size === 8
        ? [30n, 21n, 12n]
        : [22n, 12n];
    let table = size === 8 && !this.long ? cr3 & 0xffff_ffe0n : cr3 & PAGE.FRAME;
    for (const [depth, shift] of shifts.entries()) {
      const index = (linear >> shift) & (size === 8 ? 0x1ffn : 0x3ffn);
      const address = table + index * BigInt(size);
      const value = readNumber(await this.physical.read(address, size), 0, size);
      const hasRights = shift !== 30n || this.long;
      const isLarge = hasRights && shift > 12n && shift <= 30n && value & PAGE.LARGE && (size === 8 || cr4 & CR4.PSE);
      const within = (1n << shift) - 1n;
      const forbidden =
        (efer & EFER.NXE && hasRights ? 0n : PAGE.NX) |
        (hasRights ? 0n : NO_RIGHTS) |
        (shift > 30n ? PAGE.LARGE : 0n) |
        (isLarge ? within & ~0x1fffn & (size === 8 ? within : 0x20_0000n) : 0n);
      const level = LEVELS[shifts.length - 1 - depth] ?? '';
      entries.push({ level, index: Number(index), address, size, value, reserved: value & forbidden, hasRights });
      if (!(value & PAGE.P)) break;
      table = value & PAGE.FRAME;
      if (shift === 12n || isLarge) return { linear, entries, physical: (table & ~within) | (linear & within) };
    }
    return { linear, entries };
  }

  async translate(linear: bigint): Promise<Translation | undefined> {
    const { physical, entries } = await this.walk(linear);
    return physical === undefined
      ? undefined
      : { physical, writable: entries.every(({ value, hasRights }) => !hasRights || value & PAGE.W) };
  }

  /** What ring 0 may do. Without CR0.WP it may write anywhere. */
  async access(linear: bigint): Promise<PageAccess> {
    const page = await this.translate(linear);
    return page ? (page.writable || !(this.registers.cr0 & CR0.WP) ? 'write' : 'read') : 'none';
  }

  /** As many of the bytes as are mapped, from the first on. */
  async read(linear: bigint, length: number): Promise<Uint8Array> {
    const pieces: Uint8Array[] = [];
    for (let done = 0; done < length; ) {
      const page = await this.translate(this.wrap(linear + BigInt(done)));
      const piece = page && (await this.physical.read(page.physical, length - done));
      if (!piece?.length) break;
      pieces.push(piece);
      done += piece.length;
    }
    return Buffer.concat(pieces);
  }
}

export type PageAccess = 'none' | 'read' | 'write';
export const pageOf = (address: bigint): bigint => address & ~0xfffn;

export interface PageEntry {
  /** "PML4", "page directory". */
  readonly level: string;
  readonly index: number;
  /** Physical. */
  readonly address: bigint;
  readonly size: 4 | 8;
  readonly value: bigint;
  /** The bits that are set and must not be. */
  readonly reserved: bigint;
  /** Whether it has bits for rights. The four top entries of PAE paging have none. */
  readonly hasRights: boolean;
}

/** The entries that translate an address, from the top, as far as they are present. */
export interface Walk {
  readonly linear: bigint;
  readonly entries: readonly PageEntry[];
  /** Absent if it is not mapped. */
  readonly physical?: bigint;
}
