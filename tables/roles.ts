import { InputError, quoted } from '../errors/errors.ts';
import {
  bitsOf,
  byteLimit,
  type Descriptor,
  decode,
  isCode,
  isData,
  isWritable,
  type Mode,
} from '../x86/descriptor.ts';
import type { Entry } from '../x86/descriptor-table.ts';
import { fitting, parseNumber } from '../x86/numbers.ts';
import { isNull, rplOf } from '../x86/selector.ts';
import { type Role, roleNames, type Table } from './table.ts';

/** The selector that plays each role. An absent role has none. */
export type Roles = Readonly<Partial<Record<Role, number>>>;

export const roleTitles: Readonly<Record<Role, string>> = {
  code: 'kernel code',
  data: 'kernel data',
  tss: 'TSS',
  ldt: 'LDT',
  userCode: 'user code',
  userData: 'user data',
};

/**
 * The table's own choices, and a guess for the rest. The guess goes by what an entry claims to be, never by
 * whether it would load: a broken kernel code segment must fail, even with a good one further down.
 */
export function resolveRoles(table: Table, entries: readonly Entry[]): Roles {
  const used = entries.filter(({ descriptor }) => descriptor.kind !== 'null');
  const roles: Partial<Record<Role, number>> = {};
  const lacksCode = !used.some(
    ({ descriptor }) => isCode(descriptor) && (!table.reading?.isPartial || descriptor.dpl === 0),
  );
  const isUnreal = lacksCode && table.roles.code === undefined && isForUnrealMode(table);
  for (const role of roleNames) {
    const choice = table.roles[role];
    if (choice === undefined && (isUnreal || (role === 'code' && lacksCode && table.reading?.isPartial))) continue;
    const selector = choice === undefined ? infer(role, used, table.mode, roles) : chosen(table, role, choice);
    if (selector === undefined || (isNull(selector) && role !== 'code')) continue;
    roles[role] = role.startsWith('user') && rplOf(selector) === 0 ? selector | 3 : selector;
  }
  return roles;
}

/** Only data, of which some reaches past 64 KiB. Two entries of one size mean that one was meant as code. */
export function isForUnrealMode({ quads, mode, reading }: Table): boolean {
  const all = quads
    .slice(1)
    .filter(Boolean)
    .map((quad) => decode(quad));
  const limits = all.flatMap((d) => (isData(d) && d.p && !d.l ? byteLimit(d) : []));
  const isPlain = new Set(limits).size === all.length && limits.some((limit) => limit > 0xffff);
  return isPlain && mode === 'protected' && !reading?.needsCode && !isCode(decode(quads[0] ?? 0n));
}

/** A selector given as a number or as an entry's name. */
export function resolveSelector(table: Table, what: string, choice: number | string): number {
  if (typeof choice === 'string' && Object.hasOwn(table.selectors, choice)) return table.selectors[choice] ?? 0;
  const value = typeof choice === 'string' ? parseNumber(choice) : choice;
  if (value !== undefined) return Number(fitting(`${what} selector`, value, 16));
  const names = Object.keys(table.selectors).slice(0, 12).join(', ');
  const known = names ? `the table's names are ${names}` : 'the table has no names';
  throw new InputError(`${what}: ${quoted(String(choice))} is not a selector such as 0x08, and ${known}`);
}

function chosen(table: Table, role: Role, choice: number | string): number | undefined {
  if (choice !== 'none') return resolveSelector(table, roleTitles[role], choice);
  if (role === 'code') throw new InputError('kernel code cannot be "none": every table needs a code segment to run on');
  return undefined;
}

type Test = (descriptor: Descriptor, entry: Entry) => boolean;

function infer(role: Role, entries: readonly Entry[], mode: Mode, roles: Roles): number | undefined {
  const first = (...tests: Test[]): number | undefined => {
    for (const test of tests) {
      const found = entries.find((entry) => test(entry.descriptor, entry));
      if (found) return found.selector;
    }
    return undefined;
  };
  // Outside long mode the CPU ignores L.
  const native: Test = (d) => isCode(d) && (mode === 'long' ? bitsOf(d) === 64 : d.db === 1);
  const stackOf = (dpl: number, code = -16): number | undefined =>
    first(
      (d, entry) => isWritable(d) && d.dpl === dpl && entry.selector === (code & ~3) + 8,
      (d, entry) => isWritable(d) && d.dpl === dpl && entry.selector === (code & ~3) - 8,
      (d) => isWritable(d) && d.dpl === dpl && bitsOf(d) === 32,
      (d) => isWritable(d) && d.dpl === dpl,
      (d) => isData(d) && d.dpl === dpl && (dpl === 0 || code > 0),
    );
  switch (role) {
    case 'code':
      return first(
        (d, entry) => native(d, entry) && d.dpl === 0,
        (d) => isCode(d) && d.dpl === 0,
        isCode,
        () => true,
      );
    case 'data':
      return stackOf(0, roles.code);
    case 'userCode':
      return first(
        (d, entry) => native(d, entry) && d.dpl === 3,
        (d) => isCode(d) && d.dpl === 3,
      );
    case 'userData':
      return stackOf(3, roles.userCode);
    default:
      return first((d) => d.kind === role);
  }
}
