// A user's kernel in QEMU: running it, stopping it, and what ended its run.

import type { Socket } from 'node:net';
import type { Fault } from '../../../capture/cpu-state.ts';
import type { FollowedFile } from '../../../host/follow-file.ts';
import { FairClock } from '../../../host/process-info.ts';
import { hex } from '../../../x86/numbers.ts';
import { PhysicalMemory } from '../../../x86/paging.ts';
import type { Msrs, Registers } from '../../../x86/registers.ts';
import { movedTo } from '../../../x86/registers.ts';
import type { Guest, GuestEvent, Recording } from '../machine.ts';
import type { Consoles } from '../serial.ts';
import { Breakpoints } from './clients/breakpoints.ts';
import { tryPress } from './clients/keyboard.ts';
import { QemuMachine } from './clients/monitor.ts';
import { QmpRefusal } from './clients/qmp.ts';
import { Ram } from './clients/ram.ts';
import { actionsOf, drivesOf, hasOwnDebugger } from './command-line/machine-config.ts';
import { type ExitPort, mayUsePort } from './exit-port.ts';
import type { TracerSetup } from './log/tracer.ts';
import { Tracer } from './log/tracer.ts';
import type { QemuTracePlugin } from './plugin/trace-plugin.ts';
import type { QemuConnection } from './process.ts';
import type { QemuSetup } from './qemu-setup.ts';

/** How long QEMU may take to send an event that is sure to come. */
const EVENT_MS = 10_000;

export interface GuestParts {
  readonly folder: string;
  readonly setup: QemuSetup & Required<Pick<QemuSetup, 'described'>>;
  readonly recording: Recording;
  readonly consoles: Consoles;
  readonly followed: readonly FollowedFile[];
  readonly tracing: Omit<TracerSetup, 'registersOf' | 'mayUsePort' | 'hasPrintedEnough' | 'bytesToGo'>;
  readonly plugin?: QemuTracePlugin;
  readonly exitPort?: ExitPort;
  /** Leads to the first serial port. */
  readonly serialInput?: Socket;
}

export class QemuGuest extends QemuMachine implements Guest {
  readonly qemu: QemuConnection;
  readonly tracer: Tracer;
  readonly editor: Breakpoints;
  readonly tracePlugin?: QemuTracePlugin;
  readonly clock: FairClock;
  /** What has stopped the machine for good, unless it is reset. */
  shutdown?: 'reset' | 'power-off';
  /** Whether gdtlab lets it run. The user may have paused it all the same. */
  running = false;
  /** Whether QEMU has built the machine. */
  started = false;
  private readonly ram: Ram;
  private isFrozen = false;
  /** Whether gdtlab has paused it, so that a breakpoint where it stands has yet to be hit. */
  private isPausedInTime = false;
  private building?: Promise<void>;
  private atExit?: Promise<Registers[]>;

  constructor(readonly parts: GuestParts) {
    super(parts.tracing.qemu.qmp, parts.folder);
    this.qemu = parts.tracing.qemu;
    this.tracePlugin = parts.plugin;
    this.ram = new Ram(this.qemu.process.pid, (command) => this.monitor(command));
    this.clock = new FairClock(() => [this.qemu.process.pid]);
    this.editor = new Breakpoints(this.qemu, () => this.registers());
    this.tracer = new Tracer({
      ...parts.tracing,
      registersOf: async (cpu) => (await super.registers(cpu))[0] as Registers,
      hasPrintedEnough: () => {
        this.readConsoles();
        return this.running && parts.consoles.isMet?.() === true;
      },
      bytesToGo: () => parts.consoles.bytesToGo?.() ?? 0,
      mayUsePort: (registers, port) => mayUsePort(registers, port, new PhysicalMemory(this)),
    });
  }

  get exitStatus(): number | undefined {
    return this.tracer.exiting?.status ?? this.parts.exitPort?.status;
  }

  get hasExitDevice(): boolean {
    return this.parts.tracing.exitDevice !== undefined;
  }

  get mayQuit(): boolean {
    return this.parts.setup.users !== undefined || (this.hasExitDevice && !this.parts.exitPort);
  }

  get hasQuit(): boolean {
    return this.qemu.process.ended && !this.aborted;
  }

  get aborted(): boolean {
    const { ended, output } = this.qemu.process;
    return ended && this.tracer.crashLog.abort(output.text) !== undefined;
  }

  get lacksBreakpoints(): boolean {
    return hasOwnDebugger(this.parts.setup.args);
  }

  get showsReturns(): boolean {
    return this.tracePlugin !== undefined;
  }

  get isLogMuted(): boolean {
    return this.tracer.isMuted;
  }

