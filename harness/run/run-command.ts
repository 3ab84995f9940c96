// Runs the user's own command, and judges each QEMU that it starts.

import { basename, delimiter, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { InputError, quoted } from '../../errors/errors.ts';
import type { ChildExit } from '../../host/child.ts';
import { sendSignal } from '../../host/guardian.ts';
import { pluginLibrary } from '../../host/plugin.ts';
import { findCommand, required } from '../../host/programs.ts';
import { withScratch } from '../../host/scratch.ts';
import { commandLine } from '../../host/tools.ts';
import { runUserCommand } from '../../host/user-command.ts';
import type { Result } from '../../report/result.ts';
import { withSuccessCode } from '../../report/result.ts';
import type { CheckOptions } from '../check/options.ts';
import { checkOptions, DEFAULT_SECONDS } from '../check/options.ts';
import { regression } from '../check/regression.ts';
import { takesPlugin } from './qemu-features.ts';
import { runNames } from './run-names.ts';
import type { Request } from './stand-in.ts';
import { QEMU_NAMES, StandIns } from './stand-in.ts';
import { UnseenQemus } from './unseen-qemus.ts';
import type { QemuReport, WatchOptions } from './watch-qemu.ts';
import { watchQemu } from './watch-qemu.ts';

type OfTheGuest = 'append' | 'initrd' | 'smp' | 'memory' | 'firmware' | 'qemuArgs' | 'accel' | 'onProgress';

export interface RunOptions extends Omit<CheckOptions, OfTheGuest> {
  /** Leave a guest that stays up to the user, and judge it when it crashes or ends. */
  readonly keepRunning?: boolean;
  /** The command's exit status has no say in `ok`. The caller is to pass `exitCode` on. */
  readonly keepStatus?: boolean;
  /** Where the command's standard output goes. By default it stays standard output. */
  readonly output?: 'stdout' | 'stderr';
  /** By default this process's. */
  readonly cwd?: string;
}

export interface RunResult {
  /** Whether the command succeeded, and every kernel passed. */
  readonly ok: boolean;
  /** The command's own. Null if a signal ended it. */
  readonly exitCode: number | null;
  /** One for each QEMU, in the order in which they started. */
  readonly results: readonly Result[];
}

export interface CommandReport extends ChildExit {
  /** By its exit status, and by --success-code. */
  readonly succeeded: boolean;
  readonly reports: readonly QemuReport[];
}

/** After an abort, a QEMU that the command has left behind gets a signal so often. */
const [POLL_MS, SIGNAL_MS] = [10, 1000];
const PLAIN_NAME = `Have it run plain ${QEMU_NAMES.join(' or ')}, as with \`make QEMU=${QEMU_NAMES[0]}\`; or put \`gdtlab run --\` in front of its QEMU command line`;

export async function run(command: readonly string[], options: RunOptions = {}): Promise<RunResult> {
  const { exitCode = null, succeeded, reports } = await runCommand(command, options);
  options.signal?.throwIfAborted();
  const results = reports.map(resultFrom);
  return { ok: (succeeded || options.keepStatus === true) && results.every(({ ok }) => ok), exitCode, results };
}

export function resultFrom(report: QemuReport): Result {
  if ('result' in report) return report.result;
  throw report.error;
}

/** An abort ends the command, and gives what was seen until then. */
export async function runCommand(
  command: readonly string[],
  options: RunOptions & WatchOptions,
): Promise<CommandReport> {
  const [program, ...args] = command;
  const { signal, output, cwd = process.cwd() } = options;
  if (!program) throw new InputError('give the command that starts QEMU after --, as in `gdtlab run -- make qemu`');
  if (options.engine === 'bochs')
    throw new InputError("`run` records the command's own QEMU; use `check` for Bochs alone");
  checkOptions(options);
  await regression(options);
  return withScratch(async (folder) => {
    const standIns = new StandIns(folder);
    const isQemu = QEMU_NAMES.includes(basename(program));
    const reals = QEMU_NAMES.flatMap((name) => {
      const real =
        isQemu && program.includes('/') && name === basename(program) ? resolve(cwd, program) : findCommand(name);
      if (real) standIns.add(name, real);
      return real ?? [];
    });
    if (reals.length === 0) required('qemu');
    // The answer is then there by the time that the first QEMU starts.
    const likeliest = reals.find((real) => basename(real) === basename(program)) ?? reals[0] ?? '';
    if (options.history !== false)
      pluginLibrary()
        .then((library) => takesPlugin(likeliest, library))
        .catch(() => {});
    const runs: { request: Request; report: Promise<QemuReport | undefined> }[] = [];
    const living = new Set<number>();
    await standIns.listen((request) => {
      living.add(request.pid);
      const report = watchQemu(request, options).finally(() => living.delete(request.pid));
      runs.push({ request, report });
    });
    let unseen: UnseenQemus | undefined;
    const seconds = options.keepRunning ? undefined : (options.timeout ?? DEFAULT_SECONDS);
    const endLeftovers = (): void => {
      for (const pid of living) sendSignal(pid, 'SIGTERM');
    };
    try {
      const ended = await runUserCommand(isQemu ? basename(program) : program, args, {
        cwd,
        env: { PATH: `${standIns.bin}${delimiter}${process.env.PATH ?? ''}` },
        stdout: output === 'stderr' ? 2 : 1,
        signal,
        onStart: (pid) => {
          const isSeen = (each: number): boolean => runs.some(({ request }) => request.pid === each);
          unseen = new UnseenQemus(pid, isSeen, seconds ?? Number.POSITIVE_INFINITY);
        },
      });
      if (ended.exitCode === undefined && !ended.signal)
        throw new InputError(
          `cannot run ${quoted(program)}: ${ended.error?.code === 'ENOENT' ? 'there is no such command' : ended.error?.message}`,
        );
      // The command may have left QEMUs running, or about to start.
      if (runs.length === 0) await setTimeout(10 * POLL_MS);
      for (let waited = 0; standIns.isStarting || living.size > 0; waited += POLL_MS) {
        await setTimeout(POLL_MS);
        if (signal?.aborted && waited % SIGNAL_MS === SIGNAL_MS - POLL_MS) endLeftovers();
      }
      const reports = await namedReports(runs, unseen);
      if (reports.length === 0 && !signal?.aborted) throw noQemu(command, ended.exitCode);
      return { ...ended, ...byStatus(reports, ended.exitCode, options) };
    } finally {
      unseen?.close();
      standIns.close();
    }
  });
}

async function namedReports(
  runs: readonly { request: Request; report: Promise<QemuReport | undefined> }[],
  unseen?: UnseenQemus,
): Promise<QemuReport[]> {
  const settled = await Promise.all(runs.map(async ({ request, report }) => ({ request, report: await report })));
  const all = settled.flatMap(({ request, report }) =>
    report ? { request, report, input: ('result' in report ? report.result : report).input } : [],
  );
  const real = all.filter(({ report }) => 'result' in report || !report.isTrial);
  const kept = real.length > 0 ? real : all;
  const names = runNames(kept);
  const past = [...(unseen?.found.values() ?? [])].map(({ file, wasEnded }) => ({
    input: file,
    error: new InputError(
      `gdtlab did not watch ${file}${wasEnded ? ', and ended it at the time-out' : ''}: the command names it by an absolute path, or sets a PATH of its own. ${PLAIN_NAME}`,
    ),
  }));
  const named = kept.map(({ report }, index) =>
    'result' in report ? { result: { ...report.result, name: names[index] } } : { ...report, name: names[index] },
  );
  return [...named, ...past];
}

/** The status of success may be the command's, or that of each QEMU under a command that turns it into 0. */
function byStatus(
  reports: readonly QemuReport[],
  exitCode: number | undefined,
  options: RunOptions,
): Pick<CommandReport, 'succeeded' | 'reports'> {
  const { successCode } = options;
  if (successCode === undefined) return { succeeded: exitCode === 0, reports };
  const isCommands =
    exitCode === successCode &&
    !reports.some((report) => 'result' in report && report.result.capture.stop?.status === successCode);
  return {
    succeeded: exitCode === successCode || exitCode === 0,
    reports: reports.map((report) =>
      'result' in report && (!isCommands || report.result.endedGuest)
        ? { result: withSuccessCode(report.result, successCode, options) }
        : report,
    ),
  };
}

function noQemu([program = '', ...args]: readonly string[], status?: number): InputError {
  const cause =
    status === 0
      ? `It may name QEMU by an absolute path, or set a PATH of its own. ${PLAIN_NAME}`
      : `It failed first, with ${status === undefined ? 'a signal' : `status ${status}`}. If it names QEMU by an absolute path, have it run plain ${QEMU_NAMES[0]}`;
  return new InputError(`\`${commandLine(program, args)}\` started no QEMU that gdtlab could see. ${cause}`);
}
