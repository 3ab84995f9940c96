// Starts QEMU from the user's command line: first the user's own, and then quiet copies for any further runs.

import type { Guest, Recording } from '../engines/machine.ts';
import { drivesOf, withConfigFiles } from '../engines/qemu/command-line/machine-config.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { has } from '../engines/qemu/command-line/syntax.ts';
import type { QemuGuest } from '../engines/qemu/guest.ts';
import { startGuestQemu } from '../engines/qemu/process.ts';
import type { QemuSetup } from '../engines/qemu/qemu-setup.ts';
import { startQemuGuest } from '../engines/qemu/start-guest.ts';
import type { Consoles } from '../engines/serial.ts';
import type { Launcher, Starter } from '../recording/run-plan.ts';
import { GuestInput } from './guest-input.ts';
import { endsByItself, handBack } from './hand-back.ts';
import { takesPlugin } from './qemu-features.ts';
import { rewritten } from './rewrite.ts';
import type { Request } from './stand-in.ts';
import type { UserLog } from './user-log.ts';
import { logItems, userLog } from './user-log.ts';
import { connectTo } from './users-process.ts';

export class CommandLauncher implements Launcher {
  /** The user's own, once it has been started. */
  guest?: QemuGuest;
  /** Whether gdtlab has ended a guest that would have run on. */
  hasEndedGuest = false;
  readonly args: readonly Argument[];
  readonly input: GuestInput;

  private log?: UserLog;
  private handedBack?: Promise<void>;

  /** `described` has the options of any -readconfig too. */
  constructor(
    private readonly request: Request,
    readonly given: readonly Argument[],
    private readonly described: readonly Argument[],
    private readonly keepRunning: boolean,
    canOpenWindow: boolean,
  ) {
    this.args = rewritten(given, described, canOpenWindow);
    const hasEnded = (): boolean => Boolean(this.guest?.tracePlugin?.state.word('inputHasEnded'));
    this.input = new GuestInput(request, withConfigFiles(this.args, request.cwd), hasEnded);
  }

  /** Whether QEMU took the command line. */
  get hasBegun(): boolean {
    return this.guest?.started === true;
  }

  get cwd(): string {
    return this.request.cwd;
  }

  takesPlugin(library: string): Promise<boolean> {
    return takesPlugin(this.request.file, library);
  }

  async start(folder: string, consoles: Consoles, recording: Recording): Promise<Guest> {
    const { request, given, cwd } = this;
    this.log = await userLog(given, request, folder);
    const before = [
      ...(this.log?.before ?? []),
      ...(process.env.GDTLAB_OLDER_PLUGIN ? ['export GDTLAB_OLDER_PLUGIN=1'] : []),
    ];
    const setup: QemuSetup = {
      args: this.args,
      described: withConfigFiles(this.args, cwd),
      cwd,
      start: (args) => connectTo(request, folder, args, before),
      sparePipes: request.sparePipes,
      users: { logItems: logItems(given), onLog: this.log?.write, startsPaused: has(given, 'S') },
    };
    const guest = await startQemuGuest(folder, setup, consoles, recording);
    this.guest = guest;
    return guest;
  }

  /** Resolves when the user's QEMU has ended. */
  handBack(staysUp = this.keepRunning): Promise<void> {
    const { guest } = this;
    if (!guest) return Promise.resolve();
    if (!this.handedBack) this.hasEndedGuest = !staysUp && !endsByItself(guest);
    this.handedBack ??= handBack(guest, staysUp).finally(() => this.log?.close());
    return this.handedBack;
  }

  async release(): Promise<string | undefined> {
    const { guest } = this;
    if (guest?.tracer.signal !== undefined) return 'the command has ended QEMU';
    if (!drivesOf(this.described).some(({ isWritable }) => isWritable)) return undefined;
    if (this.keepRunning && guest && !endsByItself(guest)) return 'the guest still runs on its disk';
    // QEMU may have writes left to make.
    await this.handBack();
    return undefined;
  }

  again(given: readonly Argument[]): Starter {
    const { file, cwd } = this.request;
    const args = rewritten(given, this.described, false);
    return {
      takesPlugin: (library) => this.takesPlugin(library),
      start: (folder, consoles, recording) => {
        const start: QemuSetup['start'] = (all) => startGuestQemu(folder, {}, all, { cwd, foreign: { file } });
        return startQemuGuest(folder, { args, cwd, start }, consoles, recording);
      },
    };
  }
}
