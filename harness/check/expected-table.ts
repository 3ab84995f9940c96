// Compares a kernel with the table that it is expected to hold.

import type { CpuCapture } from '../../capture/cpu-state.ts';
import { type Difference, diffQuads, undoCpuWrites } from '../../tables/diff.ts';
import type { Table } from '../../tables/table.ts';
import { portRangesText } from '../../x86/describe.ts';
import { bitsOf, byteLimit, isGate } from '../../x86/descriptor.ts';
import { descriptorTable, entriesOf } from '../../x86/descriptor-table.ts';
import { hex } from '../../x86/numbers.ts';
import { tableMode } from '../../x86/registers.ts';
import { indexOf, selectorHex } from '../../x86/selector.ts';
import { decodeTss, openPorts, type TssBits, tssField, tssSize } from '../../x86/tss.ts';

export function compareAll(expected: Table, cpus: readonly CpuCapture[]): Difference[] {
  return cpus.flatMap((cpu) =>
    [...compareExpected(expected, cpu), ...compareTasks(expected, cpu)].map((each) =>
      cpu.index > 0
        ? {
            ...each,
            where: `cpu${cpu.index} ${each.where}`,
            ...(each.text && { text: `cpu${cpu.index} ${each.text}` }),
          }
        : each,
    ),
  );
}

/** A table file cannot know where the linker puts a TSS or an LDT, so a base of 0 there matches any. */
function compareExpected({ quads, limit }: Table, { registers, table = [] }: CpuCapture): Difference[] {
  const mode = tableMode(registers);
  const { slots } = descriptorTable(quads, mode);
  const isOpen = ({ field, selector }: Difference): boolean => {
    const expected = slots[(selector ?? 0) >> 3];
    return field === 'base' && expected !== undefined && !isGate(expected) && !expected.s && expected.base === 0n;
  };
  const differences = diffQuads(quads, undoCpuWrites(quads, table, mode).quads, mode).filter(
    (difference) => !isOpen(difference),
  );
  if (limit === registers.gdtr.limit || (limit === quads.length * 8 - 1 && table.length !== quads.length))
    return differences;
  return [
    ...differences,
    { where: 'GDTR', selector: null, field: 'limit', expected: hex(limit), actual: hex(registers.gdtr.limit) },
  ];
}

/** The fields that the table gives a value, and the ports that its bitmap opens. */
function compareTasks(
  { quads, mode, contents }: Table,
  { registers, table = [], tss, otherTasks }: CpuCapture,
): Difference[] {
  const { slots } = descriptorTable(table, tableMode(registers));
  return entriesOf(descriptorTable(quads, mode)).flatMap(({ selector, descriptor }) => {
    const [given, live] = [contents[selector], slots[indexOf(selector)]];
    if (descriptor.kind !== 'tss' || live?.kind !== 'tss' || !given) return [];
    const bytes =
      (indexOf(registers.segments.tr.selector) === indexOf(selector) ? tss : otherTasks?.get(selector)) ??
      new Uint8Array();
    const bits = bitsOf(descriptor) as TssBits;
    const differing = (field: string, expected: string, actual: string): Difference[] =>
      expected === actual ? [] : [{ where: `${selectorHex(selector)} TSS`, selector, field, expected, actual }];
    const ports = (all: Uint8Array, limit: number): string => portRangesText(openPorts(bits, all, limit));
    // A TSS without a bitmap may say so with any base past its limit.
    const isGiven = ([name, value]: [string, bigint]): boolean =>
      value !== 0n && (name !== 'ioMapBase' || given.length > tssSize(bits));
    return [
      ...Object.entries(decodeTss(bits, given))
        .filter(isGiven)
        .flatMap(([name, value]) => differing(name, hex(value), hex(tssField(bits, bytes, name)))),
      ...differing('open ports', ports(given, byteLimit(descriptor)), ports(bytes, byteLimit(live))),
    ];
  });
}
