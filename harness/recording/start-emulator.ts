// Starts the emulator for a run, with the plugin where that can be had.

import { EnvironmentError } from '../../errors/errors.ts';
import { pluginLibrary, triesOlderPlugin } from '../../host/plugin.ts';
import { locate } from '../../host/programs.ts';
import { removeFolder, scratchFolder, withCauseIfFull } from '../../host/scratch.ts';
import { ProgramFailure } from '../../host/tools.ts';
import { abortable } from '../../host/waiting.ts';
import { prepareMedium } from '../../images/media.ts';
import { BochsGuest } from '../engines/bochs/guest.ts';
import { requireBochs } from '../engines/bochs/machine.ts';
import type { Guest, Recording } from '../engines/machine.ts';
import { guestArguments } from '../engines/qemu/command-line/arguments.ts';
import { QemuGuest } from '../engines/qemu/guest.ts';
import { requireQemu, startGuestQemu } from '../engines/qemu/process.ts';
import type { QemuSetup } from '../engines/qemu/qemu-setup.ts';
import { startQemuGuest } from '../engines/qemu/start-guest.ts';
import { Consoles } from '../engines/serial.ts';
import type { Listener } from '../engines/trace-events.ts';
import type { BootProgress } from './boot-progress.ts';
import { InputFeeder } from './input-feeder.ts';
import type { RunPlan } from './run-plan.ts';

export interface Emulator {
  readonly guest: Guest;
  readonly consoles: Consoles;
  /** Why there is no plugin, if there is none. */
  readonly lack?: string;
  /** Each boot has a listener of its own. */
  listener?: Listener;
  progress?: BootProgress;
  readonly input?: InputFeeder;
}

const REFUSED = 'this QEMU does not take the plugin';

export async function withEmulator<Result>(
  plan: RunPlan,
  use: (emulator: Emulator) => Promise<Result>,
): Promise<Result> {
  const { history, machine, starter } = plan;
  const without = (lack: string): Promise<Result> => withGuest(plan, { lack }, use);
  if (!history) return without('it was turned off');
  if (machine.engine === 'bochs') return without('Bochs shows them only at intervals');
  if (machine.accel === 'kvm') return without('KVM shows them only at intervals, and no exception');
  const plugin = await pluginLibrary().catch((error: unknown) => {
    if (!(error instanceof EnvironmentError)) throw error;
  });
  if (!plugin)
    return without(locate('cc') ? 'the plugin for QEMU does not compile' : 'the plugin for QEMU needs a C compiler');
  if (starter) return (await starter.takesPlugin(plugin)) ? withGuest(plan, { plugin }, use) : without(REFUSED);
  return withGuest(plan, { plugin }, use).catch((error: unknown) => {
    const said = error instanceof ProgramFailure ? error.output : '';
    if (!/load plugin|-plugin|plugin interface|plugins? (is |are )?not/i.test(said)) throw error;
    return triesOlderPlugin(said) ? withEmulator(plan, use) : without(REFUSED);
  });
}

async function withGuest<Result>(
  plan: RunPlan,
  { plugin, lack }: { plugin?: string; lack?: string },
  use: (emulator: Emulator) => Promise<Result>,
): Promise<Result> {
  const { stops, ownClock, logsAll, machine } = plan;
  const consoles = new Consoles(stops.untilSerial, plan.failOn);
  let emulator: Emulator | undefined;
  const listener: Listener = (event) => {
    plan.replay?.listener?.(event);
    return emulator?.listener?.(event);
  };
  const guest = await startGuest(plan, consoles, {
    listener,
    takesInput: plan.sent !== undefined,
    recordFile: plan.replay?.recordFile,
    plugin,
    ownClock,
    mayMuteLog: !logsAll,
    protectionOnly: stops.leader !== undefined,
  });
  const hasStarted = (): boolean => Boolean(emulator?.progress?.hasStarted || emulator?.progress?.hasEntered);
  const input = plan.sent && guest instanceof QemuGuest ? new InputFeeder(guest, hasStarted) : undefined;
  emulator = { guest, consoles, lack, input };
  if (!plan.isLive) void input?.repeat(plan.sent ?? [], consoles);
  try {
    return await abortable(
      machine.signal,
      () => guest.close(),
      () => use(emulator),
    );
  } finally {
    input?.close();
    await guest.close();
  }
}

async function startGuest(
  { kernel, machine, medium, starter }: RunPlan,
  consoles: Consoles,
  recording: Recording,
): Promise<Guest> {
  if (machine.engine === 'bochs') requireBochs();
  else if (!starter) requireQemu(machine);
  const folder = scratchFolder();
  try {
    if (starter) return await starter.start(folder, consoles, recording);
    const prepared = await (medium?.(folder) ?? prepareMedium(kernel, folder, machine));
    machine.signal?.throwIfAborted();
    if (machine.engine === 'bochs') {
      consoles.unread.push('the debug console');
      return await BochsGuest.start(folder, prepared, consoles.serial, machine, recording);
    }
    // It runs in the user's folder, where the paths in the user's own arguments start.
    const cwd = process.cwd();
    const setup: QemuSetup = {
      args: guestArguments(prepared, kernel.firmware, machine),
      cwd,
      start: (args) => startGuestQemu(folder, machine, args, { cwd, file: machine.qemuFile }),
      usesKvm: machine.accel === 'kvm',
    };
    return await startQemuGuest(folder, setup, consoles, recording, machine.signal);
  } catch (error) {
    const cause = withCauseIfFull(error);
    removeFolder(folder);
    throw cause;
  }
}
