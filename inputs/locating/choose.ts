// Chooses the table among a binary's labels: by its name, through an LGDT operand, or by its looks.

import { InputError, quoted } from '../../errors/errors.ts';
import { demangle } from '../../host/demangler.ts';
import { fromBytes, type Table, type TableOptions } from '../../tables/table.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { decode, isCode } from '../../x86/descriptor.ts';
import { hex, toQuads } from '../../x86/numbers.ts';
import { findSymbol } from '../symbols/lookup.ts';
import type { Binary, Label, Store } from './binary.ts';
import { type Pointer, Pointers } from './pointers.ts';
import { extentOf, hasTableName, headOf, isMachineCode, looksLikeTable, MOST_BYTES, startsTable } from './shapes.ts';

export const RUN_IT =
  'To judge the table that the kernel really loads, use `gdtlab check KERNEL`, or put `gdtlab run --` before the command that starts QEMU';

/** The file holds no table that can be judged. */
export class NoTable extends InputError {}
/** It holds one that its code has yet to build. */
export class BuiltAtRunTime extends NoTable {}
/** It holds more than one, and nothing says which is meant. */
export class SeveralTables extends InputError {}

/** Past so many labels, only those with a telling name are looked at. */
const FEW = 400;
const [ACCESS_BYTE, DPL] = [0xffn << 40n, 3n << 45n];
/** With neither a base nor a limit, it waits for code to fill them in. */
const BLANK_TSS = 0x89n << 40n;

type Found = Pick<Pointer, 'table'> & Partial<Pointer>;

export async function chooseTable(binary: Binary, options: TableOptions & { symbol?: string }): Promise<Table> {
  const { labels, operands = [] } = binary;
  const symbol = options.symbol === undefined ? undefined : findSymbol(labels, options.symbol);
  const likely = labels.length < FEW ? labels : labels.filter(({ name }) => /gdt/i.test(name)).slice(0, 4 * FEW);
  const alike = lookalikes(binary, likely);
  const follower = new Pointers(binary, alike);
  const loaded = operands.flatMap((operand) => follower.follow(operand) ?? []);
  const guessed = [...(symbol ? [symbol] : []), ...likely.filter(({ size }) => size <= 16)]
    .filter(({ address }) => !loaded.some(({ operand }) => operand.address === address))
    .flatMap((operand) => follower.guess(operand) ?? []);
  const pointers = [...loaded, ...guessed];
  const named = likely.filter(
    ({ name, size }) => size >= 16 && /gdt|global/i.test(name) && hasTableName(shortName(name)),
  );
  const [filled, empty] = [true, false].map((state) => named.filter((label) => hasContents(binary, label) === state));
  const rest = [...alike, ...(filled ?? [])]
    .filter(({ address }) => !pointers.some((pointer) => covers(binary, pointer, address)))
    .map((table) => ({ table }));
  const all = distinct([...pointers, ...rest]);
  const isMeant = ({ table, operand }: Found): boolean =>
    [table, operand].some((label) => label?.address === symbol?.address || label?.name === symbol?.name);
  const best = symbol
    ? [pointers.find(isMeant) ?? { table: symbol }]
    : distinct(
        pointers.length > 0 ? pointers : rest.length > 0 ? rest : (empty ?? []).slice(0, 1).map((table) => ({ table })),
      );
  const names = (found: readonly Found[]): string =>
    found
      .map(({ table }) => shortName(table.name))
      .slice(0, 8)
      .join(', ');
  if (best.length > 1) throw new SeveralTables(`it has several tables (${names(best)}); choose one with --symbol`);
  const [chosen] = best;
  if (!chosen) throw noTable(labels);
  const others = [...all, ...(empty ?? []).map((table) => ({ table }))].filter(
    ({ table }) => !covers(binary, chosen, table.address),
  );
  const unchecked: Unchecked[] =
    others.length > 0 ? [{ what: names(others), why: 'it is another table in the file; name it with --symbol' }] : [];
  if (!chosen.operand && operands.length > 0 && !symbol)
    unchecked.push({ what: `the LGDT operand ${operands[0]?.name}`, why: 'in the file, it leads to no table' });
  return tableAt(binary, chosen, unchecked, options);
}

function shortName(name: string): string {
  return demangle(name).split('::').at(-1) ?? name;
}

const distinct = (found: readonly Found[]): Found[] =>
  found.filter(({ table }, index) => found.findIndex((other) => other.table.address === table.address) === index);

const hasContents = (binary: Binary, label: Label): boolean =>
  toQuads(binary.read(label, Math.min(label.size, MOST_BYTES))).some((quad) => quad & ACCESS_BYTE);

function sizeOf(binary: Binary, { table, operand, limit }: Found): number {
  return extentOf(binary, table, operand && limit !== undefined ? { operand, limit } : undefined);
}

/** Zeros before a table may have a label too, which is no other table. */
function covers(binary: Binary, found: Found, address: bigint): boolean {
  const offset = Number(address - found.table.address);
  if (offset >= 0) return offset < sizeOf(binary, found) || address === found.operand?.address;
  const before = -offset <= 256 ? binary.read(found.table, -offset, offset) : [];
  return before.length > 0 && !before.some(Boolean) && found.table.size === 0;
}

