// Judges many inputs side by side, and reports on them in their order. One bad input does not stop the rest.

import { EnvironmentError, InputError } from '../errors/errors.ts';
import { writeWhole } from '../host/output-file.ts';
import { annotation, annotations, junitXml, type TestCase, testCase } from '../report/ci.ts';
import { errorJson, resultJson } from '../report/json.ts';
import type { Result } from '../report/result.ts';
import { resultText, type TextOptions } from '../report/terminal.ts';
import { printableLines } from '../report/text.ts';
import { EXIT, errorMessage, paint, printError, raiseExit } from './exit-status.ts';
import type { ReportFlags } from './flags.ts';
import { bar, Progress } from './progress.ts';
import { protectReports } from './protect-files.ts';
import { print } from './stdout.ts';
import { addToStepSummary } from './step-summary.ts';

export interface Batch {
  readonly command: string;
  readonly inputs: readonly string[];
  readonly judge: (input: string, progress: Progress) => Promise<Result>;
  readonly flags: ReportFlags;
  readonly signal: AbortSignal;
  readonly jobs?: number;
  readonly text?: (result: Result, look: TextOptions) => string;
}

export async function runBatch({
  command,
  inputs,
  judge,
  flags,
  signal,
  jobs = 1,
  text = resultText,
}: Batch): Promise<void> {
  protectReports(inputs, flags);
  const html = flags.html === undefined ? undefined : await import('../report/html.ts');
  const look = { paint: paint(), verbose: flags.verbose, brief: inputs.length > 1 };
  const progress = new Progress();
  const cases: TestCase[] = [];
  const articles: string[] = [];
  const said = new Set<string>();
  let passed = 0;

  // With --json, standard output holds nothing else. A runner reads annotations from either stream.
  const write = flags.json ? (lines: string): unknown => process.stderr.write(lines) : print;
  const annotate = process.env.GITHUB_ACTIONS === 'true' ? write : undefined;
  const report = (result: Result): void => {
    if (result.ok) passed++;
    else raiseExit(EXIT.failed);
    print(flags.json ? `${JSON.stringify(resultJson(result))}\n` : text(result, look));
    annotate?.(annotations(result));
    addToStepSummary(() => resultText(result, { brief: true }));
    if (flags.junit !== undefined) cases.push(testCase(result));
    if (html) articles.push(html.resultHtml(result));
  };
  const reportError = (input: string, error: unknown): void => {
    const message = errorMessage(error);
    // A missing emulator is missing for every input.
    if (!said.has(message)) printError(error);
    if (error instanceof EnvironmentError) said.add(message);
    if (flags.json)
      print(`${JSON.stringify(errorJson(input, error instanceof InputError ? 'input' : 'environment', message))}\n`);
    annotate?.(annotation('error', input, 'gdtlab', message));
    addToStepSummary(() => `✗ ${printableLines(message)}`);
    cases.push({ name: input, problem: { kind: 'error', message, text: message } });
    if (html) articles.push(html.errorHtml(input, message));
  };

  // A few more are under way than can run, so that no emulator waits, and never so many that results pile up.
  const underWay: Promise<() => void>[] = [];
  for (let [next, done] = [0, 0]; done < inputs.length && !signal.aborted; done++) {
    for (; next < inputs.length && underWay.length < 4 * jobs; next++) {
      const input = inputs[next] ?? '';
      underWay.push(
        judge(input, progress).then(
          (result) => () => report(result),
          (error: unknown) => () => signal.aborted || reportError(input, error),
        ),
      );
    }
    const tell = await underWay.shift();
    progress.clear();
    // After Ctrl-C, a kernel that has had its first run still gets its report.
    tell?.();
    if (done + 1 < inputs.length) progress.show(() => bar(done + 1, inputs.length));
  }
  await Promise.all(underWay);
  progress.clear();
  if (signal.aborted) return;
  if (inputs.length > 1 && !flags.json) print(`\n${passed} of ${inputs.length} passed\n`);
  await writeReports(command, flags, cases, articles);
}

export async function writeReports(
  command: string,
  { junit, html }: ReportFlags,
  cases: readonly TestCase[],
  articles: readonly string[],
): Promise<void> {
  if (junit !== undefined) writeWhole(junit, junitXml(command, cases));
  if (html !== undefined)
    writeWhole(html, (await import('../report/html-page.ts')).htmlPage(`gdtlab ${command}`, articles));
}
