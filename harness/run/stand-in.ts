// What runs in the place of one QEMU of the user's command: it records and judges the real one.

import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { EnvironmentError, InputError } from '../../errors/errors.ts';
import { startChild } from '../../host/child.ts';
import { tryTool } from '../../host/tools.ts';
import { listOf } from '../../images/media.ts';
import { openElf } from '../../inputs/elf.ts';
import { type Kernel, recognise } from '../../inputs/kernel.ts';
import type { Result } from '../../report/result.ts';
import { type CheckOptions, examine } from '../check/check.ts';
import {
  type Argument,
  drivesOf,
  isQuestion,
  isUefi,
  memoryOf,
  modulesOf,
  parseArguments,
  valuesOf,
} from '../engines/qemu/command-line.ts';
import { CommandLauncher } from './launcher.ts';
import { asksForHardware, hasOwnDebugger, rewritten, serialOf } from './rewrite.ts';

export type StandInOptions = CheckOptions & { readonly keepRunning?: boolean };

/** What one QEMU came to. */
export type QemuReport =
  | { readonly result: Result }
  | {
      readonly input: string;
      readonly kind: 'input' | 'environment' | 'internal';
      readonly message: string;
      readonly wasRefused?: boolean;
    };

export const OPTIONS_FILE = 'options';
const FOREVER = 86_400;
const ON_TCG = { what: 'the real CPU', why: 'KVM was asked for, and the run used TCG' };

/** Gives the status for the command. `now` fires when the command wants QEMU to end. */
export async function standIn(
  folder: string,
  file: string,
  words: readonly string[],
  now: AbortSignal,
): Promise<number> {
  const given = parseArguments(words);
  const passOn = async (): Promise<number> =>
    (await startChild(file, words, { stdio: 'inherit', detached: false }).ended).exitCode ?? 1;
  if (isQuestion(given) || bootedBy(given).length === 0) return passOn();
  const options = deserialize(readFileSync(join(folder, OPTIONS_FILE))) as StandInOptions;
  // The names sort in the order in which the QEMUs started.
  const name = join(folder, `${String(process.hrtime.bigint()).padStart(20, '0')}-${process.pid}`);
  const input = bootedBy(given)[0] ?? file;
  writeFileSync(`${name}.begun`, input);
  const tell = (outcome: QemuReport): void => {
    writeFileSync(`${name}.partial`, serialize(outcome));
    renameSync(`${name}.partial`, `${name}.outcome`);
  };
  const keepRunning = options.keepRunning === true || given.some((each) => each.name === 'S');
  const launcher = new CommandLauncher({
    file,
    given,
    keepRunning,
    now,
    canOpenWindow: await canOpenWindow(file, given),
  });
  try {
    refuse(given, options);
    if (asksForHardware(given))
      process.stderr.write('gdtlab: KVM was asked for, and this run uses TCG, which shows what the kernel does\n');
    const hosting = {
      launcher,
      keepRunning,
      now,
      // A clock that jumps ahead would cut short a wait for the user or the network.
      allowsOwnClock:
        !keepRunning &&
        !given.some(
          ({ name, value }) =>
            /^(icount|rtc|s|gdb|netdev)$/.test(name) || (/^(net|nic)$/.test(name) && value !== 'none'),
        ),
      unchecked: asksForHardware(given) ? [ON_TCG] : [],
    };
    const machine = {
      qemuArgs: words,
      append: valuesOf(given, 'append').at(-1),
      initrd: modulesOf(given),
      memory: memoryOf(given),
    };
    const waits = keepRunning ? { timeout: options.timeout ?? FOREVER } : {};
    tell({
      result: await examine(
        input,
        kernelOf(given, listOf(options.symbols).at(-1)),
        { ...options, ...machine, ...waits },
        hosting,
      ),
    });
    return launcher.status ?? 0;
  } catch (error) {
    const kind = error instanceof InputError ? 'input' : error instanceof EnvironmentError ? 'environment' : 'internal';
    const { message, stack = message } = error as Error;
    const hasQuit = kind === 'environment' && launcher.ownStatus === 0;
    tell({
      input,
      kind,
      wasRefused: !launcher.hasBegun && Boolean(launcher.ownStatus),
      message: hasQuit
        ? 'QEMU was ended before gdtlab had looked at the kernel; pass --keep-running if you end it yourself'
        : kind === 'internal'
          ? stack
          : message,
    });
    return launcher.status ?? launcher.ownStatus ?? 1;
  }
}

