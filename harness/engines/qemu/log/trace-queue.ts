// Hands the log's items to a handler one by one, and lets a CPU that waits in the plugin go on afterwards.

import type { Writable } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import type { Registers } from '../../../../x86/registers.ts';
import type { Delivery, Listener } from '../../trace-events.ts';
import type { Note } from './log-stream.ts';

/** QEMU's monitor is deaf while it stops the CPUs, and one that waits in the plugin does not stop. */
const DEAF_MS = 1000;

/** It gets the registers of a CPU that waits. If it resolves to 'keep', that CPU waits on until `release`. */
export type ItemHandler = (item: Note | Delivery, registers?: Registers) => Promise<unknown> | ReturnType<Listener>;

export interface QueueConnections {
  readonly answers?: Writable;
  readonly registersOf: (cpu: number) => Promise<Registers>;
  /** How long the monitor has owed an answer. */
  readonly silenceMs: () => number;
  readonly onError: (error: Error) => void;
}

export class TraceQueue {
  private readonly queue: (Note | Delivery)[] = [];
  private readonly unanswered = new Set<Note>();
  private working?: Promise<void>;
  private current?: Promise<unknown>;
  private hurried = false;
  private isReleased = false;

  constructor(
    private readonly handler: ItemHandler,
    private readonly ends: QueueConnections,
  ) {}

  /** Whether a CPU is known to wait. */
  get isHolding(): boolean {
    return this.unanswered.size > 0;
  }

  add(item: Note | Delivery): void {
    if (item.kind === 'note' && item.waits) this.unanswered.add(item);
    if (this.hurried || this.isReleased) this.answerAll();
    if (this.isReleased) return;
    this.queue.push(item);
    this.working ??= this.work();
  }

  /** Runs `stop`, which ends only if no CPU is kept waiting. It is left out if `isOver` holds by then.
   * With `untilStopIsHeard`, a waiting CPU goes on only after that, and so runs no further block. */
  async hurry(
    stop: () => Promise<unknown>,
    isOver: () => boolean,
    untilStopIsHeard?: () => Promise<void>,
  ): Promise<void> {
    // What is being read now is read in peace.
    await this.current;
    if (isOver()) return;
    const stopping = untilStopIsHeard && stop();
    // Its failure is met below.
    stopping?.catch(() => {});
    await untilStopIsHeard?.();
    this.hurried = true;
    this.answerAll();
    await (stopping ?? stop()).finally(() => {
      this.hurried = false;
    });
  }

  /** Resolves when the event loop has read what is in the log's pipe now. */
  async drained(): Promise<void> {
    for (const _ of [1, 2]) await setImmediate();
  }

  /** Resolves when the handler has had all that a paused QEMU has logged. */
  async settle(flush: () => void): Promise<void> {
    await this.drained();
    flush();
    await this.working;
  }

  /** From now on no CPU waits, and the handler hears nothing. */
  release(): void {
    this.isReleased = true;
    this.queue.length = 0;
    this.answerAll();
  }

  private async work(): Promise<void> {
    await undefined;
    try {
      for (let item = this.queue.shift(); item; item = this.queue.shift()) {
        const result = item.kind === 'note' && item.waits ? this.hold(item) : this.handler(item);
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
    const rescue = setInterval(() => this.ends.silenceMs() >= DEAF_MS && this.answerAll(), DEAF_MS / 4);
    let result: unknown;
    try {
      result = await this.handler(note, note.name === 'printed' ? undefined : await this.ends.registersOf(note.cpu));
    } finally {
      clearInterval(rescue);
      if (result !== 'keep') this.answer(note);
    }
  }

  private answerAll(): void {
    for (const note of this.unanswered) this.answer(note);
  }

  private answer(note: Note): void {
    if (this.unanswered.delete(note)) this.ends.answers?.write('.');
  }
}
