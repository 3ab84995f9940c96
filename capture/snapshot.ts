// Snapshots, format 1: what must stay the same in a kernel from one build to the next, one thing to a line.

import { InputError, lineError, quoted } from '../errors/errors.ts';
import { type Difference, fieldText } from '../tables/diff.ts';
import { linesOf } from '../tables/formats/literals.ts';
import { kindName } from '../x86/describe.ts';
import { type Descriptor, fieldOf, isGate, layoutOf } from '../x86/descriptor.ts';
import { hex } from '../x86/numbers.ts';
import { selectorHex } from '../x86/selector.ts';
import { stackFields, tssField } from '../x86/tss.ts';
import type { Capture } from './capture.ts';
import { gatesOf } from './idt-gates.ts';
import type { LoadedTable } from './loaded-tables.ts';
import { loadedTablesOf } from './loaded-tables.ts';

const VERSION = 1;
const ANY = '*';
/** Which segments are loaded is a matter of chance, unless the kernel stopped by itself. */
const REGISTERS = 'segments';

type Row = Readonly<Record<string, string>>;
/** Rows by their names, such as "cpu0 0x10". */
export type Snapshot = ReadonlyMap<string, Row>;

export function snapshotOf(capture: Capture): Snapshot {
  const settled = capture.stop?.kind === 'breakpoint' || capture.stop?.kind === 'halt';
  return new Map(
    loadedTablesOf(capture).flatMap((context) =>
      rowsOf(context, settled && context.live?.index === 0).map(([name, row]) => [
        `cpu${context.live?.index} ${name}`,
        row,
      ]),
    ),
  );
}

function rowsOf(context: LoadedTable, settled: boolean): [string, Row][] {
  const { live, cpu, entries, mode } = context;
  if (!live) return [];
  const { segments, gdtr } = live.registers;
  const selectors = (...names: (keyof typeof segments)[]): Row =>
    Object.fromEntries(names.map((name) => [name, selectorHex(segments[name].selector)]));
  const rows: [string, Row][] = [['gdt', { mode, limit: hex(gdtr.limit), ...selectors('tr', 'ldtr') }]];
  if (settled) rows.push([REGISTERS, selectors('cs', 'ss', 'ds', 'es', 'fs', 'gs')]);
  for (const { selector, descriptor } of entries) rows.push([selectorHex(selector), descriptorRow(descriptor)]);
  const { tr } = cpu;
  if (tr) {
    const stacks = stackFields(tr.bits).filter((name) => tssField(tr.bits, tr.bytes, name) !== 0n);
    const field = (name: string): string => hex(tssField(tr.bits, tr.bytes, name));
    rows.push([
      'tss',
      {
        stacks: stacks.join(',') || 'none',
        ...(tr.bits !== 64 && { ss0: field('ss0') }),
        ioMapBase: field('ioMapBase'),
      },
    ]);
  }
  if (live.msrs) rows.push(['msrs', { star: hex(live.msrs.star, 16), sysenterCs: hex(live.msrs.sysenterCs) }]);
  const gates = new Map<string, number[]>();
  for (const { vector, gate, ist } of live.borrowedIdt ? [] : gatesOf(context)) {
    const name = `${gate.kind}s/${selectorHex(gate.target)}/dpl${gate.dpl}${ist ? `/ist${ist}` : ''}`;
    gates.set(name, [...(gates.get(name) ?? []), vector]);
  }
  for (const [name, vectors] of gates) rows.push([name, { vectors: runs(vectors) }]);
  return rows;
}

function descriptorRow(d: Descriptor): Row {
  const own = d.s ? 1 : d.kind === 'tss' ? 2 : 0;
  const steady = { ...d, type: d.type & ~own };
  const fields = Object.keys(layoutOf(d)).filter((name) => name !== 's' && (name !== 'reserved' || d.wide));
  const row = Object.fromEntries(fields.map((name) => [name, fieldText(name, fieldOf(steady, name))]));
  return {
    is: kindName(steady).replaceAll(' ', '-'),
    ...row,
    ...(isRunTime(d) && { [isGate(d) ? 'offset' : 'base']: 'runtime' }),
  };
}

