// A run's history on the HTML page.

import { paged } from './html-page.ts';
import type { Result } from './result.ts';
import { timelineRows } from './summary.ts';
import { markup } from './text.ts';

export function timelineHtml(
  result: Result,
  indices: readonly number[],
  marked: readonly number[] = [],
  first = 1,
): string {
  const items = timelineRows(result, indices, first).map(([number, ...cells], row) => {
    const text = markup(cells.pop() ?? '');
    return `<li value="${number}"><code>${markup(cells.join(' '))}</code> ${marked.includes(indices[row] ?? -1) ? `<mark>${text}</mark>` : text}`;
  });
  return items.length === 0 ? '' : `<ol class="timeline">${items.join('')}</ol>`;
}

/** The events that led to an error stand out. */
export function wholeTimelineHtml(result: Result): string {
  const marked = result.findings.flatMap(({ severity, events = [] }) => (severity === 'error' ? events : []));
  return paged(
    [...result.history.keys()],
    (index) => String(index + 1),
    (part) => timelineHtml(result, part, marked, (part[0] ?? 0) + 1),
  );
}
