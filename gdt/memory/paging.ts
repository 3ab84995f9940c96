// A CPU's view of memory, through its own page tables. Monitors do not tell whether a page is writable.

import { type PageAccess, pageOf, type Registers } from '../moment.ts';
import { isCanonical, readNumber } from '../numbers.ts';
import { CR0, CR4, EFER } from '../register-bits.ts';

const PAGE = 0x1000;
const FRAME = 0x000f_ffff_ffff_f000n;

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
    const page = this.pages.get(pageOf(address)) ?? this.machine.readPhysical(pageOf(address), PAGE);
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

  async translate(linear: bigint): Promise<Translation | undefined> {
    const { cr0, cr3, cr4, a20 } = this.registers;
    if (!(cr0 & CR0.PG)) return { physical: a20 ? linear : linear & ~0x10_0000n, writable: true };
    const five = (cr4 & CR4.LA57) !== 0n;
    if (this.long && !isCanonical(linear, five ? 57 : 48)) return undefined;
    const size = cr4 & CR4.PAE ? 8 : 4;
    const shifts = this.long
      ? [48n, 39n, 30n, 21n, 12n].slice(five ? 0 : 1)
      : size === 8
        ? [30n, 21n, 12n]
        : [22n, 12n];
    let table = size === 8 && !this.long ? cr3 & 0xffff_ffe0n : cr3 & FRAME;
    let writable = true;
    for (const shift of shifts) {
      const index = (linear >> shift) & (size === 8 ? 0x1ffn : 0x3ffn);
      const entry = readNumber(await this.physical.read(table + index * BigInt(size), size), 0, size);
      if (!(entry & 1n)) return undefined;
      table = entry & FRAME;
      // The four top entries of PAE paging have neither a write bit nor a size bit.
      if (shift === 30n && !this.long) continue;
      writable &&= (entry & 2n) !== 0n;
      if (shift === 12n || (entry & 0x80n && shift <= 30n && (size === 8 || cr4 & CR4.PSE))) {
        const within = (1n << shift) - 1n;
        return { physical: (table & ~within) | (linear & within), writable };
      }
    }
    return undefined;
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
