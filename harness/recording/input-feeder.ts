// Gives a guest its input: as a test sends it, or in a further run as the test had sent it.

import { setTimeout } from 'node:timers/promises';
import type { Chord } from '../engines/qemu/clients/keyboard.ts';
import { tryPress } from '../engines/qemu/clients/keyboard.ts';
import type { QemuGuest } from '../engines/qemu/guest.ts';
import type { Consoles } from '../engines/serial.ts';

export interface SentInput {
  readonly text?: string | Uint8Array;
  readonly chords?: readonly Chord[];
  /** How much the guest had printed by then, and for how long it had run since the input before. */
  readonly printed: number;
  readonly ranMs: number;
}

const POLL_MS = 2;
/** A run that records each instruction is about so much slower. */
const SLOWDOWN = 3;

export class InputFeeder {
  private readonly chords: Chord[] = [];
  private isPressing = false;
  private isClosed = false;

  /** The firmware would take keys for its own menu, so they wait until the image `hasStarted`. */
  constructor(
    private readonly guest: QemuGuest,
    private readonly hasStarted: () => boolean,
  ) {}

  send({ text, chords = [] }: Pick<SentInput, 'text' | 'chords'>): void {
    if (text?.length) this.guest.parts.serialInput?.write(text);
    for (const chord of chords) this.chords.push(chord);
    if (!this.isPressing && chords.length > 0)
      this.press().catch((error: Error) => this.guest.qemu.process.changes.fail(error));
  }

  /** Each piece waits for as much output as it had, or where none had come, for its time. */
  async repeat(all: readonly SentInput[], consoles: Consoles): Promise<void> {
    for (const [index, input] of all.entries()) {
      const end = performance.now() + (input.printed > (all[index - 1]?.printed ?? 0) ? 0 : SLOWDOWN * input.ranMs);
      while (!this.isClosed && (consoles.length < input.printed || performance.now() < end)) await this.pause();
      if (!this.isClosed) this.send(input);
    }
  }

  close(): void {
    this.isClosed = true;
  }

  private async press(): Promise<void> {
    const { guest, chords } = this;
    this.isPressing = true;
    while (chords[0] && !this.isClosed) {
      if (guest.running && this.hasStarted() && (await tryPress(guest.qemu.qmp, chords[0]))) chords.shift();
      else await this.pause();
    }
    this.isPressing = false;
  }

  private pause(): Promise<void> {
    return setTimeout(POLL_MS, undefined, { ref: false });
  }
}