/** Whether the address is a linker's or an allocator's. People choose addresses that are low or round. */
function isRunTime(d: Descriptor): boolean {
  if (isGate(d)) return d.offset !== 0n;
  return d.s ? d.base >= 0x10_0000n && d.base % 0x1_0000n !== 0n : d.base !== 0n;
}

/** "0-7,9". */
function runs(numbers: readonly number[]): string {
  const starts = numbers.filter((number) => !numbers.includes(number - 1));
  const ends = numbers.filter((number) => !numbers.includes(number + 1));
  return starts.map((start, index) => (start === ends[index] ? start : `${start}-${ends[index]}`)).join(',');
}

/** Fields that `stored` has as `*` stay so. */
export function snapshotText(snapshot: Snapshot, stored?: Snapshot): string {
  const lines = [...snapshot].map(([name, row]) => {
    const fields = Object.entries(row).map(
      ([field, value]) => `${field}=${stored?.get(name)?.[field] === ANY ? ANY : value}`,
    );
    return `${name} ${fields.join(' ')}`;
  });
  return `gdtlab snapshot ${VERSION}\n# Written by gdtlab check --update. Replace a value with * to let it vary.\n${lines.join('\n')}\n`;
}

export function parseSnapshot(text: string): Snapshot {
  const [first, ...lines] = linesOf(text).filter((line) => !line.text.startsWith('#'));
  const version = /^gdtlab snapshot (\d+)$/.exec(first?.text ?? '')?.[1];
  if (!version) throw new InputError('it is not a snapshot, which starts with "gdtlab snapshot 1"');
  if (Number(version) !== VERSION)
    throw lineError(first?.number ?? 1, `format ${version} needs a newer gdtlab; this one reads format ${VERSION}`);
  const rows = new Map<string, Row>();
  for (const { number, text: line } of lines) {
    const [cpu = '', name, ...fields] = line.split(/\s+/);
    if (!/^cpu\d+$/.test(cpu) || fields.length === 0 || fields.some((field) => !/^\w+=\S+$/.test(field))) {
      throw lineError(number, `${quoted(line)} is not a line of a snapshot, such as "cpu0 gdt limit=0x27"`);
    }
    if (rows.has(`${cpu} ${name}`)) throw lineError(number, `${quoted(`${cpu} ${name}`)} stands twice`);
    rows.set(
      `${cpu} ${name}`,
      Object.fromEntries(
        fields.map((field) => [field.slice(0, field.indexOf('=')), field.slice(field.indexOf('=') + 1)]),
      ),
    );
  }
  return rows;
}

export function diffSnapshots(stored: Snapshot, live: Snapshot): Difference[] {
  return [...new Set([...stored.keys(), ...live.keys()])].flatMap((where): Difference[] => {
    const [before, after] = [stored.get(where), live.get(where)];
    const entry = / (0x[\da-f]+)$/.exec(where)?.[1];
    const place = { where, selector: entry ? Number(entry) : null };
    if (!before || !after) {
      const show = (row?: Row): string =>
        row
          ? (row.is ??
            Object.entries(row)
              .map((pair) => pair.join('='))
              .join(' '))
          : 'nothing';
      return where.endsWith(REGISTERS)
        ? []
        : [{ ...place, field: 'entry', expected: show(before), actual: show(after) }];
    }
    const changed = [...new Set([...Object.keys(before), ...Object.keys(after)])].filter(
      (field) => before[field] !== ANY && before[field] !== after[field],
    );
    return changed.map((field) => ({
      ...place,
      field,
      expected: before[field] ?? 'nothing',
      actual: after[field] ?? 'nothing',
    }));
  });
}
