// Numbers and comments as C, Rust and the assemblers write them.

import { lineError, quoted } from '../../errors/errors.ts';

export interface Line {
  readonly number: number;
  readonly text: string;
}

/** Blanks out comments, and keeps every line where it was. */
export function withoutComments(text: string, markers: RegExp): string {
  const pattern = new RegExp(`/\\*[^]*?(?:\\*/|$)|(?:${markers.source})[^\\n]*`, 'g');
  return text.replace(pattern, (comment) => comment.replace(/[^\n]+/g, ' '));
}

export function linesOf(text: string): Line[] {
  return text.split('\n').flatMap((line, index) => (line.trim() ? { number: index + 1, text: line.trim() } : []));
}

/** The digits of a hexadecimal number, with or without `0x`, separators and a suffix. */
export function hexDigits(token: string): string | undefined {
  if (token.length > 80) return undefined;
  return /^(?:0x|\$)?([\da-f]+)(?:h|u64|u?l{0,2}|llu)$/i.exec(token.replace(/(?<=\w)[_`'](?=\w)/g, ''))?.[1];
}

/** A literal in source code, where plain digits are decimal. */
export function sourceLiteral(token: string): bigint | undefined {
  if (token.length > 160) return undefined;
  const plain = token.replace(/(?<=\w)[_'](?=\w)/g, '').replace(/(?:u(?:8|16|32|64|size)|u?l{0,2}|llu)$/i, '');
  if (/^(0x[\da-f]+|0b[01]+|0+|[1-9]\d*)$/i.test(plain)) return BigInt(plain);
  return /^\d[\da-f]*h$/i.test(plain) ? BigInt(`0x${plain.slice(0, -1)}`) : undefined;
}

export function within(value: bigint, bytes: number, line: number, token: string): bigint {
  if (value >> BigInt(8 * bytes)) throw lineError(line, `${quoted(token)} does not fit in ${8 * bytes} bits`);
  return value;
}
