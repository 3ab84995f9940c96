// Fixes that rewrite IDT gates.

import { gatesOf } from '../../capture/idt-gates.ts';
import type { LoadedTable } from '../../capture/loaded-tables.ts';
import { gateLayout, writeField } from '../../x86/descriptor-layout.ts';
import { gateSize } from '../../x86/model/interrupt.ts';
import { hex, readNumber, toBytes } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import type { Patch } from '../patch.ts';

/** Rewrites a gate, all 16 bytes of it in long mode. */
export function gatePatch(
  { live, mode }: LoadedTable,
  vector: number,
  change: (before: bigint) => bigint,
  where = `IDT gate ${hex(vector)}`,
): Patch | undefined {
  const size = gateSize(mode);
  const [low, high = 0n] = live?.idt?.slice((vector * size) / 8) ?? [];
  if (!live || low === undefined) return undefined;
  const before = size === 16 ? low | (high << 64n) : low;
  return {
    kind: 'linear',
    where,
    address: live.registers.idtr.base + BigInt(vector * size),
    size,
    before,
    after: change(before),
  };
}

/** Gives every gate that has one selector another. */
export function gatesPatch(loadedTable: LoadedTable, from: number, to: number): Patch | undefined {
  const stride = gateSize(loadedTable.mode) / 8;
  const indices = gatesOf(loadedTable).flatMap(({ vector, gate }) => (gate.target === from ? vector * stride : []));
  const quads = loadedTable.live?.idt?.slice(0, (indices.at(-1) ?? 0) + 1);
  if (!loadedTable.live || !quads) return undefined;
  const mended = quads.map((quad, index) => (indices.includes(index) ? writeField(quad, gateLayout.target, to) : quad));
  const [before, after] = [quads, mended].map((all) => readNumber(toBytes(all), 0, all.length * 8)) as [bigint, bigint];
  const [where, address] = [`the gates that have ${selectorHex(from)}`, loadedTable.live.registers.idtr.base];
  return {
    kind: 'linear',
    where,
    text: `${selectorHex(to)} in ${where}`,
    address,
    size: quads.length * 8,
    before,
    after,
  };
}
