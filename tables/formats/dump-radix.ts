// Dumps in decimal, octal or binary, as gdb, the QEMU monitor, Bochs and od print them, rewritten in hexadecimal.

import { lineError, quoted } from '../../errors/errors.ts';
import { hex } from '../../x86/numbers.ts';
import type { Line } from './literals.ts';

interface Row {
  readonly line: Line;
  readonly address: string;
  readonly hasColon: boolean;
  readonly tokens: readonly string[];
}

const WIDTHS: Readonly<Record<string, number>> = { b: 1, h: 2, w: 4, g: 8 };
const RADIXES: Readonly<Record<string, number>> = { d: 10, u: 10, c: 10, o: 8, t: 2 };
const PREFIXES: Readonly<Record<number, string>> = { 2: '0b', 8: '0o', 10: '', 16: '0x' };
const ROW_BYTES = 16;

/** `format` is what follows the slash of the debugger's command, if that was pasted too. */
export function inHexadecimal(lines: readonly Line[], format = ''): readonly Line[] {
  const rows = lines.map(rowOf);
  const known = rows.filter((row) => row !== undefined);
  const tokens = known.flatMap((row) => row.tokens);
  if (tokens.length === 0 || lines.some(({ text }, index) => text !== '*' && !rows[index])) return lines;
  const at = rows.findIndex((row, index) => row && rows[index + 1]);
  const [first = known[0] as Row, second] = at < 0 ? [] : rows.slice(at);
  const isPadded = tokens.every((token) => token.length === tokens[0]?.length);
  const digits = isPadded ? (tokens[0]?.length ?? 0) : 0;
  const stepIn = (radix: number): number =>
    Number((numberOf(second?.address, radix) ?? 0n) - (numberOf(first.address, radix) ?? 0n));
  const sizes = [2, 4, 8, 16].includes(digits) ? [(first.tokens.length * digits) / 2, ROW_BYTES] : [ROW_BYTES];
  // od counts in octal unless it is told otherwise.
  const addressRadix = first.hasColon
    ? 16
    : (sizes.flatMap((size) => [16, 8, 10].filter((radix) => stepIn(radix) === size))[0] ?? 16);
  const width = second
    ? stepIn(addressRadix) / first.tokens.length
    : (WIDTHS[/[bhwg]/.exec(format)?.[0] ?? ''] ?? loneWidth(first, digits));
  const radix = [1, 2, 4, 8].includes(width) ? radixOf(known, tokens, width, digits, format) : 16;
  const isUneven = !isPadded && [1, 2, 4].includes(width) && tokens.every((token) => /^0x/i.test(token));
  if (radix === 16 && addressRadix === 16 && !isUneven && !lines.some(({ text }) => /:.*</.test(text))) return lines;
  return rows.map((row, index) => {
    if (!row) return lines[index] as Line;
    const values = row.tokens.map((token) => {
      const value = numberOf(token, radix);
      if (value === undefined || value >> BigInt(8 * width) > 0n || value < -(1n << BigInt(8 * width - 1)))
        throw lineError(row.line.number, `${quoted(token)} is no number of ${width} bytes in base ${radix}`);
      return hex(BigInt.asUintN(8 * width, value), 2 * width);
    });
    return { ...row.line, text: `${hex(numberOf(row.address, addressRadix) ?? 0n)}: ${values.join(' ')}`.trim() };
  });
}

function rowOf(line: Line): Row | undefined {
  // gdb puts a symbol behind an address, and a character behind a byte.
  const plain = line.text.slice(0, 2000).replace(/ ?<[^<>]{1,300}>| '(?:\\\d{3}|\\?.)'| {2,}>.*<$/g, '');
  const [, address, colon, rest = ''] = /^(\w{1,24})(:?)((?:\s+-?\w{1,66})*)$/.exec(plain) ?? [];
  return address === undefined
    ? undefined
    : { line, address, hasColon: colon === ':', tokens: rest.match(/\S+/g) ?? [] };
}

function numberOf(token = '', radix = 16): bigint | undefined {
  const [, sign, digits = ''] = /^(-?)(?:0x)?(\w+)$/i.exec(token) ?? [];
  if (!digits || [...digits].some((digit) => !(Number.parseInt(digit, 36) < radix))) return undefined;
  return BigInt(`${PREFIXES[radix]}${digits}`) * (sign ? -1n : 1n);
}

/** gdb fills a row with 16 bytes. */
function loneWidth({ tokens }: Row, digits: number): number {
  if (digits >= 16 && tokens.every((token) => /^[01]+$/.test(token)) && digits !== 16) return digits / 8;
  return [2, 4, 8, 16].includes(digits) ? digits / 2 : tokens.length <= 2 ? 8 : tokens.length <= 4 ? 4 : 2;
}

function radixOf(
  rows: readonly Row[],
  tokens: readonly string[],
  width: number,
  digits: number,
  format: string,
): number {
  if (!tokens.every((token) => /^-?\d+$/.test(token))) return 16;
  const asked = RADIXES[/[duotc]/.exec(format)?.[0] ?? ''];
  if (asked) return asked;
  if (digits === 8 * width && tokens.every((token) => /^[01]+$/.test(token))) return 2;
  // A list of selectors and quadwords is typed by hand.
  if (digits === 2 * width || rows.every((row) => row.tokens.length <= 1)) return 16;
  const isOctal = digits === Math.ceil((8 * width) / 3) || tokens.every((token) => token[0] === '0');
  return isOctal && tokens.every((token) => /^[0-7]+$/.test(token)) ? 8 : 10;
}
