// What `run` prints and writes about the command and its QEMUs, and its exit status.

import { writeSync } from 'node:fs';
import { constants } from 'node:os';
import { InputError } from '../errors/errors.ts';
import type { CommandReport, RunOptions } from '../harness/run/run-command.ts';
import type { QemuReport } from '../harness/run/watch-qemu.ts';
import { commandLine } from '../host/tools.ts';
import type { TestCase } from '../report/ci.ts';
import { annotation, annotations, testCase } from '../report/ci.ts';
import { errorJson, resultJson } from '../report/json.ts';
import type { Result } from '../report/result.ts';
import { suiteText } from '../report/suite.ts';
import { resultText } from '../report/terminal.ts';
import { writeReports } from './batch.ts';
import { EXIT, errorMessage, paint, printError, raiseExit } from './exit-status.ts';
import type { ReportFlags } from './flags.ts';
import { isTerminal, print } from './stdout.ts';
import { addToStepSummary } from './step-summary.ts';

/** SeaBIOS turns a terminal's line wrap off under -nographic, and QEMU leaves it so. */
const WRAP_LINES = '\x1b[?7h';

export class RunReport {
  private readonly notices = new Set<string>();

  constructor(
    private readonly command: readonly string[],
    private readonly flags: ReportFlags & Pick<RunOptions, 'keepStatus' | 'successCode'>,
  ) {}

  /** QEMU has the terminal, which may be in raw mode, and standard output is the guest's. */
  readonly onFailure = (result: Result): void => {
    const text = `\n${resultText(result, { brief: true, leavesOut: ({ severity }) => severity !== (result.findings[0]?.severity ?? 'error') })}\n`;
    writeSync(2, isTerminal(2) ? WRAP_LINES + text.replaceAll('\n', '\r\n') : text);
  };

  readonly onNotice = (text: string): void => {
    if (!this.notices.has(text)) writeSync(2, `gdtlab: ${text}\n`);
    this.notices.add(text);
  };

  async finish({ reports, succeeded, exitCode, signal }: CommandReport, wasInterrupted: boolean): Promise<void> {
    const { flags } = this;
    const results = reports.flatMap((report) => ('result' in report ? report.result : []));
    const failed =
      succeeded || wasInterrupted
        ? undefined
        : `the command itself failed, ${exitCode === undefined ? `by ${signal}` : `with status ${exitCode}`}`;
    // The guest's last line may have no end.
    if (!flags.json) print(`${isTerminal(1) ? WRAP_LINES : ''}\n`);
    const look = { paint: paint(), verbose: flags.verbose };
    for (const report of reports) this.tell(report, wasInterrupted);
    // A test runner starts gdtlab anew for each kernel of its suite.
    const isPassedTest = flags.successCode !== undefined && results[0]?.ok === true;
    if (!flags.json && reports.length === 1 && results[0])
      print(resultText(results[0], { ...look, brief: isPassedTest }));
    addToStepSummary(() => suiteText(results, { total: reports.length, commandFailure: failed }));
    if (!flags.json && reports.length > 1)
      print(suiteText(results, { ...look, total: reports.length, commandFailure: failed }));
    if (process.env.GITHUB_ACTIONS === 'true') this.annotate(reports, results);
    if (results.some(({ ok }) => !ok)) raiseExit(EXIT.failed);
    if (flags.keepStatus && !process.exitCode)
      process.exitCode = exitCode ?? 128 + (constants.signals[signal as NodeJS.Signals] ?? 0);
    else if (failed) raiseExit(EXIT.failed);
    if (failed) writeSync(2, `gdtlab: ${failed}\n`);
    await this.writeFiles(reports, failed);
  }

  private tell(report: QemuReport, wasInterrupted: boolean): void {
    if ('result' in report) {
      if (this.flags.json) print(`${JSON.stringify(resultJson(report.result))}\n`);
      return;
    }
    const { input, name = input, error } = report;
    if (wasInterrupted) return;
    printError(error, name);
    const kind = error instanceof InputError ? 'input' : 'environment';
    if (this.flags.json) print(`${JSON.stringify({ ...errorJson(input, kind, errorMessage(error)), name })}\n`);
  }

  /** With --json, standard output holds nothing else. A runner reads annotations from either stream. */
  private annotate(reports: readonly QemuReport[], results: readonly Result[]): void {
    const errors = reports.map((report) =>
      'result' in report ? '' : annotation('error', report.input, 'gdtlab', errorMessage(report.error)),
    );
    const lines = [...new Set([...results.flatMap((result) => annotations(result).split(/^/m)), ...errors])].join('');
    if (this.flags.json && lines) writeSync(2, `\n${lines}`);
    else print(lines);
  }

  private async writeFiles(reports: readonly QemuReport[], failed?: string): Promise<void> {
    const html = this.flags.html === undefined ? undefined : await import('../report/html.ts');
    const problem = (kind: 'error' | 'failure', message: string): TestCase['problem'] => ({
      kind,
      message,
      text: message,
    });
    const cases = reports.map((report) =>
      'result' in report
        ? testCase(report.result)
        : { name: report.name ?? report.input, problem: problem('error', errorMessage(report.error)) },
    );
    const articles = reports.map((report) =>
      'result' in report
        ? html?.resultHtml(report.result)
        : html?.errorHtml(report.name ?? report.input, errorMessage(report.error)),
    );
    const [program = '', ...args] = this.command;
    if (failed) cases.push({ name: commandLine(program, args), problem: problem('failure', failed) });
    if (failed) articles.push(html?.errorHtml(commandLine(program, args), failed));
    await writeReports(
      'run',
      this.flags,
      cases,
      articles.filter((article) => article !== undefined),
    );
  }
}
