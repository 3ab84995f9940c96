// Starting QEMU with no network and no port: every connection is a socket that it inherits.

import { accessSync, constants } from 'node:fs';
import type { Duplex } from 'node:stream';
import { EnvironmentError } from '../../../errors/errors.ts';
import { EmulatorProcess, type Launch } from '../../../host/emulator-process.ts';
import { required } from '../../../host/programs.ts';
import type { MachineOptions } from '../machine.ts';
import { Qmp } from './clients/qmp.ts';
import type { Argument } from './command-line/syntax.ts';
import { wordsOf } from './command-line/syntax.ts';

export interface Qemu {
  readonly process: EmulatorProcess;
  readonly qmp: Qmp;
  /** Resolves when the monitor takes commands. */
  readonly ready: Promise<unknown>;
}

/** A slow machine may need a while to start QEMU, whatever time-out the guest has. */
export const MONITOR_SECONDS = 10;

/** QEMU then pauses the guest as if at a breakpoint, and says why only on standard error. */
const KVM_GAVE_UP = {
  pattern: /^KVM(:| internal error)/m,
  cause: 'KVM could not run this guest. Leave out --accel kvm, or use --engine bochs',
};

/** Throws unless QEMU can run this way. Call it before any file is made for QEMU. */
export function requireQemu({ accel }: MachineOptions): string {
  const file = required('qemu');
  const cause = 'KVM is not available: /dev/kvm is absent, or this user may not open it';
  if (accel === 'kvm' && !hasKvm())
    throw new EnvironmentError(`${cause}. Leave out --accel kvm, or use --engine bochs`, { cause });
  return file;
}

export function hasKvm(): boolean {
  try {
    accessSync('/dev/kvm', constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** A command line that is not gdtlab's own. */
export type Foreign = Pick<Launch, 'file'>;

/** A QEMU that runs a guest, whoever started it. */
export interface QemuConnection extends Omit<Qemu, 'process'> {
  readonly process: Pick<EmulatorProcess, 'pid' | 'changes' | 'ended' | 'status' | 'output' | 'exited' | 'close'> &
    Partial<Pick<EmulatorProcess, 'hold'>>;
  /** The chardev `GDB_CHARDEV`. */
  readonly gdb: Duplex;
}

export const GDB_CHARDEV = 'gdtlab-gdb';

export function startGuestQemu(
  folder: string,
  options: MachineOptions,
  args: readonly Argument[],
  { cwd, foreign, file }: { cwd: string; foreign?: Foreign; file?: string },
): QemuConnection {
  const qemu = startQemu(folder, options, [GDB_CHARDEV], wordsOf(args), { cwd, foreign, file });
  return { ...qemu, gdb: qemu.process.channel(4) };
}

/** Starts paused. Each of `channels` is a socket, on descriptor 4 and up, and one that has a name is a chardev. */
export function startQemu(
  folder: string,
  options: MachineOptions,
  channels: readonly (string | undefined)[],
  args: readonly string[],
  {
    cwd = folder,
    foreign,
    inherits,
    file,
  }: Pick<Launch, 'inherits'> & { cwd?: string; file?: string; foreign?: Foreign } = {},
): Qemu {
  const monitor = 'gdtlab-monitor';
  const chardevs = [monitor, ...channels].flatMap((id, index) =>
    id ? ['-chardev', `socket,id=${id},fd=${3 + index}`] : [],
  );
  const bare = ['-nodefaults', '-no-user-config', '-nic', 'none', '-display', 'none'];
  if (!args.includes('-accel')) bare.push('-accel', options.accel ?? 'tcg');
  const process = new EmulatorProcess({
    name: 'QEMU',
    file: foreign?.file ?? file ?? requireQemu(options),
    args: [...(foreign ? [] : bare), '-S', ...chardevs, '-mon', `${monitor},mode=control`, ...args],
    folder,
    cwd,
    channels: 1 + channels.length,
    inherits,
    fatal: options.accel === 'kvm' ? KVM_GAVE_UP : undefined,
  });
  const seconds = Math.max(3, Math.min(options.timeout ?? MONITOR_SECONDS, MONITOR_SECONDS));
  const qmp = new Qmp(process.channel(3), process.changes, (cause) => process.error(cause), seconds);
  const ready = qmp.execute('qmp_capabilities');
  ready.catch(() => {});
  return { process, qmp, ready };
}
