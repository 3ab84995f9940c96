// Records and judges one QEMU of the user's command.

import { basename, relative, resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { EnvironmentError, InputError } from '../../errors/errors.ts';
import { sendSignal } from '../../host/guardian.ts';
import { isAlive } from '../../host/process-info.ts';
import { listOf } from '../../inputs/list-of.ts';
import type { Result } from '../../report/result.ts';
import { checkKernel } from '../check/check.ts';
import type { CheckOptions } from '../check/options.ts';
import { DEFAULT_SECONDS } from '../check/options.ts';
import {
  asksForHardware,
  drivesOf,
  hasOwnDebugger,
  machineProperty,
  memoryOf,
  modulesOf,
  withConfigFiles,
} from '../engines/qemu/command-line/machine-config.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import {
  escapeCommas,
  has,
  isQuestion,
  parseArguments,
  valuesOf,
  without,
} from '../engines/qemu/command-line/syntax.ts';
import { MONITOR_SECONDS } from '../engines/qemu/process.ts';
import { bootedBy, kernelOf } from './booted-kernel.ts';
import { endsByItself } from './hand-back.ts';
import { CommandLauncher } from './launcher.ts';
import { hasWindows } from './qemu-features.ts';
import type { Request } from './stand-in.ts';
import { logItems } from './user-log.ts';

export type WatchOptions = CheckOptions & {
  readonly keepRunning?: boolean;
  /** Hears of a run that has failed, while its QEMU runs on. */
  readonly onFailure?: (result: Result) => void;
  readonly onNotice?: (text: string) => void;
};

/** What one QEMU came to. */
export type QemuReport =
  | { readonly result: Result }
  | {
      readonly input: string;
      readonly name?: string;
      readonly error: unknown;
      /** Whether it ran no guest: scripts try arguments on QEMU, to see which it takes. */
      readonly isTrial?: boolean;
    };

const ON_TCG = { what: 'the real CPU', why: 'KVM was asked for, and the run used TCG' };
const POLL_MS = 50;

/** Nothing for a QEMU that is only asked a question. It resolves when QEMU has ended. */
export async function watchQemu(request: Request, options: WatchOptions): Promise<QemuReport | undefined> {
  const given = parseArguments(request.words);
  if (isQuestion(given)) return void request.answer();
  const keepRunning = options.keepRunning === true || has(given, 'S');
  const seconds = options.timeout ?? (keepRunning ? Number.POSITIVE_INFINITY : DEFAULT_SECONDS);
  let [input, isTrial] = [basename(request.file), false];
  let launcher: CommandLauncher | undefined;
  try {
    const described = withConfigFiles(given, request.cwd);
    const [file] = bootedBy(described, request.cwd);
    input = file || input;
    isTrial = file === undefined;
    if (file === undefined)
      throw new InputError('gdtlab did not watch this QEMU: its command line names nothing to boot');
    refuse(given, options);
    if (asksForHardware(described))
      options.onNotice?.('KVM was asked for, and this run uses TCG, which shows what the kernel does');
    launcher = new CommandLauncher(request, given, described, keepRunning, await canOpenWindow(request, given));
    const result = await withStartLimit(
      launcher,
      seconds,
      judged(input, file, request, described, launcher, { ...options, keepRunning }),
    );
    const staysUp = keepRunning && launcher.guest !== undefined && !endsByItself(launcher.guest);
    if (staysUp && !result.ok) options.onFailure?.(result);
    await launcher.handBack();
    return {
      result: {
        ...result,
        path: relative('', resolve(request.cwd, input)),
        endedGuest: launcher.hasEndedGuest || undefined,
      },
    };
  } catch (error) {
    if (!launcher?.guest) {
      request.answer();
      await endAtTimeOut(request.pid, seconds);
      return { input, error, isTrial };
    }
    const [hasQuit, { hasBegun }] = [launcher.guest.hasQuit, launcher];
    await launcher.handBack();
    if (!hasQuit) return { input, error };
    const why = hasBegun
      ? 'QEMU was ended before the kernel had started'
      : 'QEMU ended before it ran the guest. If it has refused its command line, its own message is above';
    return { input, error: new EnvironmentError(why), isTrial: !hasBegun };
  }
}

function judged(
  input: string,
  file: string,
  { cwd }: Request,
  described: readonly Argument[],
  launcher: CommandLauncher,
  options: WatchOptions,
): Promise<Result> {
  const { keepRunning } = options;
  const machine = {
    append: machineProperty(described, 'append'),
    initrd: modulesOf(described, cwd),
    memory: memoryOf(described),
  };
  const taken = new Set<number>();
  const drives = drivesOf(described).flatMap(({ file: disk, ideIndex }) => {
    if (!disk || !ideIndex || disk === file) return [];
    let index = ideIndex;
    while (taken.has(index)) index++;
    taken.add(index);
    // Bochs runs elsewhere, and so needs whole paths.
    return { name: 'drive', value: `file=${escapeCommas(resolve(cwd, disk))},index=${index}` };
  });
  return checkKernel(
    input,
    kernelOf(described, file, cwd, listOf(options.symbols).at(-1)),
    // The signal reaches the user's QEMU through the command.
    { ...options, ...machine, signal: undefined },
    {
      launcher,
      interrupt: options.signal,
      keepRunning,
      input: launcher.input,
      // A clock that jumps ahead would cut short a wait for the user or the network.
      allowsOwnClock: !keepRunning && !launcher.input.isOpen(),
      qemuArguments: [...without(withConfigFiles(launcher.args, cwd), 'drive', 'hdb', 'hdc', 'hdd'), ...drives],
      unchecked: asksForHardware(described) ? [ON_TCG] : [],
    },
  );
}

/** QEMU may wait for a connection before it does anything else. */
async function withStartLimit(launcher: CommandLauncher, seconds: number, work: Promise<Result>): Promise<Result> {
  const end = (): unknown =>
    launcher.hasBegun || (launcher.guest && sendSignal(launcher.guest.qemu.process.pid, 'SIGKILL'));
  const timer = Number.isFinite(seconds)
    ? globalThis.setTimeout(end, Math.max(seconds, MONITOR_SECONDS) * 1000)
    : undefined;
  return work.finally(() => clearTimeout(timer));
}

/** For a QEMU that gdtlab does not watch.  */
async function endAtTimeOut(pid: number, seconds: number): Promise<void> {
  const end = performance.now() + seconds * 1000;
  while (isAlive(pid) && performance.now() < end) await setTimeout(POLL_MS);
  if (isAlive(pid)) sendSignal(pid, 'SIGTERM');
}

function refuse(given: readonly Argument[], { until }: WatchOptions): void {
  const alien = given.find(({ name }) => /^(daemonize|incoming|loadvm|preconfig)$/.test(name));
  if (alien)
    throw new InputError(
      `gdtlab did not watch this QEMU: it has to see the guest from its reset, in this process, which -${alien.name} does not allow`,
    );
  if (logItems(given).includes('tid'))
    throw new InputError(
      "gdtlab did not watch this QEMU: it reads QEMU's log, which -d tid splits into a file for each thread",
    );
  if (until !== undefined && hasOwnDebugger(given))
    throw new InputError(
      "--until needs QEMU's gdb stub, which the command takes for itself; use --until-serial or --after",
    );
}

async function canOpenWindow({ file, hasDisplay }: Request, given: readonly Argument[]): Promise<boolean> {
  return hasDisplay && !has(given, 'nographic') && !valuesOf(given, 'display').includes('none') && hasWindows(file);
}
