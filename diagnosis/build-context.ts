// Adds to each loaded table the selectors that rely on it.

import type { Capture } from '../capture/capture.ts';
import { loadedTablesOf } from '../capture/loaded-tables.ts';
import type { RuleContext } from './rule-context.ts';
import { usesOf } from './selector-uses.ts';

/** Nobody writes so many entries of a reserved type, and any page of other data has them. */
const JUNK_ENTRIES = 16;

export function contextsOf(capture: Capture): RuleContext[] {
  return loadedTablesOf(capture).map((loadedTable) => ({
    ...loadedTable,
    uses: usesOf(loadedTable),
    coversOtherData:
      loadedTable.entries.filter(({ descriptor }) => descriptor.kind === 'reserved').length >= JUNK_ENTRIES,
  }));
}
