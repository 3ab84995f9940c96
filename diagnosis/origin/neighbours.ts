// An entry that holds nothing: the stores that went to the rest of its table, and where their addresses came from.

import type { Position } from '../../capture/position.ts';
import type { BackwardTrace } from './backward-trace.ts';
import type { DecodedExecution, DecodedRecord } from './decoded-record.ts';
import { isInLoop } from './exact-trace.ts';

export interface PlacedNeighbours {
  readonly kind: 'neighbours';
  /** The physical bytes of the table, and of the entry. */
  readonly table: readonly number[];
  readonly own: readonly number[];
  /** Whether the CPU never reads the first entry. */
  readonly hasNullEntry?: boolean;
}

const [MOST_STORES, MOST_WRITERS] = [4096, 2];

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
  trace.emptyEntry = {
    byte: own[0] ?? 0,
    wasCleared: last !== undefined,
    isSure: last !== undefined || own.every((byte) => decoded.record.storeCount(byte) === 0),
  };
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

const [NEIGHBOUR_BYTES, MOST_NEIGHBOURS] = [64, 8];

/** The latest stores near this byte, leaving out loops that clear memory. */
export async function neighbourStores(
  decoded: DecodedRecord,
  byte: number,
): Promise<{ address: bigint; physical: number }[]> {
  const found: { address: bigint; physical: number }[] = [];
  const isNear = (physical: number): boolean => Math.abs(physical - byte) <= NEIGHBOUR_BYTES;
  await decoded.search(
    decoded.record.end,
    (execution) => {
      const {
        flow,
        stores: [store],
      } = execution;
      if (!store || !flow.stored || !isNear(store.physical)) return 'skip';
      if (isInLoop(decoded, execution)) return false;
      return found.push({ address: flow.address, physical: store.physical }) < MOST_NEIGHBOURS && 'skip';
    },
    (physical, isStore) => isStore && isNear(physical),
  );
  return found;
}
