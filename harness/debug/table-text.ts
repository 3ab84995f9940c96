// The answers to gdb's commands gdt, tss and idt.

import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { columns } from '../../report/text.ts';
import { details, kindName } from '../../x86/describe.ts';
import { descriptorTable, entriesOf } from '../../x86/descriptor-table.ts';
import type { TableRegister } from '../../x86/gdtr.ts';
import { hex, quadHex } from '../../x86/numbers.ts';
import { linearIp } from '../../x86/registers.ts';
import { selectorHex, selectorRegisters } from '../../x86/selector.ts';
import type { Inspector } from '../live/inspect.ts';

export async function tableText(
  name: string,
  inspector: Inspector,
  cpu: number,
  symbolMap: SymbolMap,
): Promise<string> {
  const registers = await inspector.cpu(cpu);
  const heading = (title: string, { base, limit }: TableRegister): string =>
    `${title} at ${hex(base)}, limit ${hex(limit)}`;
  const listing = (title: string, register: TableRegister, rows: string[][]): string =>
    [heading(title, register), ...columns(rows).map((row) => `  ${row}`)].join('\n');
  if (name === 'here') {
    const instruction = await inspector.instruction(cpu);
    return `${selectorHex(registers.segments.cs.selector)}:${hex(registers.ip)} (${hex(linearIp(registers))})  ${instruction ?? 'no valid instruction'}`;
  }
  if (name === 'gdt') {
    const { quads, mode } = await inspector.gdt(cpu);
    const holders = (selector: number): string =>
      selectorRegisters
        .filter((each) => selector > 0 && (registers.segments[each].selector & ~3) === selector)
        .join(' ')
        .toUpperCase();
    const entries = entriesOf(descriptorTable(quads, mode));
    return listing(
      'GDT',
      registers.gdtr,
      entries.map(({ selector, quad, descriptor }) => [
        selectorHex(selector),
        quadHex(quad),
        kindName(descriptor),
        details(descriptor),
        holders(selector),
      ]),
    );
  }
  if (name === 'tss') {
    const fields = Object.entries(await inspector.tss(cpu)).filter(
      ([field, value]) => value !== 0n || /^(.?sp0|ss0)$/.test(field),
    );
    return `${listing(
      'TSS',
      registers.segments.tr,
      fields.map(([field, value]) => [field, hex(value)]),
    )}\n  The other fields are 0.`;
  }
  const gates = (await inspector.idt(cpu)).filter(({ kind }) => kind !== 'null');
  if (gates.length === 0) return `${heading('IDT', registers.idtr)}: it has no gates.`;
  return listing(
    'IDT',
    registers.idtr,
    gates.map(({ vector, kind, dpl, selector, offset, ist, present }) => [
      hex(vector, 2),
      kind,
      `DPL ${dpl}`,
      `${selectorHex(selector)}:${hex(offset)}`,
      symbolMap.symbolAt(offset) ?? '',
      ist ? `IST ${ist}` : '',
      present ? '' : 'not present',
    ]),
  );
}
