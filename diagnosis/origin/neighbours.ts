// An entry that holds nothing: the stores that went to the rest of its table, and where their addresses came from.

import type { Position } from '../../capture/position.ts';
import type { BackwardTrace } from './backward-trace.ts';
import type { DecodedExecution, DecodedRecord } from './decoded-record.ts';

export interface PlacedNeighbours {
  readonly kind: 'neighbours';
  /** The physical bytes of the table, and of the entry. */
  readonly table: readonly number[];
  readonly own: readonly number[];
  /** Whether the CPU never reads the first entry. */
  readonly hasNullEntry?: boolean;
}

const [MOST_STORES, MOST_WRITERS, NEAR] = [4096, 2, 64];

/** Gives the position at which the walk starts. */
export async function followNeighbours(
  trace: BackwardTrace,
  decoded: DecodedRecord,
  from: number,
  { table, own, hasNullEntry }: PlacedNeighbours,
): Promise<Position> {
  const offsets = new Map(table.map((physical, offset) => [physical, offset]));
  const entry = offsets.get(own[0] ?? -1) ?? 0;
  const stores: { execution: DecodedExecution; offset: number }[] = [];
  let cleared = false;
  await decoded.record.search(
    from,
    (execution) => {
      const offset = offsets.get(execution.stores[0]?.physical ?? -1);
      const flow = offset === undefined ? undefined : decoded.flowOf(execution.number);
      if (offset === undefined || !flow?.stored || flow.stackStep !== 0) return 'skip';
      stores.push({ execution: { ...execution, flow }, offset });
      cleared = offset < entry + own.length && offset + flow.stored > entry;
      return !cleared && stores.length < MOST_STORES;
    },
    (physical, isStore) => isStore && offsets.has(physical),
  );
  const last = cleared ? stores.pop()?.execution : undefined;
  // Somebody has put the zero there on purpose.
  if (last && !isInLoop(decoded, last)) {
    trace.followMemory(own);
    return from;
  }
  const others = stores.filter(({ execution }) => execution.number !== last?.number);
  const counts = new Map<number, number>();
  for (const { offset } of others) counts.set(offset, (counts.get(offset) ?? 0) + 1);
  const isStray = (offset: number): boolean => (counts.get(offset) ?? 0) === 2 && others.length < MOST_STORES / 8;
  const distance = (offset: number): number =>
    isStray(offset) ? -2 : hasNullEntry && offset < own.length ? -1 : Math.abs(offset - entry);
  const ranked = others.toSorted((a, b) => distance(a.offset) - distance(b.offset)).map(({ execution }) => execution);
  for (const address of [...new Set(ranked.map(({ flow }) => flow.address))].slice(0, MOST_WRITERS))
    trace.steps.push({ address, how: 'computed', constant: 0n, isFinalStore: true });
  if (ranked[0]) trace.followAddress(ranked[0]);
  return ranked[0]?.position ?? from;
}

/** Whether the same instruction stores to the next bytes just before or after, as in a memset. */
function isInLoop({ record }: DecodedRecord, { position, number, stores: [own] }: DecodedExecution): boolean {
  let found = false;
  record.nearby(Math.min(record.end, position + NEAR), (other) => {
    found = other.number === number && Math.abs((other.stores[0]?.physical ?? 0) - (own?.physical ?? 0)) === own?.size;
    return !found && other.position > position - NEAR;
  });
  return found;
}
