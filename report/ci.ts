// Reports for CI: JUnit XML, and annotations for GitHub Actions.

import { relative } from 'node:path';
import { differenceText } from '../tables/diff.ts';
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
  // GitHub finds a file only by its path from the repository's root, wherever the step has run.
  const { GITHUB_WORKSPACE: root } = process.env;
  const fromRoot = root ? relative(root, file) : file;
  return `::${level} file=${property(fromRoot.startsWith('../') ? file : fromRoot)},${line ? `line=${line},` : ''}title=${property(title)}::${escaped(message, /[%\n]/g)}\n`;
}

export function annotations({ input, path = input, findings, capture }: Result): string {
  const { name = '', differences } = capture.baselines?.find(({ kind }) => kind === 'snapshot') ?? {};
  return findings
    .flatMap((finding) => {
      const { severity, rule, at } = finding;
      if (severity === 'note') return [];
      if (rule === 'snapshot-mismatch' && differences)
        return differences.map((each) =>
          annotation(severity, name, `gdtlab ${rule}`, differenceText(each), each.line ?? 1),
        );
      return annotation(severity, at?.file ?? path, `gdtlab ${rule}`, findingText(finding), at?.line);
    })
    .join('');
}

/** Markdown for a job's summary. The report stands in a code block, so that a kernel's words stay text. */
export function stepSummary(report: string): string {
  const longest = Math.max(2, ...(report.match(/`+/g) ?? []).map(({ length }) => length));
  const fence = '`'.repeat(longest + 1);
  return `${fence}text\n${report.trimEnd()}\n${fence}\n`;
}