  get hasLostLog(): boolean {
    return this.tracer.hasLostLog;
  }

  get reboots(): boolean {
    return actionsOf(this.parts.setup.described).reboot === 'reset';
  }

  muteLog(): Promise<void> {
    return this.tracer.mute(true);
  }

  /** The monitor shows the start of some earlier block as the address of a CPU that waits in the plugin. */
  override async registers(cpu?: number): Promise<Registers[]> {
    const { exiting } = this.tracer;
    // Nothing moves any more.
    if (exiting && cpu === undefined) this.atExit ??= super.registers();
    return (await ((cpu === undefined && this.atExit) || super.registers(cpu))).map((each, at) => {
      const index = cpu ?? at;
      const address = exiting?.cpu === index ? exiting.address : this.tracePlugin?.state.ofCpu(index, 'pausedAt')[0];
      return address ? movedTo(each, address) : each;
    });
  }

  override async msrs(): Promise<Msrs[] | undefined> {
    if (!this.isFrozen && !this.tracer.exiting) return super.msrs();
    return this.tracer.msrs.of(await this.registers(), (cpu) =>
      Boolean(this.tracePlugin?.state.ofCpu(cpu, 'unseenMsrWrites')[0]),
    );
  }

  override async readPhysical(address: bigint, length: number): Promise<Uint8Array> {
    return (await this.ram.read(address, length)) ?? super.readPhysical(address, length);
  }

  async frozen<Value>(read: () => Promise<Value>): Promise<Value | undefined> {
    const state = this.tracePlugin?.state;
    if (!state)
      return (await this.monitor('info status')).includes('paused') || (await this.pause()) ? undefined : read();
    state.write('pause', [1n]);
    this.isFrozen = true;
    try {
      const value = await read();
      return state.word('pause') ? value : undefined;
    } finally {
      this.isFrozen = false;
      if (!this.tracer.exiting) state.write('pause', [0n]);
    }
  }

  async settle(): Promise<void> {
    this.readConsoles();
    if (!this.qemu.process.ended) await this.tracer.settle();
  }

  /** By the real-time clock chip, which follows the guest's clock. */
  async seconds(): Promise<number | undefined> {
    if (!this.parts.recording.ownClock) return undefined;
    const time = await this.qmp
      .execute('qom-get', { path: '/machine', property: 'rtc-time' })
      .catch((error: unknown) => (error instanceof QmpRefusal ? undefined : Promise.reject(error)));
    if (!time) return undefined;
    const field = (name: string): number => (time as Record<string, number>)[`tm_${name}`] ?? 0;
    return (
      Date.UTC(1900 + field('year'), field('mon'), field('mday'), field('hour'), field('min'), field('sec')) / 1000
    );
  }

  async diskTransfers(): Promise<number> {
    if (drivesOf(this.parts.setup.described).length === 0) return 0;
    const drives = (await this.qmp.execute('query-blockstats')) as { stats: Record<string, number> }[];
    return drives.reduce((sum, { stats }) => sum + (stats.rd_bytes ?? 0) + (stats.wr_bytes ?? 0), 0);
  }

  async advance(ms: number, heedsSerial = true): Promise<GuestEvent> {
    const { halts } = this.tracer;
    if (!this.running && !this.shutdown && !this.tracer.exiting) await this.resume();
    const event = await this.qemu.process.changes.until(() => {
      if (this.tracer.exiting || this.shutdown || this.hasEvent('STOP')) return 'stop';
      if (this.tracer.signal !== undefined) return 'signal';
      if (this.tracer.hasLostLog) return 'lost-log';
      if (heedsSerial && (this.parts.consoles.isMet?.() ?? this.parts.consoles.serial.matched)) return 'serial';
      return this.tracer.halts > halts ? 'running' : undefined;
    }, ms);
    if (this.tracer.exiting) return 'power-off';
    if (this.parts.exitPort?.status !== undefined) {
      await this.qmp.execute('stop');
      this.running = false;
      return 'power-off';
    }
    return event === 'stop' ? this.stopped() : (event ?? 'running');
  }

  async pause(): Promise<GuestEvent | undefined> {
    if (this.running) await this.tracer.stopWith(() => this.qmp.execute('stop'));
    if (this.running && (this.exitStatus !== undefined || this.hasEvent('SHUTDOWN'))) return this.advance(EVENT_MS);
    this.isPausedInTime ||= this.running;
    this.running = false;
    return undefined;
  }