/** Of labels that lead to the same first descriptor, the one with a size, a table's name, or the nearest. */
function lookalikes(binary: Binary, labels: readonly Label[]): Label[] {
  const byFirst = new Map<bigint, Label>();
  const rank = ({ name, size }: Label): number =>
    Number(size > 0) * 4 + Number(hasTableName(name)) * 2 + Number(!name.includes('.'));
  for (const label of labels.toSorted((a, b) => Number(a.address - b.address))) {
    const head = headOf(binary, label);
    const lacksNull =
      hasTableName(label.name) &&
      !/code|data|cs|ds|tss|user|kernel/i.test(label.name) &&
      looksLikeTable([0n, ...head], label.name);
    if (!looksLikeTable(head, label.name) && !lacksNull) continue;
    const first =
      label.address +
      BigInt(8 * head.findIndex((quad, index) => quad !== 0n && (index > 0 || !looksLikeTable(head, label.name))));
    const other = byFirst.get(first);
    if (!other || rank(label) > rank(other) || (rank(label) === rank(other) && !hasTableName(other.name)))
      byFirst.set(first, label);
  }
  const tables: Label[] = [];
  for (const label of byFirst.values()) {
    const last = tables.at(-1);
    const isInside = last && label.address < last.address + BigInt(extentOf(binary, last));
    if (!isInside || (last.size === 0 && startsTable(binary, label))) tables.push(label);
  }
  return tables;
}

function noTable(labels: readonly Label[]): NoTable {
  const names = labels.filter(({ name }) => /gdt/i.test(name)).slice(0, 8);
  const has = names.length > 0 ? ` (it has ${names.map(({ name }) => shortName(name)).join(', ')})` : '';
  return new NoTable(
    `nothing in it looks like a table. If it has one, choose it with --symbol${has}. If not, the table is in another file or is built at run time. ${RUN_IT}`,
  );
}

async function tableAt(binary: Binary, found: Found, unchecked: Unchecked[], options: TableOptions): Promise<Table> {
  const { table: start, operand } = found;
  const name = quoted(shortName(start.name));
  // An LGDT operand may well point at code by mistake, which is a finding.
  if (binary.code?.routines.has(start.name) || (!operand && (await isMachineCode(binary.read(start, 64)))))
    throw new NoTable(
      `${name} is code and no table, so the table is built at run time or lies in another file. ${RUN_IT}`,
    );
  const size = sizeOf(binary, found);
  const bytes = binary.read(start, Math.min(size, MOST_BYTES));
  const stores = (await binary.storesInto?.(start.address, start.address + BigInt(size))) ?? [];
  const changes = stores.filter(({ address, isIndexed }) => isIndexed || address >= start.address + 8n);
  const quads = toQuads(bytes);
  const lacksCode = !quads.some((quad) => isCode(decode(quad)));
  if (!quads.some((quad) => quad & ACCESS_BYTE) || (changes.length > 0 && lacksCode)) {
    const by = changes[0] ? `, by ${changes[0].by}` : '';
    throw new BuiltAtRunTime(
      `${name} holds no ${changes[0] ? 'code segment' : 'descriptor'} in the file, so it is built at run time${by}. ${RUN_IT}`,
    );
  }
  if (size > MOST_BYTES) throw new InputError(`${name} has ${size} bytes, and a GDT at most ${MOST_BYTES}`);
  const open = binary.unlinked?.find(
    (address) => address >= start.address + 8n && address < start.address + BigInt(size),
  );
  if (open !== undefined)
    throw new InputError(
      `the linker has yet to fill in byte ${hex(open - start.address)} of ${name}. Give the linked executable: \`gdtlab explain KERNEL.elf --symbol ${shortName(start.name)}\``,
    );
  const fields = operand ? ((await binary.storesInto?.(operand.address, operand.address + 10n)) ?? []) : [];
  const hasLimit = !fields.some(({ address }) => address < (operand?.address ?? 0n) + 2n);
  const blanks = quads.flatMap((quad, index) => ((quad & ~DPL) === BLANK_TSS && index > 0 ? index * 8 : []));
  const changed = [...new Set([...selectorsOf(changes, start, size), ...blanks])].sort((a, b) => a - b);
  const table = fromBytes(bytes, { ...options, limit: options.limit ?? (hasLimit ? found.limit : undefined) });
  return {
    ...table,
    misdirection: fields.length > 0 ? undefined : found.misdirection,
    reading: {
      unchecked,
      changed: changed.length > 0 ? { by: changes[0]?.by, selectors: changed } : undefined,
      needsCode: binary.code?.entersCodeSegment,
    },
  };
}

function selectorsOf(changes: readonly Store[], start: Label, size: number): number[] {
  const all = Array.from({ length: size >> 3 }, (_, index) => index * 8).slice(1);
  return all.filter((selector) =>
    changes.some(({ address, isIndexed }) => {
      const first = Number(address - start.address) & ~7;
      return selector === first || (isIndexed && selector > first);
    }),
  );
}
