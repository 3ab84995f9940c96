// Memory dumps: gdb, the QEMU monitor, Bochs, WinDbg, xxd, hexdump and od. Every line starts with an address.

import { InputError, lineError, quoted } from '../../errors/errors.ts';
import { hex, readNumber } from '../../x86/numbers.ts';
import { looksMeant } from '../descriptor-heuristics.ts';
import { hexDigits, type Line } from './literals.ts';

export interface Dump {
  /** Of a section. */
  readonly name?: string;
  readonly address: bigint;
  readonly bytes: Uint8Array;
}

interface Row {
  readonly line: number;
  readonly address: bigint;
  readonly bytes: readonly number[];
  /** The line before was `*`: the previous row repeats up to this one. */
  readonly repeats: boolean;
}

/** A floppy's. */
const MOST_BYTES = 2 << 20;
const ROW = /^([\w`]{1,24})(?:\s*<.{0,300}>)?(:?)(?:\s+(.*))?$/;

/** Whether the lines show a mark that only a dump has. */
export function hasDumpMarks(lines: readonly Line[]): boolean {
  const marks = /^[\w`]{1,24}(\s*<.{0,300}>)?:\s+\S|^\w{7,16} {2}(\w\w ){4}|^\w{8}`\w{8} {2}\w/;
  return lines.some(({ text }) => marks.test(text) && hexDigits(ROW.exec(text)?.[1] ?? '') !== undefined);
}

/** Each row must start where the one before it ended, so a missing line or a misread column cannot pass. */
export function parseDump(lines: readonly Line[]): Dump {
  const rows = lines.flatMap((line, index) =>
    line.text === '*' ? [] : parseRow(line, lines[index - 1]?.text === '*'),
  );
  const [first] = rows;
  if (!first) throw new InputError('the dump is empty');
  if (lines.at(-1)?.text === '*')
    throw lineError(lines.at(-1)?.number ?? 0, 'the dump ends in "*", so its length is unknown');
  // A column of entry numbers, in hexadecimal or decimal, counts 0, 1, 2.
  const counts = (radix: number): boolean =>
    rows.every(({ address, bytes }, index) => bytes.length === 8 && address.toString(16) === index.toString(radix));
  if (counts(10) || counts(16)) return { address: 0n, bytes: Uint8Array.from(rows.flatMap(({ bytes }) => bytes)) };
  // A dump may start anywhere in a file, but one that starts with a descriptor at 8 has lost its first line.
  if (
    first.address > 0n &&
    first.address < 0x40n &&
    (first.bytes.length === 8 || looksMeant(readNumber(Uint8Array.from(first.bytes), 0, 8)))
  ) {
    throw lineError(first.line, `the dump starts at ${hex(first.address)}, but a table starts with entry 0`);
  }
  const bytes: number[] = [];
  let previous: readonly number[] = [];
  for (const row of rows) {
    const offset = row.address - first.address;
    if (offset > MOST_BYTES) throw lineError(row.line, `the dump covers more than ${MOST_BYTES >> 20} MiB`);
    while (row.repeats && previous.length > 0 && bytes.length < offset) bytes.push(...previous);
    if (offset !== BigInt(bytes.length)) {
      const expected = hex(first.address + BigInt(bytes.length));
      throw lineError(
        row.line,
        `the address is ${hex(row.address)}, but the line before ends at ${expected}. If the first column is no address, pass --input-format quads`,
      );
    }
    bytes.push(...row.bytes);
    previous = row.bytes;
  }
  return { address: first.address, bytes: Uint8Array.from(bytes) };
}

function parseRow({ number: line, text }: Line, repeats: boolean): Row {
  const [, start = '', colon, rest = ''] = (text.length < 2000 && ROW.exec(text)) || [];
  const address = hexDigits(start);
  if (address === undefined)
    throw lineError(line, `${quoted(text)} does not start with an address, as the lines of a dump do`);
  const xxd = colon === ':' && start.length <= 8 && !/^0x/i.test(rest);
  const [data = '', shown] = splitColumns(rest, xxd);
  const groups = data
    .split(/[\s,-]+/)
    .filter(Boolean)
    .map((token) => {
      const digits = hexDigits(token);
      if (digits === undefined || digits.length > 32)
        throw lineError(line, `${quoted(token)} is not a hexadecimal number`);
      return digits;
    });
  // Bochs and hand-written lists do not pad quadwords.
  const widest = groups.reduce((most, digits) => Math.max(most, digits.length), 0);
  const unit = [2, 4, 8, 16].includes(widest) ? widest : 16;
  const pairs = groups.map(
    (digits) =>
      (xxd && shown ? digits : digits.padStart(unit, '0')).match(/../g)?.map((pair) => Number.parseInt(pair, 16)) ?? [],
  );
  const [written, reversed] = [pairs.flat(), pairs.flatMap((group) => group.toReversed())];
  // xxd prints bytes in file order, unless it got -e. Its text column tells which.
  const fileOrder = xxd && (shown === undefined ? unit === 4 : inFileOrder(written, reversed, shown, data, line));
  return { line, address: BigInt(`0x${address}`), bytes: fileOrder ? written : reversed, repeats };
}

/** The numbers, and the column of characters beside them. */
function splitColumns(rest: string, xxd: boolean): [data?: string, shown?: string] {
  const [, data, shown] =
    /^(.*?)\s+[|>](.*)[|<]$/.exec(rest) ??
    (xxd || /^(\w\w[ -]){7}\w\w(-|\s{3})/.test(rest) ? /^(.*?) {2,}(.*)$/.exec(rest) : null) ??
    [];
  return data === undefined ? [rest] : [data, shown];
}

function inFileOrder(
  written: readonly number[],
  reversed: readonly number[],
  shown: string,
  data: string,
  line: number,
): boolean {
  const fits = (bytes: readonly number[]): boolean =>
    bytes
      .map((byte) => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : '.'))
      .join('')
      .trim()
      .toLowerCase() === shown.trim().toLowerCase();
  if (fits(written) !== fits(reversed)) return fits(written);
  if (data.split(' ')[0]?.length === 4 || String(written) === String(reversed)) return true;
  throw lineError(
    line,
    'these groups may be in file order (xxd -g) or little-endian (xxd -e). Dump the table with plain xxd, or pass --input-format binary with the file itself',
  );
}
