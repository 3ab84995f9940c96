import { InputError } from '../errors/errors.ts';
import { decode, isBusy, isCode, type Mode } from '../x86/descriptor.ts';
import { BUSY_BIT } from '../x86/descriptor-layout.ts';
import { descriptorTable, entriesOf } from '../x86/descriptor-table.ts';
import { addressBytes } from '../x86/gdtr.ts';
import { fitting, hex, toBytes, toQuads } from '../x86/numbers.ts';
import type { Unchecked } from './unchecked.ts';

export const MAX_ENTRIES = 8192;

export const roleNames = ['code', 'data', 'tss', 'ldt', 'userCode', 'userData'] as const;
export type Role = (typeof roleNames)[number];

/** For each role: a selector, an entry's name, or `'none'`. A role that is left out is inferred. */
export type RoleChoices = Readonly<Partial<Record<Role, number | string>>>;

/** An LGDT operand that misses its table, and where the table really is. */
export interface MisplacedTable {
  readonly cause:
    | 'padded'
    | 'swapped'
    | 'missing-org'
    | 'wrong-segment'
    | 'truncated'
    | 'word'
    | 'indirect'
    | 'physical'
    | 'offset'
    | 'pointer'
    | 'astray'
    | 'slot';
  /** The table's name and its limit, where they are known. */
  readonly symbol?: string;
  readonly limit?: number;
  /** The base that the CPU reads from the operand. */
  readonly loaded: bigint;
  readonly actual: bigint;
  /** Where in the operand the right base sits, if it is there. */
  readonly offset?: number;
}

/** What a table's file leaves open. */
export interface Reading {
  readonly unchecked: readonly Unchecked[];
  /** The entries that the file's code writes to, and the first code that does. A blank TSS descriptor counts too. */
  readonly changed?: { readonly by?: string; readonly selectors: readonly number[] };
  /** Whether the file's code jumps to a selector. */
  readonly needsCode?: boolean;
  /** Only some entries are known. The others stand as zeros. */
  readonly isPartial?: boolean;
  /** The form does not hold every bit, and usual values stand for the rest. */
  readonly isApproximate?: boolean;
}

export interface Table<Name extends string = string> {
  readonly mode: Mode;
  /** Entry 0 first. */
  readonly quads: readonly bigint[];
  /** Bytes after the last whole quadword, in a table of the wrong size. */
  readonly trailing: readonly number[];
  /** The GDTR's base. Without one, `boot` picks a free address. */
  readonly base?: bigint;
  /** The GDTR's limit. */
  readonly limit: number;
  /** Each named entry's selector, with the RPL that suits it. */
  readonly selectors: Readonly<Record<Name, number>>;
  readonly roles: RoleChoices;
  /** The bytes of a TSS or an LDT, by the selector of its descriptor. */
  readonly contents: Readonly<Record<number, Uint8Array>>;
  readonly misdirection?: MisplacedTable;
  /** @internal */
  readonly reading?: Reading;
}

export interface TableOptions extends RoleChoices {
  readonly mode?: Mode;
  readonly base?: bigint | number;
  readonly limit?: number;
  /** Clear the busy bit of every TSS, for a dump of a running system. */
  readonly clearBusy?: boolean;
}

/** A table from its quadwords, entry 0 first. Any value is accepted, so that broken tables can be tested. */
export function fromQuads(quads: readonly bigint[], options: TableOptions = {}): Table {
  if (quads.length === 0) throw new InputError('the table is empty');
  if (quads.length > MAX_ENTRIES) {
    throw new InputError(`the table has ${quads.length} entries, and a GDT holds at most ${MAX_ENTRIES}`);
  }
  const exact = quads.map((quad) => fitting('quadword', quad, 64));
  const mode = options.mode ?? inferMode(exact);
  const limit = exact.length * 8 - 1;
  return configure({ mode, quads: exact, trailing: [], limit, selectors: {}, roles: {}, contents: {} }, options);
}

export function fromBytes(bytes: Uint8Array, options: TableOptions = {}): Table {
  if (bytes.length < 8 || bytes.length > MAX_ENTRIES * 8) {
    throw new InputError(`a table takes 8 to 65536 bytes (${MAX_ENTRIES} entries), and this one has ${bytes.length}`);
  }
  const table = fromQuads(toQuads(bytes), { ...options, limit: options.limit ?? bytes.length - 1 });
  return { ...table, trailing: [...bytes.subarray(bytes.length & ~7)] };
}

export function tableBytes(table: Table): Uint8Array {
  const bytes = new Uint8Array(table.quads.length * 8 + table.trailing.length);
  bytes.set(toBytes(table.quads));
  bytes.set(table.trailing, table.quads.length * 8);
  return bytes;
}

/** The table with the caller's options laid over its own. */
export function configure<Name extends string>(table: Table<Name>, options: TableOptions): Table<Name> {
  const mode = options.mode ?? table.mode;
  if (mode !== 'protected' && mode !== 'long') throw new InputError(`mode is "protected" or "long", not "${mode}"`);
  const limit = Number(fitting('GDTR limit', options.limit ?? table.limit, 16, 'limit'));
  const given = options.base ?? table.base;
  const width = addressBytes(mode) * 8;
  const base = given === undefined ? undefined : fitting('GDTR base', given, width, 'base');
  if (base !== undefined && (base + BigInt(limit)) >> BigInt(width)) {
    throw new InputError(`GDTR base ${hex(base)} with limit ${hex(limit)} runs past the end of the address space`);
  }
  const roles: Partial<Record<Role, number | string>> = { ...table.roles };
  for (const role of roleNames) if (options[role] !== undefined) roles[role] = options[role];
  const quads = options.clearBusy ? clearBusy(table.quads, mode) : table.quads;
  return { ...table, mode, base, limit, roles, quads };
}

/** The name of the entry that a selector points to. */
export function namesOf(table: Table): Map<number, string> {
  return new Map(Object.entries(table.selectors).map(([name, selector]) => [selector & ~3, name]));
}

function inferMode(quads: readonly bigint[]): Mode {
  const is64 = (quad: bigint): boolean => {
    const descriptor = decode(quad);
    return isCode(descriptor) && descriptor.l === 1;
  };
  return quads.slice(1).some(is64) ? 'long' : 'protected';
}

function clearBusy(quads: readonly bigint[], mode: Mode): bigint[] {
  const cleared = [...quads];
  for (const { selector, quad, descriptor } of entriesOf(descriptorTable(quads, mode))) {
    if (isBusy(descriptor)) cleared[selector >> 3] = quad & ~BUSY_BIT;
  }
  return cleared;
}