function refuse(given: readonly Argument[], { until, untilSerial }: StandInOptions): void {
  const alien = given.find(({ name }) => /^(daemonize|incoming|loadvm|preconfig)$/.test(name));
  if (alien)
    throw new InputError(
      `gdtlab has to see the guest from its reset, as a child of its own, which -${alien.name} does not allow`,
    );
  if (until !== undefined && hasOwnDebugger(given))
    throw new InputError(
      "--until needs QEMU's gdb stub, which the command takes for itself; use --until-serial or --after",
    );
  if (untilSerial !== undefined && !serialOf(rewritten(given, false)))
    throw new InputError("--until-serial needs the guest's first serial port on standard output or in a file");
}

/** What the machine boots, likeliest first. */
function bootedBy(given: readonly Argument[]): string[] {
  const boot = valuesOf(given, 'boot').at(-1) ?? '';
  const order = `${/(?:^|order=|once=)([a-dn]+)(?:,|$)/.exec(boot)?.[1] ?? ''}cad`;
  const rank = { disk: order.indexOf('c'), floppy: order.indexOf('a'), cd: order.indexOf('d'), flash: 9 };
  const isFirst = ({ value = '' }: Argument): number => Number(/index=0\b|bootindex=[01]\b/.test(value));
  const drives = drivesOf(
    given.toSorted((a, b) => isFirst(b) + Number(b.name === 'hda') - isFirst(a) - Number(a.name === 'hda')),
  )
    .filter(({ kind }) => kind !== 'flash' || !isUefi(given))
    .sort((a, b) => rank[a.kind] - rank[b.kind]);
  const files = [
    ...valuesOf(given, 'kernel').slice(-1),
    ...drives.map(({ file }) => file),
    ...(isUefi(given) ? [] : valuesOf(given, 'bios')),
  ];
  // A disk that holds only data boots nothing.
  return files.toSorted((a, b) => Number(!known(a)) - Number(!known(b)));
}

function known(path: string, symbols?: string, firmware?: Kernel['firmware']): Kernel | undefined {
  try {
    return recognise(path, symbols, firmware);
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

function kernelOf(given: readonly Argument[], symbols?: string): Kernel {
  const [path = ''] = bootedBy(given);
  const firmware = isUefi(given) ? 'uefi' : 'bios';
  const elf = symbols === undefined ? undefined : openElf(symbols);
  const kernel = known(path, symbols, firmware);
  const isDirect = valuesOf(given, 'kernel').includes(path);
  return kernel
    ? { ...kernel, direct: isDirect && kernel.kind !== 'uefi' }
    : { path: '', size: 0, kind: isDirect ? 'linux' : 'disk', firmware, direct: false, elf, entries: [] };
}

async function canOpenWindow(file: string, given: readonly Argument[]): Promise<boolean> {
  const { DISPLAY, WAYLAND_DISPLAY } = process.env;
  const isHeadless = given.some(({ name, value }) => name === 'nographic' || (name === 'display' && value === 'none'));
  if (isHeadless || !(DISPLAY || WAYLAND_DISPLAY || process.platform === 'darwin')) return false;
  return /^(gtk|sdl|cocoa)$/m.test(
    (await tryTool(file, ['-display', 'help'], { cwd: process.cwd(), seconds: 10 })).output,
  );
}
