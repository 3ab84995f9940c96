// All that a port has printed, and how far a test has read it.

import { ESCAPES } from '../engines/serial.ts';

/** Up to this length, unread text is searched again at each new byte. */
const SHORT = 16_384;
const LONGEST_ESCAPE = 32;
// biome-ignore lint/suspicious/noControlCharactersInRegex: the start of a terminal's escape sequence
const UNFINISHED_ESCAPE = /\x1b(\[[\d;?=]*)?$/;
const NAMES_ESCAPE = /\\x1b|\\u001b|\\033|\\\[/i;

export class Transcript {
  text = '';
  private unread = '';

  add(more: string): void {
    this.text += more;
    this.unread += more;
  }

  /** What has not been read, without its colour codes. */
  get rest(): string {
    return this.unread.includes('\x1b') ? this.unread.replace(ESCAPES, '').replace(UNFINISHED_ESCAPE, '') : this.unread;
  }

  /** A pattern that may spell out a colour code is tried on the raw text too. */
  find(pattern: RegExp): RegExpExecArray | null {
    const mayNameEscape = pattern.source.includes('\x1b') || NAMES_ESCAPE.test(pattern.source);
    return pattern.exec(this.rest) ?? (mayNameEscape ? pattern.exec(this.unread) : null);
  }

  /** How many more bytes must come at least, before this text is complete. */
  bytesToGo(wanted: string): number {
    const end = this.unread.slice(-wanted.length - LONGEST_ESCAPE);
    if (`${end}${wanted}`.includes('\x1b')) return 1;
    let begun = wanted.length - 1;
    while (!end.endsWith(wanted.slice(0, begun))) begun--;
    return [...wanted.slice(begun)].length;
  }

  /** Moves on to the end of a match that `find` gave. */
  consume({ index, input, 0: found }: RegExpExecArray): void {
    let end = index + found.length;
    if (!input.includes('\x1b'))
      for (const code of this.unread.matchAll(ESCAPES)) if (code.index < end) end += code[0].length;
    this.unread = this.unread.slice(end);
  }

  /** A test of whether enough has come for a new search. It keeps the cost of a flood in proportion to its length. */
  growth(): () => boolean {
    let searched = -1;
    return () => {
      const { length } = this.unread;
      const hasGrown = length > searched + (length < SHORT ? 0 : length / 8);
      if (hasGrown) searched = length;
      return hasGrown;
    };
  }
}
