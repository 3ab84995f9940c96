// What a trace can say of the time before the start of its record.

import type { ExecutionRecord } from '../../../capture/execution-record.ts';
import type { BackwardTrace } from '../../../diagnosis/origin/backward-trace.ts';
import type { LastStore } from '../../engines/qemu/plugin/execution-record.ts';

/** Tells the bytes that a trace has come to, and that were as the kernel was loaded. */
export type StaticTest = (physical: number, trace: BackwardTrace) => boolean;

export function staticTest(record: ExecutionRecord, traces: readonly BackwardTrace[]): StaticTest {
  const never = new Set(
    traces.flatMap(({ followed }) => [...followed.memory.keys()].filter((byte) => record.storeCount(byte) === 0)),
  );
  const { isWhole } = record;
  return (physical, trace) => never.has(physical) || (isWhole && trace.isExhausted);
}

/** The store that a trace needs next, where that came before the record's start. */
export async function lastStoreBefore(record: ExecutionRecord, trace?: BackwardTrace): Promise<LastStore | undefined> {
  if (record.isWhole || !trace?.isExhausted) return undefined;
  const counts = new Map<number, number>();
  for (const byte of [...trace.unwritten, ...trace.followed.memory.keys()])
    counts.set(Math.floor(byte / 8), record.storeCount(byte) ?? 0);
  if (![...counts.values()].some(Boolean)) return undefined;
  await record.search(
    record.end,
    ({ stores }) => {
      for (const { physical, size } of stores)
        for (let word = Math.floor(physical / 8); word <= (physical + size - 1) / 8; word++)
          if (counts.has(word)) counts.set(word, (counts.get(word) ?? 0) - 1);
      return 'skip';
    },
    (physical, isStore) =>
      isStore && (counts.has(Math.floor(physical / 8)) || counts.has(Math.floor(physical / 8) + 1)),
  );
  const [word, count] = [...counts].find(([, each]) => each > 0) ?? [];
  return word === undefined || count === undefined ? undefined : { physical: 8 * word, count };
}
