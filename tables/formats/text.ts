// A table as text: quadwords one to a line, or anything that people paste.

import { InputError, lineError, quoted } from '../../errors/errors.ts';
import { toBytes } from '../../x86/numbers.ts';
import { MAX_ENTRIES } from '../table.ts';
import { inHexadecimal } from './dump-radix.ts';
import { type Dump, hasDumpMarks, parseDump } from './dumps.ts';
import { hexDigits, type Line, linesOf, within, withoutComments } from './literals.ts';
import { hasSections, parseSections } from './section-dumps.ts';

const PROMPT = /^(\((gdb|qemu|lldb)\)|(\d+: )?l?kd>|<bochs:\d+>|\[bochs\]:|(pwndbg|gef)[>\u27a4]|\$ |```)/i;

/** A list of quadwords is the table. A dump may hold more. */
export function parseTableText(text: string, format?: 'quads' | 'dump'): Uint8Array | Dump[] {
  if (format === 'quads') return parseQuads(dataLines(text), true);
  if (hasSections(text)) return parseSections(text);
  const lines = dataLines(text);
  // xxd -p has no addresses.
  if (/^[\da-f]{32,}$/i.test(lines[0]?.text ?? '') && lines.every((line) => /^([\da-f]{2})+$/i.test(line.text)))
    return [{ address: 0n, bytes: Buffer.from(lines.map((line) => line.text).join(''), 'hex') }];
  if (!format && !hasDumpMarks(lines) && !hasAddressColumn(lines)) return parseQuads(lines, false);
  return [parseDump(inHexadecimal(lines, /^\S{0,20} ?xp? ?\/\d*([a-z]{1,3})/m.exec(text)?.[1]))];
}

const tokensOf = ({ text }: Line): string[] => text.split(/[\s,"]+/).filter(Boolean);

/** The lines without comments, prompts and a title. */
function dataLines(source: string): Line[] {
  // A dump's column of characters may hold a comment marker.
  const dumped = /^[\w`]{6,17}:? {1,2}(\w\w[ -]+|\w{4} +){4}|^\w{7,8}: (\w{8} |\w{16} ).* {2}\S/;
  const kept = source
    .replace(/(?<=\d) '(?:\\\d{3}|\\?.)'/g, '')
    .split('\n')
    .map((line) =>
      dumped.test(line.trim().slice(0, 200))
        ? line.replace(/[#;]|\/(?=[/*])/g, (mark) => `\0${mark.charCodeAt(0)}\0`)
        : line,
    );
  const restored = withoutComments(kept.join('\n'), /#|;|\/\//).replace(/\0(\d+)\0/g, (_, code: string) =>
    String.fromCharCode(Number(code)),
  );
  const lines = linesOf(restored).filter(({ text }) => !PROMPT.test(text) && !/^[-=,\s]+$/.test(text));
  const [first] = lines;
  // A mistyped number is no title.
  const numeric = (token: string): boolean => /^(0x|\d*$)|^[\da-f_`]{8}/i.test(token) || /^\d\w{11}/.test(token);
  const title =
    first &&
    lines.length > 1 &&
    !numeric(tokensOf(first)[0]?.replace(/:$/, '') ?? '') &&
    !tokensOf(first).some((token) => /^(0x)?0{8,}$|^0x0+$/i.test(token));
  return title ? lines.slice(1) : lines;
}

/** Whether the first column climbs evenly in small steps, as addresses do and descriptors do not. */
function hasAddressColumn(lines: readonly Line[]): boolean {
  const rows = lines
    .filter(({ text }) => text !== '*')
    .slice(0, 2)
    .map(tokensOf);
  const [first, second] = rows.map((tokens) => hexDigits(tokens[0] ?? ''));
  if (!first || !second || (rows[0]?.length ?? 0) < 2) return false;
  const step = BigInt(`0x${second}`) - BigInt(`0x${first}`);
  return step > 0n && step <= MAX_ENTRIES * 8;
}

function parseQuads(lines: readonly Line[], forced: boolean): Uint8Array {
  const quads: bigint[] = [];
  for (const line of lines) {
    const tokens = tokensOf(line);
    // Digits in groups: 00cf 9a00 0000 ffff.
    const grouped = /^0x[\da-f]{4}( [\da-f]{4}){3}$|^0x[\da-f]{8} [\da-f]{8}$/i.test(line.text);
    for (const token of grouped ? [tokens.join('')] : tokens) {
      const digits = hexDigits(token);
      if (digits === undefined)
        throw lineError(line.number, `${quoted(token)} is not a hexadecimal quadword, such as 0x00cf9a000000ffff`);
      const quad = within(BigInt(`0x${digits}`), 8, line.number, token);
      if (!forced && quads.length === 0 && quad !== 0n && !grouped && tokens.length > 1) {
        throw lineError(
          line.number,
          `${quoted(token)} may be an address or entry 0. Pass --input-format dump or --input-format quads`,
        );
      }
      if (
        !forced &&
        quad !== 0n &&
        /^\d{1,15}$/.test(token) &&
        (quads.length === 0 || token.length > 12) &&
        token[0] !== '0'
      ) {
        throw lineError(
          line.number,
          `${quoted(token)} may be decimal. Write it with 0x, or pass --input-format quads to read it as hexadecimal`,
        );
      }
      if (quads.push(quad) > MAX_ENTRIES) throw lineError(line.number, `a GDT holds at most ${MAX_ENTRIES} entries`);
    }
  }
  if (quads.length === 0) throw new InputError('there are no quadwords in it');
  if (!forced && quads.some(Boolean) && quads.every((quad) => quad >> 32n === 0n)) {
    throw new InputError(
      'no number has more than 32 bits, so these may be bytes, words or dwords. Join them into quadwords, or pass --input-format quads',
    );
  }
  return toBytes(quads);
}
