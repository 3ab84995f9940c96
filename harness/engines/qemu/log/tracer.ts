// Turns QEMU's log, with the plugin's notes in it, into trace events. It deals itself with the notes that are about QEMU.

import type { Socket } from 'node:net';
import { untilAsleep } from '../../../../host/process-info.ts';
import type { AwaitedSocket } from '../../../../host/socket.ts';
import type { Registers } from '../../../../x86/registers.ts';
import type { Delivery, Listener, TraceReason } from '../../trace-events.ts';
import type { ExitDevice } from '../command-line/machine-config.ts';
import { exitStatusOf } from '../exit-port.ts';
import type { SharedState } from '../plugin/shared-state.ts';
import type { QemuConnection } from '../process.ts';
import { CrashLog } from './crash-log.ts';
import type { Note } from './log-stream.ts';
import { LogStream } from './log-stream.ts';
import type { ItemHandler } from './trace-queue.ts';
import { TraceQueue } from './trace-queue.ts';
import { WrittenMsrs } from './written-msrs.ts';

const NO_OPERAND = 2n ** 64n - 1n;
/** What the plugin sends on its socket, besides the number of a signal. As in plugin/notes.c. */
const [STILL_WAITING, EXITING] = ['w', 'x'].map((letter) => letter.charCodeAt(0));
/** After so many reminders of a note that has not come, it is lost. */
const MOST_REMINDERS = 4;
/** How long the note that follows a printed byte is waited for. */
const NOTE_MS = 200;
/** The data ports of COM1 to COM4, and the debug console. */
const OUTPUT_PORTS = [0x3f8, 0x2f8, 0x3e8, 0x2e8, 0xe9];

export interface TracerSetup {
  readonly qemu: QemuConnection;
  readonly log: Socket;
  /** What the log is to hold besides `int`. */
  readonly logItems: readonly string[];
  readonly plugin?: { readonly state: SharedState; readonly socket: AwaitedSocket };
  readonly exitDevice?: ExitDevice;
  readonly listener: Listener;
  readonly onLog?: (text: string) => void;
  /** False if the CPU will refuse an OUT to this port. */
  readonly mayUsePort: (registers: Registers, port: number) => Promise<boolean>;
  readonly registersOf: (cpu: number) => Promise<Registers>;
  /** Whether what the guest has printed by now ends a test's wait. */
  readonly hasPrintedEnough: () => boolean;
  /** If not, how many more bytes that takes at least. */
  readonly bytesToGo: () => number;
}

export class Tracer {
  readonly crashLog = new CrashLog();
  readonly msrs = new WrittenMsrs();
  /** The CPU that waits before the OUT which will end QEMU. */
  exiting?: { readonly cpu: number; readonly address: bigint; readonly status: number };
  /** The number of a signal that QEMU has had, and has yet to act on. */
  signal?: number;
  /** Whether the user has changed the log in the monitor, so that no note comes any more. */
  hasLostLog = false;
  isMuted = false;
  private readonly stream: LogStream;
  private readonly queue: TraceQueue;
  private isHeldAtText = false;
  private reminders = 0;
  private isReleased = false;

  constructor(private readonly setup: TracerSetup) {
    const { qemu, log, plugin, onLog, registersOf } = setup;
    const { changes } = qemu.process;
    const queue = new TraceQueue((item, registers) => this.handle(item, registers), {
      answers: plugin?.socket.stream,
      registersOf,
      silenceMs: () => qemu.qmp.silenceMs,
      onError: (error) => changes.fail(error),
    });
    this.queue = queue;
    const onText = (text: string): void => {
      onLog?.(text);
      if (!this.isReleased) this.crashLog.add(text);
    };
    this.stream = new LogStream(onText, (item) => queue.add(item));
    log.on('data', (bytes: Buffer) => {
      this.reminders = 0;
      this.stream.add(bytes.toString('latin1'));
      changes.notify();
    });
    plugin?.socket.stream.on('data', (bytes: Buffer) => {
      // Reminders that piled up while this process was busy count as one, since the note may be in the log's pipe too.
      for (const byte of new Set(bytes)) this.heard(byte);
      changes.notify();
    });
  }

  /** How often a CPU has come to a HLT that it had not run before. */
  get halts(): number {
    return this.stream.halts;
  }

  async settle(): Promise<void> {
    await this.queue.settle(() => this.stream.flush());
  }

