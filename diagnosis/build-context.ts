// Adds to each loaded table the selectors that rely on it.

import type { Capture } from '../capture/capture.ts';
import type { LoadedTable } from '../capture/loaded-tables.ts';
import { loadedTablesOf } from '../capture/loaded-tables.ts';
import { looksLikeOtherData, looksMeant } from '../tables/descriptor-heuristics.ts';
import { holdsDescriptor } from '../tables/hidden-caches.ts';
import { isLocal, segmentRegisters } from '../x86/selector.ts';
import type { RuleContext } from './rule-context.ts';
import { usesOf } from './selector-uses.ts';

/** Nobody writes so many entries of a reserved type, and any page of other data has them. */
const JUNK_ENTRIES = 16;

export function contextsOf(capture: Capture): RuleContext[] {
  return loadedTablesOf(capture).map((whole) => {
    const loadedTable = whole.live ? withoutOtherData(whole) : whole;
    const coversOtherData =
      whole.entries.filter(({ descriptor }) => descriptor.kind === 'reserved').length >= JUNK_ENTRIES;
    return { ...loadedTable, uses: usesOf(loadedTable), coversOtherData };
  });
}

/** A limit may take in whatever lies behind the entries. That starts at the first slot that looks so, and that nothing names. */
function withoutOtherData(loadedTable: LoadedTable): LoadedTable {
  const errorCodes = loadedTable.capture.fault?.chain.map(({ errorCode = 0 }) => errorCode) ?? [];
  const named = new Set(
    [...usesOf(loadedTable).map(({ selector }) => selector), ...errorCodes].map((selector) => selector & ~3),
  );
  const isPastEntries = [false, false];
  const hasLdt = isLdtNamed(loadedTable, named);
  const entries = loadedTable.entries.filter(({ selector, quad }) => {
    if (isLocal(selector) && !hasLdt) return false;
    const table = Number(isLocal(selector));
    if (named.has(selector) || selector === 0) isPastEntries[table] = false;
    else if (looksLikeOtherData(quad)) isPastEntries[table] = true;
    return !isPastEntries[table] || looksMeant(quad);
  });
  return { ...loadedTable, entries };
}

/** An LDT of which no selector has been seen may hold anything, as one does that is loaded with the values of a reset. */
function isLdtNamed({ capture }: LoadedTable, named: ReadonlySet<number>): boolean {
  const held = (capture.history ?? []).flatMap(({ state }) =>
    state && state.registers.mode !== 'real'
      ? segmentRegisters.flatMap((name) =>
          holdsDescriptor(state.registers, name) ? state.registers.segments[name].selector : [],
        )
      : [],
  );
  return [...named, ...held].some(isLocal);
}
