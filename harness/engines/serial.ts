// What a guest prints on its serial ports and on port 0xe9.

import { Tail } from '../../host/tail.ts';

// biome-ignore lint/suspicious/noControlCharactersInRegex: a terminal's escape sequences
export const ESCAPES = /\x1b(?:\[[\d;?=]*[ -/]*[@-~]|[()][\dA-Z]|[@-Zc])/g;
const UEFI_START = /BdsDxe: starting Boot\w+ "(?!EFI Internal Shell|UiApp)[^"]*"/;
const [KEPT, LONGEST_LINE] = [4096, 1 << 16];

const plainText = (text: string): string => text.replace(ESCAPES, '').replaceAll('\r', '');

/** The whole line in which the pattern first matches, if that is not after `latest`. */
export function matchingLine(pattern: RegExp, text: string, latest = text.length): string | undefined {
  const at = text.search(pattern);
  return at < 0 || at > latest
    ? undefined
    : text
        .slice(text.lastIndexOf('\n', at - 1) + 1)
        .replace(/^\n/, '')
        .split('\n', 1)[0];
}

/** One port's output: its end, and what has gone by. */
export class Serial {
  /** Whether the awaited text has appeared. */
  matched = false;
  /** Whether OVMF has said that it starts the image. */
  applicationStarted = false;
  /** Gets all output, as it comes. */
  onText?: (text: string) => void;
  private readonly tail = new Tail(2 * KEPT);
  private readonly decoder = new TextDecoder();
  private failed?: string;
  private unsearched = '';
  private searched = '';

  constructor(
    readonly name: string,
    readonly awaited?: string | RegExp,
    private readonly failOn?: RegExp,
  ) {}

  /** The last lines, as plain text. */
  get text(): string {
    return plainText(this.tail.text).slice(-KEPT);
  }

  get length(): number {
    return this.tail.length;
  }

  /** The first line that matches the pattern for a failure. */
  get failure(): string | undefined {
    return this.failed ?? (this.failOn && matchingLine(this.failOn, this.searched + plainText(this.unsearched)));
  }

  add(bytes: Uint8Array): void {
    const more = this.decoder.decode(bytes, { stream: true });
    // The text may arrive in pieces, and with colours in the middle of it.
    const { awaited } = this;
    const recent = this.tail.text.slice(-(typeof awaited === 'object' ? KEPT : (awaited?.length ?? 0)) - 200) + more;
    this.tail.add(more);
    this.onText?.(more);
    if (typeof awaited === 'string')
      this.matched ||= recent.includes(awaited) || recent.replace(ESCAPES, '').includes(awaited);
    else if (awaited) this.matched ||= recent.search(awaited) >= 0 || plainText(recent).search(awaited) >= 0;
    this.applicationStarted ||= UEFI_START.test(recent);
    if (this.failOn && this.failed === undefined) this.search(this.failOn, more);
  }

  /** Only whole lines are searched, as the start of one may match a pattern that the rest rules out. */
  private search(pattern: RegExp, more: string): void {
    const text = this.unsearched + more;
    const end = text.length > LONGEST_LINE ? text.length : text.lastIndexOf('\n') + 1;
    this.unsearched = text.slice(end);
    if (end === 0) return;
    const lines = this.searched + plainText(text.slice(0, end));
    this.failed = matchingLine(pattern, lines);
    this.searched = lines.length > KEPT ? lines.slice(-KEPT).replace(/^.*\n/, '') : lines;
  }
}

export class Consoles {
  /** The first serial port. */
  readonly serial: Serial;
  readonly all: Serial[];
  /** The ports whose output cannot be read. */
  readonly unread: string[] = [];
  /** Tells whether what a test waits for has been printed. */
  isMet?: () => boolean;
  /** How many more bytes that takes at least. 0 once the wait no longer holds the CPU. */
  bytesToGo?: () => number;

  constructor(
    awaited?: string | RegExp,
    readonly failOn?: RegExp,
  ) {
    this.serial = new Serial('the serial port', awaited, failOn);
    this.all = [this.serial];
  }

  add(name: string): Serial {
    const serial = new Serial(name, undefined, this.failOn);
    this.all.push(serial);
    return serial;
  }

  /** How much has been printed in all. */
  get length(): number {
    return this.all.reduce((sum, { length }) => sum + length, 0);
  }
}
