// One finding in the terminal.

import type { Finding } from '../diagnosis/rule.ts';
import { crashRules } from '../diagnosis/rules/crash-rules.ts';
import { errorCodeMeaning, listed } from '../x86/describe.ts';
import { isProtectionFault } from '../x86/vectors.ts';
import { inWords, withCode } from './plain-words.ts';
import type { Result } from './result.ts';
import { backtraceText, originRows, placeLine, timelineRows } from './summary.ts';
import type { Paint } from './text.ts';
import { columns, printable, wrapped } from './text.ts';

const WIDTH = 84;

const prose = (text: string): string[] =>
  wrapped(
    withCode(text, (code) => `"${code}"`),
    WIDTH,
  );

export function findingLines(finding: Finding, result: Result, paint: Paint): string[] {
  const { rule, severity, event, message, fix, cpus, trial, events = [] } = inWords(finding, result.findings);
  const { fault } = result;
  const story = severity === 'note' || events.length < 2 ? [] : timelineLines(result, events);
  const lead = printable(
    event && severity === 'warning'
      ? `warning: ${event}`
      : (event ?? `${severity}${cpus ? ` on CPU ${listed(cpus.map(String))}` : ''}`),
  );
  const colour = ({ error: 'red', warning: 'yellow', note: 'dim' } as const)[severity];
  const { vector = null, errorCode = null } = event && fault && severity === 'error' ? fault : {};
  const decoded =
    vector !== null && isProtectionFault(vector) && errorCode && !crashRules.some(({ id }) => id === rule)
      ? ` (The error code names ${errorCodeMeaning(vector, errorCode)}.)`
      : '';
  return [
    `${paint(colour, lead)}${' '.repeat(Math.max(2, WIDTH - lead.length - rule.length))}${paint('dim', rule)}`,
    ...prose(message + decoded),
    ...originLines(finding, paint),
    ...(event && severity === 'error' && backtraceText(result)
      ? wrapped(`Backtrace: ${backtraceText(result)}`, WIDTH)
      : []),
    ...(story.length > 0 ? [...(finding.origin?.length && !backtraceText(result) ? [] : ['']), ...story, ''] : []),
    ...(fix ? prose(`Fix: ${fix}.`) : []),
    ...(trial ? prose(trial) : []),
    ...(result.debug && finding === result.findings[0] ? [`To look around: ${printable(result.debug)}`] : []),
  ];
}

function originLines(finding: Finding, paint: Paint): string[] {
  const { origin = [] } = finding;
  // The report tells next where such a kernel stands.
  if (finding.rule === 'stuck') return [];
  if (origin.length === 0) return [placeLine(finding)].filter(Boolean).map((line) => `  ${printable(line)}`);
  const lines = columns(originRows(finding).map((cells) => cells.map(printable)));
  return [
    '',
    ...origin.map(({ blamed }, index) => (blamed ? paint('bold', `→ ${lines[index]}`) : `  ${lines[index]}`)),
    '',
  ];
}

export function timelineLines(result: Result, indices: readonly number[]): string[] {
  return columns(timelineRows(result, indices).map((cells) => cells.map(printable))).map((line) => `  ${line}`);
}
