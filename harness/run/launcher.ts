// Starts QEMU from the user's command line, and ends it as that command line would have it end.

import { existsSync, statSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { fileSource } from '../../host/byte-source.ts';
import type { Guest, Recording } from '../engines/machine.ts';
import { OWN_CLOCK } from '../engines/qemu/arguments.ts';
import { type Argument, drivesOf, valuesOf, wordsOf } from '../engines/qemu/command-line.ts';
import { QemuGuest } from '../engines/qemu/guest.ts';
import type { Serial } from '../engines/serial.ts';
import type { Launcher } from '../recording/record.ts';
import { CHARDEVS, hasOwnDebugger, quiet, rewritten, serialOf } from './rewrite.ts';
import { logItems, userLog } from './user-log.ts';

const [POLL_MS, QUIT_MS] = [10, 2000];

export interface Hosted {
  /** The real QEMU. */
  readonly file: string;
  readonly given: readonly Argument[];
  readonly canOpenWindow: boolean;
  readonly keepRunning: boolean;
  /** Fires when the command wants QEMU to end. */
  readonly now: AbortSignal;
  readonly signal?: AbortSignal;
}

export class CommandLauncher implements Launcher {
  /** The status that the command gets. Absent until QEMU has run. */
  status?: number;
  /** Whether QEMU took the command line. */
  hasBegun = false;
  private first?: QemuGuest;
  private readonly disks: string;

  constructor(private readonly hosted: Hosted) {
    this.disks = this.stamps();
  }

  /** Only the first run that gets going is the user's. */
  async start(folder: string, serial: Serial, recording: Recording): Promise<Guest> {
    const { file, given, canOpenWindow, signal } = this.hosted;
    const isUsers = this.status === undefined && !this.first?.aborted;
    const all = isUsers ? rewritten(given, canOpenWindow) : rewritten(quiet(given), false);
    const items = new Set([
      'int',
      'cpu_reset',
      ...(recording.plugin ? ['plugin'] : []),
      ...(isUsers ? logItems(given) : []),
    ]);
    const lacksGdb = hasOwnDebugger(all);
    const args = (log: string): string[] => [
      ...wordsOf(all),
      ...(lacksGdb ? [] : ['-gdb', `chardev:${CHARDEVS[1]}`]),
      ...['-no-reboot', '-no-shutdown', '-d', [...items].join(), '-D', log],
      ...(recording.ownClock ? OWN_CLOCK : []),
    ];
    const source = serialOf(all);
    // Without the firmware's words, there is no telling when it starts the image.
    serial.applicationStarted ||= source === undefined;
    const setup = {
      args,
      chardevs: CHARDEVS,
      foreign: { file, takesInput: isUsers },
      lacksGdb,
      waitsForUser: isUsers && given.some(({ name }) => name === 'S'),
      onLog: isUsers ? userLog(given) : undefined,
    };
    const guest = await QemuGuest.start(folder, setup, serial, { signal }, recording);
    if (!isUsers) return guest;
    this.first = guest;
    const { process: qemu } = guest.qemu;
    // The monitor may answer before the machine is built, but shows no CPU until then.
    guest.qemu.ready
      .then(() => guest.registers())
      .then(
        () => Object.assign(this, { hasBegun: true }),
        () => {},
      );
    const heard = (bytes: Uint8Array): void => {
      serial.add(bytes);
      qemu.changes.notify();
    };
    qemu.channel(2).on('data', (bytes: Buffer) => process.stderr.write(bytes));
    qemu.channel(1).on('data', (bytes: Buffer) => {
      if (guest.hasExited) return;
      process.stdout.write(bytes);
      if (source === 'stdout') heard(bytes);
    });
    if (typeof source === 'object') void follow(source.file, guest, heard);
    return guest;
  }

  async end(guest: Guest): Promise<void> {
    const { first, hosted } = this;
    if (guest !== first) return;
    const { qmp, process: qemu } = first.qemu;
    const says = (name: string, action: RegExp): boolean =>
      hosted.given.some((each) => each.name === name) ||
      valuesOf(hosted.given, 'action').some((value) => action.test(value));
    const order = (command: string, args?: Record<string, unknown>): Promise<unknown> =>
      qmp.execute(command, args).catch(() => {});
    if (hosted.keepRunning && !qemu.ended && first.exitStatus === undefined) {
      const isDown = String(await order('human-monitor-command', { 'command-line': 'info status' })).includes(
        'shutdown',
      );
      const [reboots, stays] = [!says('no-reboot', /reboot=shutdown/), says('no-shutdown', /shutdown=pause/)];
      const wasReset = isDown && first.wasReset && reboots;
      await order('set-action', { reboot: reboots ? 'reset' : 'shutdown', shutdown: stays ? 'pause' : 'poweroff' });
      if (wasReset) await order('system_reset');
      if (wasReset || !isDown) await order('cont');
      const goesOn = wasReset || !isDown || stays;
      while (goesOn && !qemu.ended && !hosted.now.aborted && first.exitStatus === undefined) await setTimeout(POLL_MS);
    }
    // QEMU has to put the terminal back, and to flush its disks.
    if (!qemu.ended) await first.quit(QUIT_MS);
    this.status = first.exitStatus ?? (first.aborted ? 134 : (qemu.status ?? 0));
  }

  /** Of a QEMU that ended by itself. */
  get ownStatus(): number | undefined {
    return this.first?.qemu.process.status;
  }

  obstacle(): string | undefined {
    return this.stamps() === this.disks
      ? undefined
      : 'the guest has written to its disk, so a second run would not be the same';
  }

  private stamps(): string {
    const stamp = (file: string): string =>
      existsSync(file)
        ? String(statSync(file, { bigint: true }).mtimeNs)
        : file.includes(':rw:')
          ? String(this.status)
          : '';
    return drivesOf(this.hosted.given)
      .map(({ file, isWritable }) => isWritable && stamp(file))
      .join();
  }
}

/** Passes on what QEMU adds to a file. */
async function follow(file: string, guest: QemuGuest, heard: (bytes: Uint8Array) => void): Promise<void> {
  await guest.qemu.ready.catch(() => {});
  for (let done = 0; !guest.qemu.process.ended; await setTimeout(POLL_MS, undefined, { ref: false })) {
    const bytes = statSync(file, { throwIfNoEntry: false })?.isFile()
      ? fileSource(file).read(done, 1 << 16)
      : Buffer.alloc(0);
    done += bytes.length;
    if (bytes.length > 0) heard(bytes);
  }
}
