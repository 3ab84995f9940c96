// Most tables share most descriptors. So the verdicts on a descriptor's probes are kept, and a later run of them that
// gives the very same bytes is not judged again.

import type { Probe } from '../../../images/probes/records.ts';
import type { Recurring } from './execute.ts';

export interface Grouped extends Probe {
  readonly group: string;
}

export interface Count {
  engine: number;
  model: number;
}

/** One table's verdicts so far. */
export class Tally {
  readonly counts = new Map<string, Count>();
  surprises = 0;

  /** Engines differ, so what one has shown says nothing of another. */
  constructor(readonly engine: string) {}

  of(group: string): Count {
    const count = this.counts.get(group) ?? { engine: 0, model: 0 };
    this.counts.set(group, count);
    return count;
  }
}

interface Accepted {
  readonly records: Buffer;
  readonly counts: readonly (readonly [string, Count])[];
}

const MOST_KEPT = 256;
/** The most recently used come last. */
const accepted = new Map<string, Accepted>();
const lists = new Map<string, readonly Grouped[]>();

function keep<Value>(map: Map<string, Value>, key: string, value: Value): Value {
  map.delete(key);
  map.set(key, value);
  if (map.size > MOST_KEPT) map.delete(map.keys().next().value ?? '');
  return value;
}

/** The same list for the same key, which is then encoded only once. */
export const listFor = (key: string, make: () => readonly Grouped[]): readonly Grouped[] =>
  keep(lists, key, lists.get(key) ?? make());

/** `key` must hold all that the model reads for these probes. */
export function recurring(key: string, probes: readonly Grouped[], tally: Tally): Recurring {
  const own = `${tally.engine} ${key}`;
  let before: { counts: Map<string, Count>; surprises: number };
  return {
    probes,
    settles(records) {
      const known = accepted.get(own);
      if (!known?.records.equals(records)) {
        before = {
          counts: new Map([...tally.counts].map(([group, count]) => [group, { ...count }])),
          surprises: tally.surprises,
        };
        return false;
      }
      for (const [group, { engine, model }] of keep(accepted, own, known).counts) {
        tally.of(group).engine += engine;
        tally.of(group).model += model;
      }
      return true;
    },
    judged(records) {
      if (tally.surprises > before.surprises) return;
      const counts = [...tally.counts].flatMap(([group, now]) => {
        const { engine = 0, model = 0 } = before.counts.get(group) ?? {};
        const added = { engine: now.engine - engine, model: now.model - model };
        return added.engine + added.model > 0 ? [[group, added] as const] : [];
      });
      keep(accepted, own, { records: Buffer.from(records), counts });
    },
  };
}
