// LAR, LSL, VERR and VERW. They never fault, and they do not look at P.

import { byteLimit, type Descriptor, isConforming, isGate, isReadable, isWritable } from '../descriptor.ts';
import { indexOf, isNull, rplOf } from '../selector.ts';
import { type Cpu, lookUp, type Reason, type Success, tableOf, upperHalfProblem } from './state.ts';

export type Inspection = 'lar' | 'lsl' | 'verr' | 'verw';

/** The bits of LAR's result that the manual defines. */
export const LAR_MASK = 0x00f0_ff00;

const hasLimit = (d: Descriptor): boolean => d.s === 1 || d.kind === 'tss' || d.kind === 'ldt';

const accepts: Record<Inspection, (descriptor: Descriptor) => boolean> = {
  lar: (d) => hasLimit(d) || d.kind === 'call-gate' || d.kind === 'task-gate',
  lsl: hasLimit,
  verr: isReadable,
  verw: isWritable,
};

const no = (reason: Reason): Success => ({ ok: true, zf: false, reason });

export function inspect(cpu: Cpu, instruction: Inspection, selector: number): Success {
  if (isNull(selector)) return no('null-selector');
  const descriptor = lookUp(cpu, selector);
  if (!descriptor) return no('beyond-table');
  if (!isConforming(descriptor) && Math.max(cpu.cpl, rplOf(selector)) > descriptor.dpl) return no('dpl');
  if (!accepts[instruction](descriptor)) return no('invisible-type');
  const upper = upperHalfProblem(cpu, selector, descriptor);
  if (upper) return no(upper);
  if (instruction === 'lsl' && !isGate(descriptor)) return { ok: true, zf: true, value: byteLimit(descriptor) };
  if (instruction !== 'lar') return { ok: true, zf: true };
  const quad = tableOf(cpu, selector)?.quads[indexOf(selector)] ?? 0n;
  return { ok: true, zf: true, value: Number(quad >> 32n) & LAR_MASK };
}
