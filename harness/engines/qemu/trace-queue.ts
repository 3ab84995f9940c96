// Hands the log's items to a listener one by one, and lets a CPU that waits in the plugin go on afterwards.

import type { Writable } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import type { Registers } from '../../../x86/registers.ts';
import type { Delivery, Listener, TraceEvent, TraceReason } from '../trace-events.ts';
import type { Note } from './log-stream.ts';

/** QEMU's monitor is deaf while it stops the CPUs, and one that waits in the plugin does not stop. */
const DEAF_MS = 1000;
const NO_OPERAND = 2n ** 64n - 1n;

export interface QueueConnections {
  readonly answers: Writable;
  readonly registersOf: (cpu: number) => Promise<Registers>;
  /** How long the monitor has owed an answer. */
  readonly silenceMs: () => number;
  readonly onError: (error: Error) => void;
}

export class TraceQueue {
  private readonly queue: (Note | Delivery)[] = [];
  private readonly answered = new WeakSet<Note>();
  private working?: Promise<void>;
  private current?: Promise<void>;
  private hurried = false;

  constructor(
    private readonly listener: Listener,
    private readonly ends: QueueConnections,
  ) {}

  add(item: Note | Delivery): void {
    if (this.hurried && item.kind === 'note') this.answer(item);
    this.queue.push(item);
    this.working ??= this.work();
  }

  /** Runs `stop`, which ends only if no CPU is kept waiting. */
  async hurry(stop: () => Promise<unknown>): Promise<void> {
    // What is being read now is read in peace.
    await this.current;
    this.hurried = true;
    for (const item of this.queue) if (item.kind === 'note') this.answer(item);
    await stop().finally(() => {
      this.hurried = false;
    });
  }

  /** Resolves when the listener has had all that a paused QEMU has logged. */
  async settle(flush: () => void): Promise<void> {
    for (const _ of [1, 2]) await setImmediate();
    flush();
    await this.working;
  }

  private async work(): Promise<void> {
    await undefined;
    try {
      for (let item = this.queue.shift(); item; item = this.queue.shift()) {
        const result = item.kind === 'note' && item.waits ? this.hold(item) : this.listener(traceEventOf(item));
        if (!result) continue;
        this.current = result.catch(() => {});
        await result;
        // Whoever waits to stop the guest goes first.
        await this.current;
      }
    } catch (error) {
      this.ends.onError(error as Error);
    }
    this.working = undefined;
  }

  private async hold(note: Note): Promise<void> {
    const rescue = setInterval(() => this.ends.silenceMs() >= DEAF_MS && this.rescue(note), DEAF_MS / 4);
    try {
      await this.listener(traceEventOf(note, await this.ends.registersOf(note.cpu)));
    } finally {
      clearInterval(rescue);
      this.answer(note);
    }
  }

  private rescue(note: Note): void {
    for (const item of [note, ...this.queue]) if (item.kind === 'note') this.answer(item);
  }

  private answer(note: Note): void {
    if (!note.waits || this.answered.has(note)) return;
    this.answered.add(note);
    this.ends.answers.write('.');
  }
}

function traceEventOf(item: Note | Delivery, registers?: Registers): TraceEvent {
  if (item.kind === 'delivery') return item;
  const { name, cpu, site, next, detail, deliveries } = item;
  if (name === 'store') return { kind: 'store', cpu, site, physical: next, size: Number(detail) };
  const operand = detail === NO_OPERAND ? undefined : detail;
  return { kind: 'step', cause: name as TraceReason, cpu, site, next, operand, registers, deliveries };
}
