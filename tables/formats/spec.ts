// A table from a JSON or YAML spec.

import { FieldError, InputError, quoted } from '../../errors/errors.ts';
import { didYouMean } from '../../errors/suggest.ts';
import { decode, isCode, type Mode } from '../../x86/descriptor.ts';
import { hex, parseNumber } from '../../x86/numbers.ts';
import { assemble, type Blueprint, callGate, code, data, ldt, type Placed, raw, taskGate, tss } from '../builder.ts';
import { configure, MAX_ENTRIES, type Table } from '../table.ts';
import { type Path, readSpecDocument, type SpecDocument } from './spec-document.ts';
import type { Spec } from './spec-schema.ts';

type SpecEntry = Spec['entries'][number];
/** A name as its entry spells it. */
type Speller = (choice: string | number) => string | number;

export function parseSpec(text: string, chosenMode?: Mode): Table {
  const { spec, errorAt } = readSpecDocument(text);
  const mode = chosenMode ?? spec.mode ?? (spec.entries.some(is64BitCode) ? 'long' : 'protected');
  const known = [...spec.entries.flatMap(({ name }) => name ?? []), 'none'];
  const spelled: Speller = (choice) => {
    const alike = known.filter((name) => name.toLowerCase() === String(choice).toLowerCase());
    return known.includes(String(choice)) || alike.length !== 1 ? choice : (alike[0] ?? choice);
  };
  const roles = Object.fromEntries(Object.entries(spec.roles ?? {}).map(([role, choice]) => [role, spelled(choice)]));
  const [first] = spec.entries;
  const ownZero =
    first?.selector === undefined
      ? first?.kind === 'null' || (first?.kind === 'raw' && exact(first.quads[0]) === 0n)
      : exact(first.selector) === 0n;
  const table = assemble(mode, place(withNames(spec.entries, spelled), ['entries'], mode, ownZero ? 0 : 1, errorAt));
  const names = Object.keys(table.selectors);
  for (const [role, choice] of Object.entries(roles)) {
    if (typeof choice !== 'string' || choice === 'none' || names.includes(choice) || parseNumber(choice) !== undefined)
      continue;
    throw errorAt(['roles', role], `no entry is named ${quoted(choice)}${didYouMean(choice, names)}`);
  }
  try {
    return configure(table, {
      ...roles,
      base: optional(spec.base),
      limit: spec.limit === undefined ? undefined : Number(exact(spec.limit)),
    });
  } catch (error) {
    throw error instanceof InputError
      ? errorAt([error instanceof FieldError ? error.field : 'base'], error.message)
      : error;
  }
}

const exact = (value: string | number = 0): bigint => BigInt(String(value).replaceAll('_', '').replace(/^0x$/i, '0'));
const optional = (value?: string | number): bigint | undefined => (value === undefined ? undefined : exact(value));

function withNames<Entry extends SpecEntry>(entries: readonly Entry[], spelled: Speller): Entry[] {
  return entries.map((entry) => {
    if ('target' in entry) return { ...entry, target: spelled(entry.target) };
    return entry.kind === 'ldt' && entry.entries ? { ...entry, entries: withNames(entry.entries, spelled) } : entry;
  });
}

function is64BitCode(entry: SpecEntry): boolean {
  if (entry.kind !== 'raw') return entry.kind === 'code' && entry.bits === 64;
  return entry.quads
    .map((quad) => decode(BigInt.asUintN(64, exact(quad))))
    .some((descriptor) => isCode(descriptor) && descriptor.l === 1);
}

/** The entries with the empty slots between them. `start` is the first free slot. */
function place(
  entries: readonly SpecEntry[],
  list: Path,
  mode: Mode,
  start: number,
  errorAt: SpecDocument['errorAt'],
): Placed[] {
  const names = new Set<string>();
  let next = 0;
  return entries.flatMap((entry, index) => {
    const path = [...list, index];
    if (entry.name !== undefined && names.has(entry.name))
      throw errorAt([...path, 'name'], `${quoted(entry.name)} names an earlier entry too`);
    if (entry.name !== undefined) names.add(entry.name);
    const slot = entry.selector === undefined ? Math.max(next, start) : Number(exact(entry.selector) >> 3n);
    if (slot < next) throw errorAt([...path, 'selector'], `the entries before this one already reach ${hex(next * 8)}`);
    const blueprint = blueprintOf(entry, path, mode, errorAt);
    if (slot + blueprint.slots(mode) > MAX_ENTRIES) throw errorAt(path, `a table holds at most ${MAX_ENTRIES} entries`);
    const gap = raw(...new Array<bigint>(slot - next).fill(0n));
    next = slot + blueprint.slots(mode);
    const blame = (error: InputError): InputError =>
      errorAt(path, error.message, error instanceof FieldError ? error.field : undefined);
    return [{ blueprint: gap }, { name: entry.name, blueprint, blame }];
  });
}

function blueprintOf(entry: SpecEntry, path: Path, mode: Mode, errorAt: SpecDocument['errorAt']): Blueprint {
  if (entry.kind === 'null') return raw(0n);
  if (entry.kind === 'raw') return raw(...entry.quads.slice(0, MAX_ENTRIES + 1).map(exact));
  if (entry.kind === 'call-gate' || entry.kind === 'task-gate') {
    const target =
      typeof entry.target === 'string' && parseNumber(entry.target) !== undefined
        ? Number(exact(entry.target))
        : entry.target;
    return entry.kind === 'task-gate'
      ? taskGate({ ...entry, target })
      : callGate({ ...entry, target, offset: exact(entry.offset) });
  }
  const extent = { base: optional(entry.base), limit: optional(entry.limit) };
  if (entry.kind === 'code') return code({ ...entry, ...extent });
  if (entry.kind === 'data') return data({ ...entry, ...extent });
  if (entry.kind === 'ldt') {
    const entries = place(entry.entries ?? [], [...path, 'entries'], mode, 0, errorAt).map(
      ({ blueprint }) => blueprint,
    );
    return ldt({ ...entry, ...extent, entries });
  }
  const fields =
    entry.fields && Object.fromEntries(Object.entries(entry.fields).map(([name, value]) => [name, exact(value)]));
  return tss({ ...entry, ...extent, fields, ioPorts: entry.ioPorts?.map((port) => Number(exact(port))) });
}
