// Finds a table among a binary's labels: by its name, or through the LGDT operand that points at it.

import { decode } from '../gdt/descriptor.ts';
import { InputError, quoted } from '../gdt/errors.ts';
import { hex, readNumber } from '../gdt/numbers.ts';
import { mislaidReadings } from '../gdt/operand.ts';
import { looksMeant } from '../gdt/slips.ts';
import { fromBytes, MAX_ENTRIES, type Misdirection, type Table, type TableOptions } from '../gdt/table.ts';
import type { Binary } from './binary.ts';
import { findSymbol, type Named } from './symbols.ts';

export interface Clues {
  /** The table's name, or its operand's. */
  readonly symbol?: string;
  /** The labels that LGDT instructions name. */
  readonly operands?: readonly Named[];
  /** Where a boot sector that was assembled for address 0 really runs. */
  readonly loadAddress?: bigint;
  /** Whether the code writes to this operand before it loads it. */
  readonly isPatched?: (operand: Named) => boolean;
}

interface Pointer {
  readonly operand: Named;
  readonly table: Named;
  readonly limit: number;
  readonly misdirection?: Misdirection;
}

const MOST = MAX_ENTRIES * 8;
const RUN_TIME = '`gdtlab check` boots the kernel and audits the table that it really loads';

export function staticTable(binary: Binary, clues: Clues, options: TableOptions): Table {
  const symbol = clues.symbol === undefined ? undefined : findSymbol(binary.symbols, clues.symbol);
  const likely = binary.symbols.filter(
    ({ name, size }) => size <= 16 && (binary.symbols.length < 200 || /gdt/i.test(name)),
  );
  const pointers = [
    ...(clues.operands ?? []).flatMap((operand) => follow(binary, operand, clues, true) ?? []),
    ...(symbol || !clues.operands?.length
      ? [...(symbol ? [symbol] : []), ...likely].flatMap((operand) => follow(binary, operand, clues, false) ?? [])
      : []),
  ];
  const matching = symbol
    ? pointers.filter(({ table, operand }) => table.address === symbol.address || operand.address === symbol.address)
    : pointers;
  const tables = [...new Set(matching.map(({ table }) => table.name))];
  if (!symbol && tables.length > 1)
    throw new InputError(`it has several tables (${tables.join(', ')}); choose one with --symbol`);
  const [pointer] = matching;
  const start = pointer?.table ?? symbol;
  if (!start) {
    const names = binary.symbols
      .filter(({ name }) => /gdt/i.test(name))
      .slice(0, 8)
      .map(({ name }) => name);
    throw new InputError(
      `no LGDT operand in it leads to a table. Name the table with --symbol${names.length > 0 ? ` (it has ${names.join(', ')})` : ''}; or, if it is built at run time, ${RUN_TIME}`,
    );
  }
  const bytes = binary.read(start.address, MOST + 8);
  const size = start.size || extentOf(binary, start, bytes, pointer);
  if (size > MOST) throw new InputError(`${quoted(start.name)} has ${size} bytes, and a GDT at most ${MOST}`);
  const table = bytes.subarray(0, size);
  if (!table.some(Boolean))
    throw new InputError(`${quoted(start.name)} is empty in the file, so it is filled at run time. ${RUN_TIME}`);
  const open = binary.unlinked.find(
    (address) => address >= start.address + 8n && address < start.address + BigInt(size),
  );
  if (open !== undefined)
    throw new InputError(
      `the linker has yet to fill in byte ${hex(open - start.address)} of ${quoted(start.name)}; give the linked executable`,
    );
  return {
    ...fromBytes(table, { ...options, limit: options.limit ?? pointer?.limit }),
    misdirection: pointer?.misdirection,
  };
}

