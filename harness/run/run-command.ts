// Runs the user's own command, and judges each QEMU that it starts.

import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, delimiter, join, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { deserialize, serialize } from 'node:v8';
import { EnvironmentError, InputError, quoted } from '../../errors/errors.ts';
import { packageRoot } from '../../host/package-root.ts';
import { findCommand, required } from '../../host/programs.ts';
import { withScratch } from '../../host/scratch.ts';
import { commandLine } from '../../host/tools.ts';
import { runUserCommand } from '../../host/user-command.ts';
import { listOf } from '../../images/media.ts';
import { tableOf } from '../../inputs/table-input.ts';
import type { Result } from '../../report/result.ts';
import { type CheckOptions, checkOptions } from '../check/check.ts';
import { regression } from '../check/regression.ts';
import { OPTIONS_FILE, type QemuReport, type StandInOptions } from './stand-in.ts';

type OfTheGuest = 'append' | 'initrd' | 'smp' | 'memory' | 'firmware' | 'qemuArgs' | 'accel' | 'onProgress';

export interface RunOptions extends Omit<CheckOptions, OfTheGuest> {
  /** Leave a guest that stays up to the user, and judge it when it ends. */
  readonly keepRunning?: boolean;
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

const NAMES = ['qemu-system-x86_64', 'qemu-system-i386'];
const POLL_MS = 50;

export async function run(command: readonly string[], options: RunOptions = {}): Promise<RunResult> {
  const { exitCode, outcomes } = await runCommand(command, options);
  const results = outcomes.map(resultFrom);
  return { ok: exitCode === 0 && results.every(({ ok }) => ok), exitCode, results };
}

export function resultFrom(outcome: QemuReport): Result {
  if ('result' in outcome) return outcome.result;
  throw new { input: InputError, environment: EnvironmentError, internal: Error }[outcome.kind](outcome.message);
}

export async function runCommand(
  command: readonly string[],
  options: RunOptions,
): Promise<{ exitCode: number | null; outcomes: QemuReport[] }> {
  const [program, ...args] = command;
  const { signal, output, cwd = process.cwd() } = options;
  if (!program) throw new InputError('give the command that starts QEMU after --, as in `gdtlab run -- make qemu`');
  if (options.engine === 'bochs')
    throw new InputError("`run` records the command's own QEMU; use `check` for Bochs alone");
  checkOptions(options);
  await regression(options);
  return withScratch(async (folder) => {
    writeFileSync(join(folder, OPTIONS_FILE), serialize(await portable(options)));
    const bin = join(folder, 'bin');
    mkdirSync(bin);
    const isQemu = NAMES.includes(basename(program));
    for (const name of NAMES) {
      const real =
        isQemu && program.includes('/') && name === basename(program) ? resolve(cwd, program) : findCommand(name);
      const words = [join(packageRoot(), 'dist/bin/gdtlab.cjs'), 'stand-in', folder, real ?? ''];
      if (real)
        writeFileSync(join(bin, name), `#!/bin/sh\nexec ${commandLine(process.execPath, words)} "$@"\n`, {
          mode: 0o755,
        });
    }
    if (readdirSync(bin).length === 0) required('qemu');
    const env = { PATH: `${bin}${delimiter}${process.env.PATH ?? ''}` };
    const stdout = output === 'stderr' ? 2 : 1;
    const ended = await runUserCommand(isQemu ? basename(program) : program, args, { cwd, env, stdout, signal });
    signal?.throwIfAborted();
    if (ended.exitCode === undefined && !ended.signal)
      throw new InputError(
        `cannot run ${quoted(program)}: ${ended.error?.code === 'ENOENT' ? 'there is no such command' : ended.error?.message}`,
      );
    const all = await outcomesIn(folder, signal);
    // Scripts try arguments on QEMU, to see which it takes.
    const real = all.filter((outcome) => !('wasRefused' in outcome && outcome.wasRefused));
    const outcomes = real.length > 0 ? real : all;
    if (outcomes.length === 0) throw noQemu(command, ended.exitCode);
    return { exitCode: ended.exitCode ?? null, outcomes };
  });
}

/** The command may change its folder, and only data reaches another process. */
async function portable(options: RunOptions): Promise<StandInOptions> {
  const {
    until,
    untilSerial,
    after,
    timeout,
    engine,
    allowFault,
    history,
    prove,
    strict,
    ignore,
    update,
    keepRunning,
  } = options;
  const { symbols, snapshot, expect } = options;
  return {
    ...{ until, untilSerial, after, timeout, engine, allowFault, history, prove, strict, ignore, update, keepRunning },
    symbols: listOf(symbols).map((file) => resolve(file)),
    snapshot: snapshot === undefined ? undefined : resolve(snapshot),
    expect: typeof expect === 'string' ? resolve(expect) : expect && (await tableOf(expect, {})),
  };
}

/** Waits for the QEMUs that the command has left running. */
async function outcomesIn(folder: string, signal?: AbortSignal): Promise<QemuReport[]> {
  const outcomes: QemuReport[] = [];
  for (const begun of readdirSync(folder)
    .filter((name) => name.endsWith('.begun'))
    .sort()) {
    const file = join(folder, begun.replace('begun', 'outcome'));
    while (!existsSync(file) && isAlive(Number(/-(\d+)/.exec(begun)?.[1])))
      await setTimeout(POLL_MS, undefined, { signal });
    const killed = {
      input: readFileSync(join(folder, begun), 'utf8'),
      kind: 'environment',
      message: 'the command killed QEMU before gdtlab had looked at the kernel',
    } as const;
    outcomes.push(existsSync(file) ? deserialize(readFileSync(file)) : killed);
  }
  return outcomes;
}

function isAlive(pid: number): boolean {
  try {
    // One whose parent has gone may stay a zombie.
    return (
      process.kill(pid, 0) && !(existsSync('/proc/self') && /\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8')))
    );
  } catch {
    return false;
  }
}

function noQemu([program = '', ...args]: readonly string[], status?: number): InputError {
  const cause =
    status === 0
      ? `It may name QEMU by an absolute path, or set a PATH of its own. Have it run plain ${NAMES.join(' or ')}, as with \`make QEMU=${NAMES[0]}\`; or put \`gdtlab run --\` in front of its QEMU command line`
      : `It failed first, with ${status === undefined ? 'a signal' : `status ${status}`}. If it names QEMU by an absolute path, have it run plain ${NAMES[0]}`;
  return new InputError(`\`${commandLine(program, args)}\` started no QEMU that gdtlab could see. ${cause}`);
}
