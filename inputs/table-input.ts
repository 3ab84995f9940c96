// A table as the library's functions take it, made ready to judge or to boot.

import { types } from 'node:util';
import { modelOf } from '../capture/loaded-tables.ts';
import { InputError, inFile } from '../errors/errors.ts';
import { type Roles, resolveRoles } from '../tables/roles.ts';
import { configure, fromBytes, fromQuads, type Table } from '../tables/table.ts';
import { descriptorTable, entriesOf } from '../x86/descriptor-table.ts';
import type { Cpu } from '../x86/model/state.ts';
import { type ReadOptions, readTable } from './table-file.ts';

/** A table, its quadwords, its bytes, or the path of a table file. */
export type TableInput = Table | readonly bigint[] | BigUint64Array | Uint8Array | ArrayBuffer | string;

export interface ResolveOptions extends ReadOptions {
  /** What reports call it. By default the path. */
  readonly name?: string;
}

export interface ResolvedTable {
  readonly name: string;
  readonly table: Table;
  readonly roles: Roles;
  readonly cpu: Cpu;
}

export async function tableOf(input: TableInput, options: ReadOptions): Promise<Table> {
  return typeof input === 'string' ? readTable(input, options) : tableInMemory(input, options);
}

/** For a use that takes the bytes as they are. */
export async function exactTableOf(input: TableInput, options: ReadOptions): Promise<Table> {
  const table = await tableOf(input, options);
  const { isApproximate, isPartial } = table.reading ?? {};
  if (isApproximate || isPartial)
    throw new InputError(
      `${typeof input === 'string' ? input : 'table'}: it does not hold all of the table's bytes. Dump the table's memory, as with \`x /8gx\` or \`dq\``,
    );
  return table;
}

export function tableInMemory(input: Exclude<TableInput, string>, options: ReadOptions): Table {
  if (Array.isArray(input)) return fromQuads(input, options);
  if (types.isBigUint64Array(input)) return fromQuads([...input], options);
  if (types.isUint8Array(input) || types.isArrayBuffer(input)) return fromBytes(new Uint8Array(input), options);
  if (!(input as Table | undefined)?.quads)
    throw new InputError('expected a table, its quadwords, its bytes or a path');
  return configure(input as Table, options);
}

export async function resolveTable(input: TableInput, options: ResolveOptions): Promise<ResolvedTable> {
  const table = await tableOf(input, options);
  const name = options.name ?? (typeof input === 'string' ? input : 'table');
  try {
    const roles = resolveRoles(table, entriesOf(descriptorTable(table.quads, table.mode)));
    return { name, table, roles, cpu: modelOf(table, roles) };
  } catch (error) {
    throw typeof input === 'string' ? inFile(name, error) : error;
  }
}
