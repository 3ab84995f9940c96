// The rows of a snapshot that hold the tables. They are the whole of format 1.

import { fieldText } from '../../tables/diff.ts';
import { kindName, rangesText } from '../../x86/describe.ts';
import { type Descriptor, fieldOf, isGate, layoutOf } from '../../x86/descriptor.ts';
import { hex } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { stackFields, type TssBits, tssField } from '../../x86/tss.ts';
import type { Capture } from '../capture.ts';
import { gatesOf } from '../idt-gates.ts';
import { type LoadedTable, loadedTablesOf } from '../loaded-tables.ts';
import type { Row } from './file.ts';

/** Which segments are loaded is a matter of chance, unless the kernel stopped by itself. */
export const REGISTERS = 'segments';

export function tableRows(capture: Capture): Map<string, Row> {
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
  if (cpu.tr) rows.push(['tss', tssRow(cpu.tr.bits, cpu.tr.bytes)]);
  if (live.msrs) rows.push(['msrs', { star: hex(live.msrs.star, 16), sysenterCs: hex(live.msrs.sysenterCs) }]);
  const gates = new Map<string, number[]>();
  for (const { vector, gate, ist } of live.borrowedIdt ? [] : gatesOf(context)) {
    const name = `${gate.kind}s/${selectorHex(gate.target)}/dpl${gate.dpl}${ist ? `/ist${ist}` : ''}`;
    gates.set(name, [...(gates.get(name) ?? []), vector]);
  }
  for (const [name, vectors] of gates) rows.push([name, { vectors: rangesText(vectors) }]);
  return rows;
}

export function tssRow(bits: TssBits, bytes: Uint8Array): Row {
  const stacks = stackFields(bits).filter((name) => tssField(bits, bytes, name) !== 0n);
  const field = (name: string): string => hex(tssField(bits, bytes, name));
  return {
    stacks: stacks.join(',') || 'none',
    ...(bits !== 64 && { ss0: field('ss0') }),
    ioMapBase: field('ioMapBase'),
  };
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
