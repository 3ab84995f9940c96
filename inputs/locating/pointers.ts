// Follows an LGDT operand to its table, also where it misses.

import { isTextbook } from '../../tables/descriptor-heuristics.ts';
import { mislaidReadings } from '../../tables/mislaid-operands.ts';
import type { MisplacedTable } from '../../tables/table.ts';
import { decode } from '../../x86/descriptor.ts';
import { readNumber } from '../../x86/numbers.ts';
import type { Binary, Label } from './binary.ts';
import { extentOf, headOf, holdsDescriptors, looksLikeTable, MOST_BYTES } from './shapes.ts';

export interface Pointer {
  readonly operand: Label;
  readonly table: Label;
  readonly limit: number;
  readonly misdirection?: MisplacedTable;
}

/** Code is moved by whole pages, or at least by multiples of this. */
const STEP = 0x100n;

export class Pointers {
  private readonly byAddress = new Map<bigint, Label>();

  /** `tables` are the labels that look like one. */
  constructor(
    private readonly binary: Binary,
    private readonly tables: readonly Label[],
  ) {
    const rank = ({ name, size }: Label): number => Number(size > 0) * 2 + Number(!name.includes('.'));
    for (const label of binary.labels) {
      const other = this.byAddress.get(label.address);
      if (!other || rank(label) > rank(other)) this.byAddress.set(label.address, label);
    }
    for (const label of tables) this.byAddress.set(label.address, label);
  }

  /** For a label that no LGDT is known to name. It must look just right. */
  guess(operand: Label): Pointer | undefined {
    const { limit, bases } = this.fieldsOf(operand);
    const fits = (table?: Label): boolean =>
      table !== undefined && limit >= 15 && limit < this.binary.read(table, MOST_BYTES).length + 8;
    const direct = bases.map((base) => this.at(base)).find((table) => table && !decode(this.firstOf(table)).p);
    const moved = (): Label | undefined =>
      this.tables.find(
        (table) =>
          bases[0] !== 0n &&
          this.isMoved(table, bases[0], 0x1000n) &&
          [0, 1].includes(extentOf(this.binary, table, { operand, limit }) - limit),
      );
    const table = direct ?? this.withoutNull(operand, bases) ?? this.before(operand, limit, bases[0]) ?? moved();
    return table && fits(table) ? { operand, table, limit } : undefined;
  }

  /** For a label that LGDT names. */
  follow(operand: Label): Pointer | undefined {
    const { binary } = this;
    const { loadAddress } = binary;
    const { bytes, limit, bases } = this.fieldsOf(operand);
    if (bytes.length < 4) return undefined;
    const [base, wide] = bases;
    const plain = (table: Label): Pointer => ({ operand, table, limit });
    const misdirected = (table: Label, cause: MisplacedTable['cause'], offset?: number): Pointer => ({
      ...plain(table),
      misdirection: { cause, offset, loaded: base, actual: table.address + (loadAddress ?? 0n) },
    });
    const direct = this.withoutNull(operand, bases) ?? this.at(wide, wide === 0n) ?? this.at(base, base === 0n);
    if (direct) return loadAddress === undefined ? plain(direct) : misdirected(direct, 'missing-org');
    const loaded = loadAddress === undefined ? undefined : this.at(base - loadAddress, false);
    if (loaded) return plain(loaded);
    for (const reading of mislaidReadings(bytes)) {
      const table = this.at(reading.base) ?? this.at(reading.base - (loadAddress ?? 0n));
      if (table && reading.base !== 0n)
        return { ...misdirected(table, reading.cause, reading.offset), limit: reading.limit };
    }
    if (binary.code && holdsDescriptors(binary, operand) && readNumber(bytes, 0, 8) === 0n)
      return { ...misdirected(operand, 'indirect'), limit: extentOf(binary, operand) - 1 };
    // The base is filled in at run time, or is a physical address. The table usually stands right before its operand.
    const before = this.before(operand, limit);
    const moved = [before ?? [], this.tables].flat().find((table) => base !== 0n && this.isMoved(table, base, STEP));
    if (!before || moved) return moved && plain(moved);
    const isCopied = binary.code?.taken.includes(before.address) ?? true;
    return base === 0n || isCopied || !binary.isPlaced ? plain(before) : misdirected(before, 'offset');
  }

  private fieldsOf(operand: Label) {
    const bytes = this.binary.read(operand, 16);
    const bases = [readNumber(bytes, 2, 4), readNumber(bytes, 2, 8)] as const;
    return { bytes, limit: Number(readNumber(bytes, 0, 2)), bases };
  }

  private firstOf(table: Label): bigint {
    return headOf(this.binary, table)[0] ?? 0n;
  }

  private at(address: bigint, mustHold = true): Label | undefined {
    const label = this.byAddress.get(address);
    return label && (!mustHold || holdsDescriptors(this.binary, label)) ? label : undefined;
  }

  private isMoved(table: Label, base: bigint, step: bigint): boolean {
    return (base - table.address) % step === 0n;
  }

  private before(operand: Label, limit: number, base?: bigint): Label | undefined {
    const table = [limit + 1, limit].map((size) => this.at(operand.address - BigInt(size))).find(Boolean);
    const isSure = base === undefined || (table && looksLikeTable(headOf(this.binary, table), table.name));
    return isSure ? table : undefined;
  }

  /** The CPU never reads entry 0, so some tables leave it out, and give a base 8 bytes before their first descriptor. */
  private withoutNull(operand: Label, bases: readonly bigint[]): Label | undefined {
    const { loadAddress } = this.binary;
    const first = bases
      .filter((base) => base !== 0n && (!this.byAddress.has(base) || base === operand.address - 2n))
      .flatMap((base) => [base, base - (loadAddress ?? 0n)])
      .map(
        (base) => this.byAddress.get(BigInt.asUintN(64, base + 8n)) ?? this.byAddress.get((base + 8n) & 0xffff_ffffn),
      )
      .find((label) => label && isTextbook(this.firstOf(label)));
    if (!first) return undefined;
    const offset = first.offset === undefined ? undefined : first.offset - 8;
    return { name: first.name, address: first.address - 8n, offset, size: first.size && first.size + 8 };
  }
}
