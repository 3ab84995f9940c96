// The report on a command that has started many QEMUs. What several of them share is said once.

import type { Finding } from '../diagnosis/rule.ts';
import { listed } from '../x86/describe.ts';
import { findingLines } from './finding-lines.ts';
import type { Result } from './result.ts';
import { markOf } from './result.ts';
import { KEEP_RUNNING, nameOf } from './summary.ts';
import type { TextOptions } from './terminal.ts';
import { indented, resultText } from './terminal.ts';
import { plain, printable } from './text.ts';

export interface SuiteOptions extends TextOptions {
  /** How many QEMUs there were, with those that gave no result. */
  readonly total: number;
  /** How the command itself failed, if it did. */
  readonly commandFailure?: string;
}

const MOST_NAMED = 3;

export function suiteText(
  results: readonly Result[],
  { paint = plain, verbose, total, commandFailure }: SuiteOptions,
): string {
  const shown = ({ findings }: Result): Finding[] => findings.filter(({ severity }) => verbose || severity !== 'note');
  const findings = grouped(results, shown, keyOf);
  const isShared = (finding: Finding): boolean => (findings.get(keyOf(finding))?.results.length ?? 0) > 1;
  const own = results.map((result) => resultText(result, { paint, verbose, brief: true, leavesOut: isShared }));
  const shared = [...findings.values()].flatMap(({ item, results: all }) =>
    all.length > 1
      ? indented([paint('bold', `In ${namesOf(all, total)}:`), ...findingLines(item, all[0] as Result, paint)])
      : [],
  );
  const gaps = [
    ...grouped(
      results,
      ({ unchecked }) => unchecked,
      ({ what, why }) => `${what} ${why}`,
    ).values(),
  ].map(({ item: { what, why }, results: all }) =>
    printable(`Not checked in ${namesOf(all, total)}: ${what} (${why}).`),
  );
  const ended = results.filter(({ endedGuest }) => endedGuest);
  const notes = [
    ...gaps,
    ...(ended.length > 0 ? [`gdtlab ended the guest in ${printable(namesOf(ended, total))}. ${KEEP_RUNNING}`] : []),
  ];
  const passed = results.filter(({ ok }) => ok).length;
  const doubted = results.filter((result) => markOf(result) === '!').length;
  const summary = commandFailure
    ? `${commandFailure.replace(/^t/, 'T')}. gdtlab found an error in ${total - passed} of its ${total} QEMUs.`
    : `${passed} of ${total} passed${doubted > 0 ? `, ${doubted} of them marked !` : ''}`;
  return [...own, ...shared, notes.length > 0 ? indented(notes) : '', `\n${summary}\n`].join('');
}

/** Each test of a suite is linked anew and may have other CPUs, so the same finding has other numbers in each. */
const keyOf = ({ rule, severity, selector, message, event, at }: Finding): string =>
  [
    rule,
    severity,
    selector,
    at?.file,
    at?.line,
    `${event} ${message}`.replace(/ Likewise .*|0x[\da-f]{5,}|\b\d{4,}\b/g, ''),
  ].join();

function grouped<Item>(
  results: readonly Result[],
  itemsOf: (result: Result) => readonly Item[],
  key: (item: Item) => string,
): Map<string, { item: Item; results: Result[] }> {
  const groups = new Map<string, { item: Item; results: Result[] }>();
  for (const result of results)
    for (const item of itemsOf(result)) {
      const group = groups.get(key(item)) ?? { item, results: [] };
      if (group.results.at(-1) !== result) group.results.push(result);
      groups.set(key(item), group);
    }
  return groups;
}

function namesOf(results: readonly Result[], total: number): string {
  if (results.length === total) return `all ${total} runs`;
  const names = results.slice(0, MOST_NAMED).map((result) => printable(nameOf(result)));
  return listed(results.length > MOST_NAMED ? [...names, `${results.length - MOST_NAMED} more`] : names);
}