  /** Starts the machine again after a reset, paused. */
  async reboot(): Promise<void> {
    this.tracePlugin?.reset();
    await this.tracer.mute(false);
    this.tracer.crashLog.clear();
    this.tracer.msrs.clear();
    await this.editor.clear();
    await this.qmp.execute('set-action', { reboot: 'reset' });
    this.qmp.events = [];
    await this.qmp.execute('system_reset');
    await this.qemu.process.changes.until(() => this.hasEvent('RESET') || undefined, EVENT_MS);
    await this.qmp.execute('set-action', { reboot: 'shutdown' });
    this.shutdown = undefined;
  }

  async setBreakpoint(address: bigint, on: boolean): Promise<void> {
    await this.qemu.ready;
    if (!this.lacksBreakpoints) await this.editor.set(address, on);
  }

  async stepCpu(cpu: number): Promise<void> {
    // A stop reply that is still on its way would pass for the step's.
    await this.qmp.execute('query-status');
    await this.editor.stepCpu(cpu);
  }

  async pressEnter(): Promise<void> {
    if (!this.parts.setup.users) await tryPress(this.qmp, ['ret']);
  }

  async isRam(physical: bigint): Promise<boolean> {
    return (await this.monitor(`gpa2hva ${hex(physical)}`)).startsWith('Host virtual address');
  }

  /** The firmware leaves the q35's disk controller on, whose transfers end within moments. */
  async hasBusMaster(): Promise<boolean> {
    const spaces = (await this.monitor('info mtree')).split(/\r?\n\r?\n/);
    return spaces.some((space) => /alias bus master @(?!.*disabled)/.test(space) && !space.includes('ich9-ahci'));
  }

  async crash(): Promise<Fault> {
    const { crashLog } = this.tracer;
    return (
      (this.aborted && crashLog.abort(this.qemu.process.output.text)) || crashLog.tripleFault(await this.registers())
    );
  }

  /** The user's own QEMU lives on until it has been handed back. */
  async close(): Promise<void> {
    if (!this.parts.setup.users) await this.destroy();
  }

  destroy(): Promise<void> {
    for (const file of this.parts.followed) file.close();
    this.parts.serialInput?.destroy();
    this.tracer.close();
    return this.qemu.process.close();
  }

  /** The monitor may greet before the machine is built, but takes this command only afterwards. */
  built(): Promise<void> {
    this.building ??= this.awaitBuild();
    return this.building;
  }

  private async awaitBuild(): Promise<void> {
    await this.qemu.ready;
    const { qemu: version } = (await this.qmp.execute('query-version')) as { qemu: { major: number; minor: number } };
    const state = this.tracePlugin?.state;
    state?.checkLayout();
    // Before 8.2, what QEMU tells a plugin for a physical address is an offset into RAM.
    const givesRamOffsets = version.major < 8 || (version.major === 8 && version.minor < 2);
    if (state && givesRamOffsets) state.write('highRamOffset', [(await this.ram.highOffset()) ?? 0n]);
  }

  /** A guest that waits for its test must not keep Node from exiting. */
  unref(): void {
    const { tracing, serialInput } = this.parts;
    this.qemu.process.hold?.(false);
    for (const handle of [tracing.log, tracing.plugin?.socket, serialInput]) handle?.unref();
  }

  private readConsoles(): void {
    for (const file of this.parts.followed) file.read();
  }

  private hasEvent(name: string): boolean {
    return this.qmp.events.some(({ event }) => event === name);
  }

  private async stopped(): Promise<GuestEvent> {
    const event = this.qmp.take('SHUTDOWN');
    if (event) this.shutdown = /-reset$/.test(String(event.data?.reason)) ? 'reset' : 'power-off';
    if (!this.shutdown && this.parts.setup.users && (await this.editor.reached()).length === 0) {
      // The user has paused the guest, and will let it go on.
      this.qmp.take('STOP');
      return 'running';
    }
    this.running = false;
    this.readConsoles();
    if (this.shutdown !== 'reset') return this.shutdown ?? 'breakpoint';
    await this.tracer.settle();
    return this.parts.setup.usesKvm || this.tracer.crashLog.hasTripleFault ? 'triple-fault' : 'reset';
  }

  /** A CPU that stands on a breakpoint has to step off it first. */
  private async resume(): Promise<void> {
    if (!this.started) await this.built();
    else if (!this.isPausedInTime) for (const address of await this.editor.reached()) await this.editor.step(address);
    this.isPausedInTime = false;
    // A step may have ended the guest.
    const shutdown = this.qmp.events.filter(({ event }) => event === 'SHUTDOWN');
    this.qmp.events = shutdown.length > 0 && this.started ? [...shutdown, { event: 'STOP' }] : [];
    const isUsers = this.parts.setup.users?.startsPaused && !this.started;
    this.started = true;
    this.running = true;
    if (shutdown.length === 0 && !isUsers) await this.qmp.execute('cont');
  }
}
