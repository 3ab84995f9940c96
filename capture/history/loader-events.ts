// Folds the events of a boot loader into one. Its tables and its exceptions are not the kernel's.

import type { HistoryEvent } from './events.ts';

/** A loader's last instructions, which load the segments from the table that it hands over on, lie this close to its LGDT. */
const HAND_OVER_BYTES = 0x1000n;

export interface HandOver {
  /** The index of the last event in which a known loader loaded its own table. */
  readonly lastLoad?: number;
  /** How many events there were at the kernel's entry, where that was seen. */
  readonly atEntry?: number;
}

/** A history in which only the loader has run stays whole, as the failure is then the loader's. */
export function withLoaderFolded(
  history: readonly HistoryEvent[],
  { lastLoad, atEntry }: HandOver,
): readonly HistoryEvent[] {
  if (lastLoad === undefined) return history;
  const site = history[lastLoad]?.address;
  const isKernels = ({ address }: HistoryEvent, index: number): boolean =>
    index > lastLoad &&
    address !== undefined &&
    site !== undefined &&
    (address < site - HAND_OVER_BYTES || address > site + HAND_OVER_BYTES);
  const first = atEntry ?? history.findIndex(isKernels);
  // The far jump that enters the kernel is the loader's, wherever the loader has put it.
  const end = history[first]?.kind === 'far-transfer' ? first + 1 : first;
  const last = history[end - 1];
  return last ? [{ kind: 'loader', cpu: 0, count: 1, latest: 0, events: end }, ...history.slice(end)] : history;
}
