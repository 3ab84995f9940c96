// Takes a snapshot of a run, and compares a run with a stored one by the rules of that file's format.

import type { Difference } from '../../tables/diff.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import type { Capture } from '../capture.ts';
import { cpuRows } from './cpu-rows.ts';
import { NEWEST_FORMAT, type Snapshot } from './file.ts';
import { runDifferences } from './run-differences.ts';
import { runRows, showsEvents } from './run-rows.ts';
import { diffRows, tableDifferences } from './table-differences.ts';
import { tableRows } from './table-rows.ts';

export function snapshotOf(capture: Capture): Snapshot {
  const run = runRows(capture);
  return {
    format: NEWEST_FORMAT,
    rows: new Map([...cpuRows(capture), ...run.map(({ name, row }) => [name, row] as const)]),
    comments: new Map(run.flatMap(({ name, by }) => (by === undefined ? [] : [[name, by] as const]))),
  };
}

/** `file` is the stored one's name, for the sentences. */
export function diffSnapshot(stored: Snapshot, capture: Capture, file: string): Difference[] {
  const withLine = (each: Difference): Difference => ({ ...each, line: stored.lines?.get(each.where) });
  if (stored.format === 1) return diffRows(stored.rows, tableRows(capture)).map(withLine);
  const live = snapshotOf(capture);
  const [tables, run] = [
    tableDifferences(stored.rows, live.rows, capture),
    runDifferences(stored, live, capture, file),
  ];
  if (!capture.fault || capture.fault.meant) return [...run, ...tables].map(withLine);
  // What a crashed run lacks, it may only not have come to. An entry that it has, and has otherwise, came before the crash.
  const isEntryChanged = ({ selector, where, field, actual }: Difference): boolean =>
    (selector !== null || where.includes('-gates/')) &&
    field !== 'entry' &&
    actual !== 'nothing' &&
    !capture.cpus[0]?.borrowedFrom &&
    !capture.cpus[0]?.borrowedIdt;
  return [...tables.filter(isEntryChanged), ...run].slice(0, 1).map(withLine);
}

/** What a stored snapshot holds and this run cannot show. */
export function uncomparedOf(stored: Snapshot, capture: Capture): Unchecked[] {
  return stored.rows.has('run history') && !showsEvents(capture)
    ? [{ what: "the snapshot's events and interrupts", why: 'this run has no whole history' }]
    : [];
}
