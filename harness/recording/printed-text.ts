// What the guest has printed: the line that --fail-on matches, and a panic before it stopped.

import type { Printed } from '../../capture/capture.ts';
import type { Unchecked } from '../../tables/unchecked.ts';
import { listed } from '../../x86/describe.ts';
import { range } from '../../x86/numbers.ts';
import type { Guest, Machine } from '../engines/machine.ts';
import { type Consoles, matchingLine } from '../engines/serial.ts';

const SCREEN = { address: 0xb_8000n, columns: 80, rows: 25, name: 'the screen' } as const;
const PANIC = /(?<!\bno )\bpanic(k?ed)?\b(?![=_]| handler)|\bassert(ion)?\b.*\bfail/i;
/** A panic may be followed by registers and a backtrace. A kernel that still runs has to have said it last. */
const [LINES_WHEN_DEAD, LINES_WHEN_WAITING] = [40, 3];
const LINES_BEFORE = 5;

/** The VGA's text screen. Empty in a graphics mode, where that memory reads as ones. */
export async function screenText(machine: Pick<Machine, 'readPhysical'>): Promise<string> {
  const { address, columns, rows } = SCREEN;
  const bytes = await machine.readPhysical(address, 2 * columns * rows);
  const letter = (byte = 0): string => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : ' ');
  return range(rows)
    .map((row) =>
      range(columns)
        .map((column) => letter(bytes[2 * (row * columns + column)]))
        .join('')
        .trimEnd(),
    )
    .join('\n')
    .trimEnd();
}

export class PrintedText {
  screen = '';
  private screenFailure?: string;

  constructor(
    private readonly guest: Guest,
    private readonly consoles: Consoles,
  ) {}

  async readScreen(): Promise<void> {
    const { failOn } = this.consoles;
    if (this.guest.aborted || this.guest.hasQuit) return;
    this.screen = await screenText(this.guest);
    this.screenFailure ??= failOn && matchingLine(failOn, this.screen);
  }

  get failure(): Printed | undefined {
    const all = [...this.consoles.all, { name: SCREEN.name, failure: this.screenFailure }];
    return all.flatMap(({ name, failure }) => (failure === undefined ? [] : { on: name, text: failure }))[0];
  }

  get unchecked(): Unchecked[] {
    const { failOn, unread } = this.consoles;
    return failOn && unread.length > 0
      ? [{ what: `--fail-on for ${listed(unread)}`, why: 'gdtlab cannot read it here' }]
      : [];
  }

  /** From the line that tells of the panic on. */
  panic(guest: 'dead' | 'waiting'): Printed | undefined {
    for (const { name, text } of [...this.consoles.all, { name: SCREEN.name, text: this.screen }]) {
      const lines = text.split('\n').filter((line) => line.trim());
      const first = lines.length - (guest === 'dead' ? LINES_WHEN_DEAD : LINES_WHEN_WAITING);
      const at = lines.findIndex((line, index) => index >= first && PANIC.test(line));
      const before = lines.slice(Math.max(0, at - LINES_BEFORE), at).join('\n');
      if (at >= 0) return { on: name, text: lines.slice(at).join('\n'), ...(before && { before }) };
    }
    return undefined;
  }
}
