// The probes that every slot of a table gets.

import type { Mode } from '../../../x86/descriptor.ts';
import { withFields } from '../../../x86/descriptor-layout.ts';
import type { Operation } from '../../../x86/model/operation.ts';
import { type Cpu, lookUp, tableOf, upperHalfProblem } from '../../../x86/model/state.ts';
import { dataRegisters, indexOf } from '../../../x86/selector.ts';
import type { Recurring } from './execute.ts';
import { type Grouped, listFor, recurring, type Tally } from './recurring.ts';

export const RINGS = [0, 1, 2, 3];
const INSPECTIONS = ['lar', 'lsl', 'verr', 'verw'] as const;
const [INSPECTED, LOADED] = ['LAR, LSL, VERR, VERW', 'segment loads'];
/** A wide table's other slots would only push out what recurs. */
export const LOW_SLOTS_END = 0x100;

export function slotProbes(cpu: Cpu, mode: Mode, slot: number, tally: Tally): Recurring | Grouped[] {
  if (slot >= LOW_SLOTS_END) return questionsOn(slot, mode);
  const descriptor = lookUp(cpu, slot);
  // All that the model reads for these instructions, which is not the base.
  const key = descriptor
    ? `${mode} ${slot} ${withFields(tableOf(cpu, slot)?.quads[indexOf(slot)] ?? 0n, { base: 0 })} ${upperHalfProblem(cpu, slot, descriptor)}`
    : `${mode} ${slot}`;
  return recurring(
    key,
    listFor(`${mode} ${slot}`, () => questionsOn(slot, mode)),
    tally,
  );
}

function questionsOn(slot: number, mode: Mode): Grouped[] {
  const probes: Grouped[] = [];
  const add = (group: string, operation: Operation): void => {
    for (const cpl of RINGS) probes.push({ mode, cpl, operation, group });
  };
  const selectors = RINGS.map((rpl) => slot | rpl);
  for (const selector of selectors) for (const op of INSPECTIONS) add(INSPECTED, { op, selector });
  for (const selector of selectors)
    for (const register of dataRegisters) add(LOADED, { op: 'load', register, selector });
  return probes;
}