/** The table that an operand leads to. Unless the operand is `loaded` by LGDT, it must look just right. */
function follow(
  binary: Binary,
  operand: Named,
  { loadAddress, isPatched }: Clues,
  loaded: boolean,
): Pointer | undefined {
  const bytes = binary.read(operand.address, 16);
  if (bytes.length < 4) return undefined;
  const limit = Number(readNumber(bytes, 0, 2));
  const holdsTable = (address: bigint): boolean => {
    const head = binary.read(address, 256);
    return Array.from({ length: 31 }, (_, index) => readNumber(head, 8 + index * 8, 8)).some(looksMeant);
  };
  const at = (base: bigint, strict = true): Named | undefined => {
    const labels = binary.symbols.filter(({ address }) => address === base);
    const label = labels.find(({ name }) => !name.includes('.')) ?? labels[0];
    return label && (!strict || holdsTable(base)) ? label : undefined;
  };
  const base = readNumber(bytes, 2, 4);
  const direct = at(readNumber(bytes, 2, 8), !loaded) ?? at(base, !loaded || base === 0n);
  const misdirected = (
    table: Named,
    cause: Misdirection['cause'],
    more: Partial<Pointer> = {},
    offset?: number,
  ): Pointer => ({
    operand,
    table,
    limit,
    misdirection: isPatched?.(operand)
      ? undefined
      : { cause, offset, loaded: base, actual: table.address + (loadAddress ?? 0n) },
    ...more,
  });
  if (!loaded)
    return direct &&
      limit >= 15 &&
      limit < binary.read(direct.address, MOST).length + 8 &&
      // Entry 0 often holds a stray limit or the operand itself, but it is never present.
      decode(readNumber(binary.read(direct.address, 8), 0, 8)).p === 0
      ? { operand, table: direct, limit }
      : undefined;
  if (direct) return loadAddress === undefined ? { operand, table: direct, limit } : misdirected(direct, 'missing-org');
  const moved = loadAddress === undefined ? undefined : at(base - loadAddress, false);
  if (moved) return { operand, table: moved, limit };
  for (const reading of mislaidReadings(bytes)) {
    const table = at(reading.base) ?? at(reading.base - (loadAddress ?? 0n));
    if (table) return misdirected(table, reading.cause, { limit: reading.limit }, reading.offset);
  }
  if (holdsTable(operand.address) && readNumber(bytes, 0, 8) === 0n && !isPatched?.(operand))
    return misdirected(operand, 'indirect', {
      limit: extentOf(binary, operand, binary.read(operand.address, MOST)) - 1,
    });
  // The base is filled in at run time, or is a physical address. The table usually stands right before its operand.
  const before = [limit + 1, limit].map((size) => at(operand.address - BigInt(size))).find(Boolean);
  if (!before) return undefined;
  const relocated = ((base - before.address) & 0xffn) === 0n && base !== 0n;
  return relocated || base === 0n ? { operand, table: before, limit } : misdirected(before, 'offset');
}

/** The size of a table whose label has none. Its limit is only a hint, as that may be the very mistake. */
function extentOf(binary: Binary, start: Named, bytes: Uint8Array, pointer?: Pointer): number {
  const after = binary.symbols
    .map(({ name, address }) => ({ name, offset: Number(address - start.address) }))
    .filter(({ offset }) => offset > 0 && offset <= MOST);
  const operand = Number((pointer?.operand.address ?? 0n) - start.address);
  const ends = after
    .filter(
      ({ name }) =>
        /(^|[._])(end|pointer|ptr|gdtr|desc(riptor)?)$|End$/i.test(name) &&
        !/(null|code|data|tss|cs|ds)\d*[._]?desc/i.test(name),
    )
    .map(({ offset }) => offset);
  const bound = Math.min(
    bytes.length,
    MOST,
    operand >= 8 ? operand : MOST,
    ...ends.filter((offset) => offset >= 16 && (!pointer || offset >= pointer.limit)),
  );
  if (pointer && bound < Math.min(bytes.length, MOST) && bound <= pointer.limit + 1) return bound;
  let size = pointer ? Math.min(bound, pointer.limit + 1) & ~7 : 8;
  // What follows belongs to the table for as long as it looks like descriptors.
  for (let at = size, wide = false; at + 8 <= bound; at += 8) {
    const quad = readNumber(bytes, at, 8);
    const labelled = after.some(({ offset }) => offset === at);
    const system: boolean = (quad & 0x9d00_0000_0000n) === 0x8900_0000_0000n;
    if (
      looksMeant(quad) ||
      system ||
      (wide && quad >> 32n === 0n) ||
      (!pointer &&
        !labelled &&
        (quad !== 0n || at + 8 === bound) &&
        bound % 8 === 0 &&
        !after.some(({ offset }) => offset > at && offset < at + 8))
    )
      size = at + 8;
    else if (quad !== 0n) break;
    wide = system;
  }
  return Math.max(size, Math.min(8, bytes.length));
}
