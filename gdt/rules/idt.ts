import { gateSize } from '../cpu/interrupt.ts';
import { decode, type Gate, isGate } from '../descriptor.ts';
import { gateLayout, writeField } from '../layout.ts';
import type { Registers } from '../moment.ts';
import { hex, readNumber, toBytes } from '../numbers.ts';
import type { Patch } from '../patch.ts';
import { selectorHex } from '../selector.ts';
import type { Scene } from './scene.ts';

export interface IdtGate {
  readonly vector: number;
  readonly gate: Gate;
  /** 0 for none, and outside long mode. */
  readonly ist: number;
}

/** Whether the IDTR still holds the real-mode vector table, whose bytes are not gates. */
export function hasNoIdt({ idtr, mode }: Registers): boolean {
  return mode === 'real' || idtr.limit < 7 || (idtr.base === 0n && (idtr.limit === 0x3ff || idtr.limit === 0xffff));
}

/** The present gates. */
export function gatesOf({ live, mode }: Pick<Scene, 'live' | 'mode'>): IdtGate[] {
  if (!live?.idt || hasNoIdt(live.registers)) return [];
  const stride = mode === 'long' ? 2 : 1;
  const gates: IdtGate[] = [];
  for (let vector = 0; vector < 256 && (vector + 1) * stride <= live.idt.length; vector++) {
    const gate = decode(live.idt[vector * stride] ?? 0n, mode, live.idt[vector * stride + 1]);
    if (!isGate(gate) || !gate.p || gate.kind === 'call-gate') continue;
    gates.push({ vector, gate, ist: mode === 'long' ? gate.count & 7 : 0 });
  }
  return gates;
}

/** Whether a long-mode IDT is laid out for protected mode: where a gate's upper half belongs, there is the next gate. */
export function hasNarrowGates(scene: Pick<Scene, 'live' | 'mode'>): boolean {
  const head = (quad = 0n): bigint => quad & 0x9e00_ffff_0000n;
  const [idt = [], gates] = [scene.live?.idt, scene.mode === 'long' ? gatesOf(scene) : []];
  return gates.filter(({ vector }) => head(idt[vector * 2]) === head(idt[vector * 2 + 1])).length * 2 > gates.length;
}

/** Rewrites a gate, all 16 bytes of it in long mode. */
export function gatePatch(
  { live, mode }: Scene,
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
export function gatesPatch(scene: Scene, from: number, to: number): Patch | undefined {
  const stride = gateSize(scene.mode) / 8;
  const indices = gatesOf(scene).flatMap(({ vector, gate }) => (gate.target === from ? vector * stride : []));
  const quads = scene.live?.idt?.slice(0, (indices.at(-1) ?? 0) + 1);
  if (!scene.live || !quads) return undefined;
  const mended = quads.map((quad, index) => (indices.includes(index) ? writeField(quad, gateLayout.target, to) : quad));
  const [before, after] = [quads, mended].map((all) => readNumber(toBytes(all), 0, all.length * 8)) as [bigint, bigint];
  const [where, address] = [`the gates that have ${selectorHex(from)}`, scene.live.registers.idtr.base];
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
