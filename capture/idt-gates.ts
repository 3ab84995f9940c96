// The gates of a captured IDT.

import type { Mode } from '../x86/descriptor.ts';
import { decode, type Gate, isGate } from '../x86/descriptor.ts';
import { hasNoIdt } from '../x86/idt.ts';
import type { CpuCapture } from './cpu-state.ts';

interface IdtHolder {
  readonly live?: CpuCapture;
  readonly mode: Mode;
}

export interface IdtGate {
  readonly vector: number;
  readonly gate: Gate;
  /** 0 for none, and outside long mode. */
  readonly ist: number;
}

/** The present gates. */
export function gatesOf({ live, mode }: IdtHolder): IdtGate[] {
  if (!live?.idt || hasNoIdt(live.registers)) return [];
  const stride = mode === 'long' ? 2 : 1;
  const gates: IdtGate[] = [];
  for (
    let vector = 0;
    vector < 256 && (vector + 1) * stride <= Math.min(live.idt.length, (live.registers.idtr.limit + 1) >> 3);
    vector++
  ) {
    const gate = decode(live.idt[vector * stride] ?? 0n, mode, live.idt[vector * stride + 1]);
    if (!isGate(gate) || !gate.p || gate.kind === 'call-gate') continue;
    gates.push({ vector, gate, ist: mode === 'long' ? gate.count & 7 : 0 });
  }
  return gates;
}

/** Whether a long-mode IDT is laid out for protected mode: where a gate's upper half belongs, there is the next gate. */
export function hasNarrowGates(loadedTable: IdtHolder): boolean {
  const head = (quad = 0n): bigint => quad & 0x9e00_ffff_0000n;
  const [idt = [], gates] = [loadedTable.live?.idt, loadedTable.mode === 'long' ? gatesOf(loadedTable) : []];
  return gates.filter(({ vector }) => head(idt[vector * 2]) === head(idt[vector * 2 + 1])).length * 2 > gates.length;
}
