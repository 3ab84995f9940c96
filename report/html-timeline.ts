// A run's history on the HTML page.

import { paged } from './html-page.ts';
import type { Result } from './result.ts';
import { timelineRows } from './summary.ts';
import { markup } from './text.ts';

export function timelineHtml(result: Result, indices: readonly number[], marked: readonly number[] = []): string {
  const items = timelineRows(result, indices).map(([number, ...cells]) => {
    const text = markup(cells.pop() ?? '');
    const isMarked = marked.includes(Number(number) - 1);
    return `<li value="${number}"><code>${markup(cells.join(' '))}</code> ${isMarked ? `<mark>${text}</mark>` : text}`;
  });
  return items.length === 0 ? '' : `<ol class="timeline">${items.join('')}</ol>`;
}

/** The events that led to an error stand out. */
export function wholeTimelineHtml(result: Result): string {
  const marked = result.findings.flatMap(({ severity, events = [] }) => (severity === 'error' ? events : []));
  return paged(
    [...result.history.keys()],
    (index) => String(index + 1),
    (part) => timelineHtml(result, part, marked),
  );
}
