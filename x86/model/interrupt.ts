// The checks on an IDT gate (Intel SDM volume 2, under INT n). The code segment behind it is `enterGate`.

import { type Descriptor, decode, isGate, type Mode } from '../descriptor.ts';

export type GateProblem = 'beyond-limit' | 'not-a-gate' | 'dpl' | 'not-present';

export const gateSize = (mode: Mode): 8 | 16 => (mode === 'long' ? 16 : 8);

/** Nothing if that part of the IDT could not be read. */
export function gateAt(idt: readonly bigint[], mode: Mode, vector: number): Descriptor | undefined {
  const index = (vector * gateSize(mode)) / 8;
  const quad = idt[index];
  return quad === undefined ? undefined : decode(quad, mode, idt[index + 1]);
}

/** `cpl` counts only for INT n, INT3 and INTO, so leave it 0 for the rest. */
export function gateProblem(
  gate: Descriptor | undefined,
  limit: number,
  mode: Mode,
  vector: number,
  cpl: number,
): GateProblem | undefined {
  if ((vector + 1) * gateSize(mode) - 1 > limit) return 'beyond-limit';
  if (!gate) return undefined;
  if (!isGate(gate) || gate.kind === 'call-gate') return 'not-a-gate';
  if (gate.dpl < cpl) return 'dpl';
  return gate.p ? undefined : 'not-present';
}
