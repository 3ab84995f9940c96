// The probes of one slot of a table. Most tables share most descriptors, so results that the model has once accepted
// are kept, and a later run that gives the very same bytes is not judged again.

import type { Operation } from '../../../gdt/cpu/operation.ts';
import { type Cpu, lookUp, tableOf, upperHalfProblem } from '../../../gdt/cpu/state.ts';
import type { Mode } from '../../../gdt/descriptor.ts';
import { dataRegisters, indexOf } from '../../../gdt/selector.ts';
import type { Probe } from '../../../images/probes/records.ts';
import type { Recurring } from './run.ts';

export interface Grouped extends Probe {
  readonly group: string;
}

export const RINGS = [0, 1, 2, 3];
const INSPECTIONS = ['lar', 'lsl', 'verr', 'verw'] as const;
const [INSPECTED, LOADED] = ['LAR, LSL, VERR, VERW', 'segment loads'];
const LOW_SLOTS_END = 0x100;
const MOST_ACCEPTED = 256;

const lowSlots = { protected: new Map<number, Grouped[]>(), long: new Map<number, Grouped[]>() };
/** The most recently used come last. */
const accepted = new Map<string, Buffer>();

export interface Tally {
  /** Counts probes that agreed with the model. */
  readonly agreed: (group: string, count: number) => void;
  /** How many have not, so far. */
  readonly others: () => number;
}

export function slotProbes(cpu: Cpu, mode: Mode, slot: number, tally: Tally): Recurring {
  const probes = questionsOn(slot, mode);
  const descriptor = lookUp(cpu, slot);
  // All that the model reads for these instructions.
  const key = descriptor
    ? `${mode} ${slot} ${tableOf(cpu, slot)?.quads[indexOf(slot)]} ${upperHalfProblem(cpu, slot, descriptor)}`
    : `${mode} ${slot}`;
  let others = 0;
  const keep = (records: Buffer): void => {
    accepted.delete(key);
    accepted.set(key, records);
    if (accepted.size > MOST_ACCEPTED) accepted.delete(accepted.keys().next().value ?? '');
  };
  return {
    probes,
    settles(records) {
      others = tally.others();
      const known = accepted.get(key);
      if (!known?.equals(records)) return false;
      keep(known);
      tally.agreed(INSPECTED, RINGS.length ** 2 * INSPECTIONS.length);
      tally.agreed(LOADED, RINGS.length ** 2 * dataRegisters.length);
      return true;
    },
    judged(records) {
      if (slot < LOW_SLOTS_END && tally.others() === others) keep(Buffer.from(records));
    },
  };
}

function questionsOn(slot: number, mode: Mode): Grouped[] {
  const known = lowSlots[mode].get(slot);
  if (known) return known;
  const probes: Grouped[] = [];
  const add = (group: string, operation: Operation): void => {
    for (const cpl of RINGS) probes.push({ mode, cpl, operation, group });
  };
  const selectors = RINGS.map((rpl) => slot | rpl);
  for (const selector of selectors) for (const op of INSPECTIONS) add(INSPECTED, { op, selector });
  for (const selector of selectors)
    for (const register of dataRegisters) add(LOADED, { op: 'load', register, selector });
  if (slot < LOW_SLOTS_END) lowSlots[mode].set(slot, probes);
  return probes;
}
