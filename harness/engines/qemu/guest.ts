// A user's kernel in QEMU.

import type { Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import type { Fault } from '../../../capture/cpu-state.ts';
import { likeliestCpu } from '../../../capture/history/likeliest-cpu.ts';
import { type Episode, faultAt, parseAbort, parseEpisodes, stateOf } from '../../../capture/logs/qemu-log.ts';
import { namedPipe } from '../../../host/pipe.ts';
import { Tail } from '../../../host/tail.ts';
import { linearIp, movedTo, type Registers } from '../../../x86/registers.ts';
import type { Guest, GuestEditor, GuestEvent, GuestOptions, Recording } from '../machine.ts';
import type { Serial } from '../serial.ts';
import type { TraceEvent } from '../trace-events.ts';
import { ExitPort } from './exit-port.ts';
import { Gdb } from './gdb.ts';
import { LogStream } from './log-stream.ts';
import { QemuMachine } from './monitor.ts';
import { NestedExceptions } from './nested-exceptions.ts';
import { type Foreign, type Qemu, startQemu } from './process.ts';
import { QmpRefusal } from './qmp.ts';
import { Ram } from './ram.ts';
import { QemuTracePlugin } from './trace-plugin.ts';
import { TraceQueue } from './trace-queue.ts';

/** So many like exceptions in a row are no accident. */
const LOOP = 24;
/** The log and the monitor are separate streams, and the log may be this much behind. */
const LOG_LAG_MS = 200;

const CHANNELS = { serial: 4, gdb: 5, answers: 6 } as const;
/** For QEMU to take the request to stop, before the CPU that has written to the exit port goes on. */
const STOP_MS = 20;

/** How QEMU is started. */
export interface QemuSetup {
  /** Given the path that the log goes to. */
  readonly args: (log: string) => readonly string[];
  /** The names of the chardevs for the serial port and the gdb stub. */
  readonly chardevs: readonly [serial: string, gdb: string];
  readonly foreign?: Foreign;
  /** Whether the user's own debugger has the gdb stub, and whether it is to start the guest. */
  readonly lacksGdb?: boolean;
  readonly waitsForUser?: boolean;
  readonly onLog?: (text: string) => void;
}

export class QemuGuest extends QemuMachine implements Guest {
  private readonly gdb: Gdb;
  private readonly ram: Ram;
  private readonly breakpoints = new Set<bigint>();
  private readonly log = new Tail(1 << 16, 'check_exception');
  private readonly nesting = new NestedExceptions();
  private readonly stream: LogStream;
  private readonly queue?: TraceQueue;
  /** Whether the guest's end was a reset, and no power-off. */
  wasReset = false;
  private running = false;
  private started = false;
  /** The CPU that wrote to the exit port, as it was then. */
  private exiting?: { readonly cpu: number; readonly registers: Registers };

  static async start(
    folder: string,
    setup: QemuSetup,
    serial: Serial,
    options: GuestOptions,
    recording: Recording,
  ): Promise<QemuGuest> {
    const { args, port } = ExitPort.replace(setup.args(join(folder, 'log')), folder);
    const pipe = await namedPipe(folder, 'log', options.signal);
    const tracePlugin = recording.plugin === undefined ? undefined : new QemuTracePlugin(folder);
    args.push(...(tracePlugin?.arguments(recording.plugin ?? '', CHANNELS.answers, port?.file) ?? []));
    // It runs in the user's folder, where the paths in the user's own arguments start.
    const qemu = startQemu(folder, options, [...setup.chardevs, undefined], args, {
      cwd: process.cwd(),
      foreign: setup.foreign,
    });
    return new QemuGuest(qemu, folder, setup, serial, pipe, options.accel !== 'kvm', recording, tracePlugin, port);
  }

  private constructor(
    readonly qemu: Qemu,
    folder: string,
    private readonly setup: QemuSetup,
    private readonly serial: Serial,
    private readonly pipe: Socket,
    private readonly logs: boolean,
    private readonly recording: Recording,
    readonly tracePlugin?: QemuTracePlugin,
    private readonly exitPort?: ExitPort,
  ) {
    super(qemu.qmp, folder);
    const { process } = qemu;
    this.ram = new Ram(process.pid, (command) => this.monitor(command));
    this.gdb = new Gdb(process.channel(CHANNELS.gdb), process.changes);
    const queue =
      recording.listener &&
      new TraceQueue((traceEvent) => this.heard(traceEvent), {
        answers: process.channel(CHANNELS.answers),
        registersOf: async (cpu) => (await this.registers(cpu))[0] as Registers,
        silenceMs: () => this.qmp.silenceMs,
        onError: (error) => process.changes.fail(error),
      });
    this.queue = queue;
    const onText = (text: string): void => {
      setup.onLog?.(text);
      if (this.exiting) return;
      this.log.add(text);
      this.nesting.add(text);
    };
    this.stream = new LogStream(onText, queue && ((item) => queue.add(item)));
    pipe.on('data', (bytes: Buffer) => {
      this.stream.add(bytes.toString('latin1'));
      process.changes.notify();
    });
    process.channel(CHANNELS.serial).on('data', (bytes: Buffer) => {
      serial.add(bytes);
      process.changes.notify();
    });
  }

  get exitStatus(): number | undefined {
    return this.exitPort?.status;
  }

  /** From the write to the exit port on, all that the guest does would never have happened. */
  get hasExited(): boolean {
    return this.exiting !== undefined;
  }

  get hasQuit(): boolean {
    return this.qemu.process.ended && !this.aborted;
  }

  get lacksBreakpoints(): boolean {
    return this.setup.lacksGdb === true;
  }

  override async registers(cpu?: number): Promise<Registers[]> {
    const { exiting } = this;
    const all = await super.registers(cpu);
    return all.map((each, index) => (exiting?.cpu === (cpu ?? index) ? exiting.registers : each));
  }

  private heard(traceEvent: TraceEvent): Promise<void> | void {
    if (this.exiting) return;
    if (traceEvent.kind !== 'step' || traceEvent.cause !== 'exit') return this.recording.listener?.(traceEvent);
    const { cpu, next, registers } = traceEvent;
    this.qmp.execute('stop').catch(() => {});
    // The guest's last output is still on its way.
    return setTimeout(STOP_MS).then(() => {
      this.exiting = registers && { cpu, registers: movedTo(registers, next) };
    });
  }

  get editor(): GuestEditor {
    return {
      writePhysical: (address, bytes) => this.gdb.writePhysical(address, bytes),
      setRegister: (cpu, name, value) => this.gdb.setRegister(cpu, name, value),
      step: (address) => this.stepOff(address),
    };
  }

  get showsReturns(): boolean {
    return this.tracePlugin !== undefined;
  }

  override async readPhysical(address: bigint, length: number): Promise<Uint8Array> {
    return (await this.ram.read(address, length)) ?? super.readPhysical(address, length);
  }

  async settle(): Promise<void> {
    await this.queue?.settle(() => this.stream.flush());
  }

  /** By the real-time clock chip, which follows the guest's clock. */
  async seconds(): Promise<number | undefined> {
    if (!this.recording.ownClock) return undefined;
    const time = await this.qmp
      .execute('qom-get', { path: '/machine', property: 'rtc-time' })
      .catch((error: unknown) => (error instanceof QmpRefusal ? undefined : Promise.reject(error)));
    if (!time) return undefined;
    const field = (name: string): number => (time as Record<string, number>)[`tm_${name}`] ?? 0;
    return (
      Date.UTC(1900 + field('year'), field('mon'), field('mday'), field('hour'), field('min'), field('sec')) / 1000
    );
  }

  /** Whether QEMU has ended itself over a mistake of the guest. */
  get aborted(): boolean {
    return this.qemu.process.ended && /^qemu: fatal: /m.test(this.qemu.process.output.text);
  }

  get firstNested(): Fault | undefined {
    return this.nesting.first;
  }

  async advance(ms: number, heedsSerial = true): Promise<GuestEvent> {
    const { changes } = this.qemu.process;
    const { halts } = this.stream;
    if (!this.running) await this.resume();
    const event = await changes.until(
      () =>
        this.qmp.events.some((each) => each.event === 'STOP')
          ? 'stop'
          : heedsSerial && this.serial.matched
            ? 'serial'
            : this.stream.halts > halts
              ? 'running'
              : undefined,
      ms,
    );
    if (this.exitStatus !== undefined && (event === 'stop' || !this.tracePlugin)) {
      await this.qmp.execute('stop');
      this.running = false;
      return 'power-off';
    }
    if (event !== 'stop') return event ?? 'running';
    if (
      this.setup.foreign &&
      !this.qmp.events.some((each) => each.event === 'SHUTDOWN') &&
      !(await this.standsAtBreakpoint())
    ) {
      // The user has paused the guest, and will let it go on.
      this.qmp.events = [];
      return 'running';
    }
    this.running = false;
    const shutdown = this.qmp.take('SHUTDOWN');
    if (!shutdown) return 'breakpoint';
    this.wasReset = shutdown.data?.reason === 'guest-reset';
    if (!this.wasReset) return 'power-off';
    const triple =
      !this.logs || (await changes.until(() => this.log.text.includes('Triple fault') || undefined, LOG_LAG_MS));
    return triple ? 'triple-fault' : 'reset';
  }

  async pause(): Promise<GuestEvent | undefined> {
    if (!this.running) return undefined;
    const stop = (): Promise<unknown> => this.qmp.execute('stop');
    await (this.queue?.hurry(stop) ?? stop());
    if (this.exitStatus !== undefined || this.qmp.events.some(({ event }) => event === 'SHUTDOWN'))
      return this.advance(LOG_LAG_MS);
    this.running = false;
    return undefined;
  }

  async setBreakpoint(address: bigint, on: boolean): Promise<void> {
    await this.qemu.ready;
    if (this.lacksBreakpoints) return;
    await this.gdb.setBreakpoint(address, on);
    this.breakpoints[on ? 'add' : 'delete'](address);
  }

  async crash(): Promise<Fault> {
    const { text } = this.log;
    const aborted = this.aborted && parseAbort(`${text.split('qemu: fatal')[0]}\n${this.qemu.process.output.text}`);
    if (aborted) return aborted;
    const all = await this.registers();
    const episodes = parseEpisodes(text);
    // With several CPUs the log mixes their lines, and does not say whose they are.
    const triple = episodes.findLastIndex(({ chain }) => chain.length > 1);
    const fallback = (all.find(({ halted }) => !halted) ?? all[0]) as Registers;
    const fault = faultAt(episodes, triple, 'triple-fault', fallback) ?? {
      end: 'triple-fault',
      cpu: 0,
      chain: [],
      registers: fallback,
    };
    return { ...fault, cpu: likeliestCpu(fault.registers, all) };
  }

  isLooping(): boolean {
    const episodes = parseEpisodes(this.log.text)
      .slice(-LOOP - 1, -1)
      .filter(({ chain }) => chain.length > 0);
    const key = (episode: Episode): string => {
      const state = stateOf(episode);
      return `${episode.chain[0]?.vector} ${episode.chain[0]?.cr2} ${state?.ip} ${Object.values(state?.general ?? {})}`;
    };
    return episodes.length >= LOOP - 4 && episodes.every((episode) => key(episode) === key(episodes[0] as Episode));
  }

  async exceptions(): Promise<Fault[]> {
    const [episodes, all] = [parseEpisodes(this.log.marked), await this.registers()];
    return episodes.flatMap((episode, index) => {
      const fault = episode.chain.length > 0 ? faultAt(episodes, index, 'handler') : undefined;
      return fault ? { ...fault, cpu: likeliestCpu(fault.registers, all) } : [];
    });
  }

  /** Lets QEMU end in good order, within so long. */
  async quit(ms: number): Promise<void> {
    const quit = (): Promise<unknown> => this.qmp.execute('quit').catch(() => {});
    await Promise.race([
      Promise.all([this.queue?.hurry(quit) ?? quit(), this.qemu.process.exited]),
      setTimeout(ms, undefined, { ref: false }),
    ]);
  }

  close(): Promise<void> {
    this.pipe.destroy();
    this.tracePlugin?.close();
    return this.qemu.process.close();
  }

  private async standsAtBreakpoint(): Promise<boolean> {
    return this.breakpoints.size > 0 && (await this.registers()).some((each) => this.breakpoints.has(linearIp(each)));
  }

  private async stepOff(address: bigint): Promise<void> {
    await this.gdb.setBreakpoint(address, false);
    await this.gdb.step();
    await this.gdb.setBreakpoint(address, true);
    await this.qmp.execute('query-status');
  }

  /** A CPU that stands on a breakpoint has to step off it first. */
  private async resume(): Promise<void> {
    await this.qemu.ready;
    const under =
      this.breakpoints.size > 0
        ? (await this.registers()).map(linearIp).filter((address) => this.breakpoints.has(address))
        : [];
    for (const address of new Set(this.started ? under : [])) await this.stepOff(address);
    // A step may have ended the guest.
    const shutdown = this.qmp.events.filter(({ event }) => event === 'SHUTDOWN');
    this.qmp.events = shutdown.length > 0 && this.started ? [...shutdown, { event: 'STOP' }] : [];
    const isUsers = this.setup.waitsForUser && !this.started;
    this.started = true;
    this.running = true;
    if (shutdown.length === 0 && !isUsers) await this.qmp.execute('cont');
  }
}
