// Reports for CI: JUnit XML, and annotations for GitHub Actions.

import type { Result } from './result.ts';
import { findingText, headline, nameOf } from './summary.ts';
import { resultText } from './terminal.ts';
import { markup, printable, printableLines } from './text.ts';

export interface TestCase {
  readonly name: string;
  readonly problem?: { readonly kind: 'failure' | 'error'; readonly message: string; readonly text: string };
}

export function testCase(result: Result): TestCase {
  return {
    name: nameOf(result),
    problem: result.ok
      ? undefined
      : { kind: 'failure', message: headline(result), text: resultText(result, { brief: true }) },
  };
}

export function junitXml(command: string, cases: readonly TestCase[]): string {
  const count = (kind: string): number => cases.filter(({ problem }) => problem?.kind === kind).length;
  const totals = `tests="${cases.length}" failures="${count('failure')}" errors="${count('error')}"`;
  const lines = cases.map(({ name, problem }) => {
    const body = problem
      ? `<${problem.kind} message="${markup(printable(problem.message))}">${markup(problem.text)}</${problem.kind}>`
      : '';
    return `    <testcase classname="gdtlab.${command}" name="${markup(printable(name))}">${body}</testcase>\n`;
  });
  return `<?xml version="1.0" encoding="UTF-8"?>\n<testsuites ${totals}>\n  <testsuite name="gdtlab ${command}" ${totals}>\n${lines.join('')}  </testsuite>\n</testsuites>\n`;
}

const escaped = (text: string, special: RegExp): string =>
  printableLines(text).replace(special, (character) => encodeURIComponent(character));

export function annotation(
  level: 'error' | 'warning',
  file: string,
  title: string,
  message: string,
  line?: number,
): string {
  const property = (text: string): string => escaped(text, /[%\n:,]/g);
  return `::${level} file=${property(file)},${line ? `line=${line},` : ''}title=${property(title)}::${escaped(message, /[%\n]/g)}\n`;
}

export function annotations({ input, path = input, findings }: Result): string {
  return findings
    .map((finding) =>
      finding.severity === 'note'
        ? ''
        : annotation(
            finding.severity,
            finding.at?.file ?? path,
            `gdtlab ${finding.rule}`,
            findingText(finding),
            finding.at?.line,
          ),
    )
    .join('');
}
