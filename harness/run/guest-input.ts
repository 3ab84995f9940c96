// Whether anything can still reach the user's guest from outside, and whether somebody types into it.

import { statSync, utimesSync } from 'node:fs';
import type { Guest } from '../engines/machine.ts';
import { hasNetwork, hasOwnDebugger } from '../engines/qemu/command-line/machine-config.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { has, keysOf, valuesOf } from '../engines/qemu/command-line/syntax.ts';
import type { Request } from './stand-in.ts';

/** Linux updates a terminal's time of access only when that is some seconds old. */
const STALE_MS = 60_000;
const TYPING_POLL_MS = 500;
const CLOSED_BACKENDS = /^(null|none|file|ringbuf|memory|vc|stdio|chardev|testdev)\b/;

export class GuestInput {
  private readonly hasWindow: boolean;
  private readonly readsStandardInput: boolean;
  private readonly hasOtherInput: boolean;
  private readonly accessedMs?: number;
  private keyInterrupts?: number;
  private fresh?: number;
  private wasQuiet = false;
  private askedMs = 0;

  /** `all` is the command line as QEMU gets it. */
  constructor(
    private readonly request: Request,
    all: readonly Argument[],
    private readonly pipeHasEnded: () => boolean,
  ) {
    const backends = [
      ...valuesOf(all, 'serial', 'parallel', 'monitor', 'qmp').map((value) => value.replace(/^mon:/, '')),
      ...valuesOf(all, 'chardev').map((value) => keysOf(value, 'backend').backend ?? ''),
    ];
    const isCurses = has(all, 'curses') || valuesOf(all, 'display').some((value) => value.startsWith('curses'));
    const isHeadless = has(all, 'nographic') || valuesOf(all, 'display').includes('none');
    this.hasWindow = has(all, 'vnc', 'spice') || !(isHeadless || isCurses);
    this.readsStandardInput = isCurses || backends.includes('stdio');
    this.hasOtherInput = hasOwnDebugger(all) || hasNetwork(all) || backends.some((each) => !CLOSED_BACKENDS.test(each));
    if (this.readsStandardInput && request.input === 'terminal') this.accessedMs = this.ageTerminal();
  }

  isOpen(): boolean {
    const { input } = this.request;
    return (
      this.hasWindow || this.hasOtherInput || (this.readsStandardInput && input !== 'file' && !this.pipeHasEnded())
    );
  }

  async wasTyped(guest: Guest): Promise<boolean> {
    if (performance.now() - this.askedMs < TYPING_POLL_MS) return false;
    this.askedMs = performance.now();
    if (this.accessedMs !== undefined && this.terminalAccess() !== this.accessedMs) return true;
    if (!this.hasWindow) return false;
    const count = Number(/isa-i8259:.*?^ ?1: (\d+)/ms.exec(await guest.monitor('info irq'))?.[1] ?? 0);
    const before = this.keyInterrupts;
    this.keyInterrupts = count;
    // A driver's set-up raises the keyboard's interrupt too, but with new code.
    const [fresh, earlier] = [guest.tracePlugin?.fresh, this.fresh];
    this.fresh = fresh;
    const wasQuiet = this.wasQuiet;
    this.wasQuiet = fresh === earlier;
    return wasQuiet && before !== undefined && count > before;
  }

  private terminalAccess(): number | undefined {
    return statSync(this.request.terminal, { throwIfNoEntry: false })?.atimeMs;
  }

  /** So that the first key shows. */
  private ageTerminal(): number | undefined {
    try {
      const { terminal } = this.request;
      utimesSync(terminal, new Date(Date.now() - STALE_MS), statSync(terminal).mtime);
    } catch {
      // On somebody else's terminal, a key shows only some seconds after the one before.
    }
    return this.terminalAccess();
  }
}