  /** Runs a command that stops the CPUs, unless one waits before its exit. */
  async stopWith(stop: () => Promise<unknown>): Promise<void> {
    const { pid } = this.setup.qemu.process;
    // The text may have been read before the note of its last byte.
    if (this.setup.plugin?.state.word('holdsAfterOutput') && this.setup.hasPrintedEnough())
      await this.untilHeldAtText();
    const untilHeard = this.isHeldAtText ? () => untilAsleep(pid) : undefined;
    await this.queue.hurry(stop, () => this.exiting !== undefined && !this.isReleased, untilHeard);
    this.isHeldAtText = false;
  }

  /** The plugin is told of the silence before it starts, and after it has ended. */
  async mute(on: boolean): Promise<void> {
    const { qemu, plugin, logItems } = this.setup;
    if (on === this.isMuted || this.hasLostLog) return;
    this.isMuted = on;
    if (on) plugin?.state.write('logIsMuted', [1n]);
    await qemu.qmp.human(`log ${[...logItems, ...(on ? [] : ['int'])].join()}`);
    if (on) this.crashLog.clear();
    else plugin?.state.write('logIsMuted', [0n]);
  }

  /** From now on no CPU waits, and with `mutes` the log holds only what the user has asked for. */
  async release(mutes: boolean): Promise<void> {
    this.isReleased = true;
    if (mutes) await this.mute(true);
    this.setup.plugin?.state.write('logIsMuted', [0n]);
    this.queue.release();
  }

  close(): void {
    this.setup.log.destroy();
    this.setup.plugin?.socket.close();
    this.setup.plugin?.state.close();
  }

  /** Without a note, as for a byte that came before the awaited text could be complete, the CPU has run on. */
  private async untilHeldAtText(): Promise<void> {
    await this.setup.qemu.process.changes.until(() => this.isHeldAtText || undefined, NOTE_MS);
  }

  private async afterOutput(deliveries: Note['deliveries'] = []): Promise<'keep' | undefined> {
    for (const delivery of deliveries) await this.setup.listener(delivery);
    if (!this.setup.hasPrintedEnough()) {
      this.setup.plugin?.state.write('holdsAfterOutput', [BigInt(this.setup.bytesToGo())]);
      return undefined;
    }
    this.isHeldAtText = true;
    this.setup.qemu.process.changes.notify();
    return 'keep';
  }

  private heard(byte: number): void {
    const socket = this.setup.plugin?.socket;
    if (byte === EXITING) void this.queue.drained().then(() => socket?.close());
    else if (byte !== STILL_WAITING) this.signal = byte;
    else if (!this.queue.isHolding && (this.hasLostLog || ++this.reminders >= MOST_REMINDERS)) {
      this.hasLostLog = true;
      socket?.close();
    }
  }

  private handle(item: Note | Delivery, registers?: Registers): ReturnType<ItemHandler> {
    const { listener, plugin } = this.setup;
    if (item.kind === 'delivery') return listener(item);
    const { name, cpu, site, next, detail, deliveries, position } = item;
    if (name === 'store') return listener({ kind: 'store', cpu, site, physical: next, size: Number(detail) });
    if (name === 'printed') return this.afterOutput(deliveries);
    if (name === 'wrmsr' && registers) this.msrs.add(cpu, registers);
    const port = Number(BigInt.asUintN(16, registers?.general.rdx ?? 0n));
    if (name === 'exit' || (name === 'out' && this.isExit(port))) return this.beforeExit(item, registers as Registers);
    if (name === 'out' && !(OUTPUT_PORTS.includes(port) && plugin?.state.word('holdsOutput'))) return;
    const cause = (name === 'out' ? 'output' : name === 'wrmsr' ? 'writing' : name) as TraceReason;
    const event = {
      kind: 'step',
      cause,
      cpu,
      site,
      next,
      operand: detail === NO_OPERAND ? undefined : detail,
      registers,
      deliveries,
      position,
    } as const;
    return name === 'unmute' ? this.mute(false).then(() => listener(event)) : listener(event);
  }

  private isExit(port: number): boolean {
    const { exitDevice } = this.setup;
    return exitDevice !== undefined && port >= exitDevice.port && port < exitDevice.port + exitDevice.size;
  }

  private async beforeExit({ cpu, site }: Note, registers: Registers): Promise<'keep' | undefined> {
    if (!(await this.setup.mayUsePort(registers, this.setup.exitDevice?.port ?? 0))) return undefined;
    this.exiting = { cpu, address: site, status: exitStatusOf(Number((registers.general.rax ?? 0n) & 0xffn)) };
    this.setup.plugin?.state.write('pause', [1n]);
    this.setup.qemu.process.changes.notify();
    return 'keep';
  }
}
