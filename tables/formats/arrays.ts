// Source code that needs no compiler: arrays of plain numbers in C, Rust or Zig, and `dq` and `.quad` lines.

import { InputError, lineError, quoted } from '../../errors/errors.ts';
import { toBytes, writeNumber } from '../../x86/numbers.ts';
import { MAX_ENTRIES } from '../table.ts';
import { linesOf, sourceLiteral, within, withoutComments } from './literals.ts';

export interface LiteralArray {
  readonly name?: string;
  readonly bytes: Uint8Array;
}

export interface LiteralArrays {
  readonly arrays: readonly LiteralArray[];
  /** The others, and why. */
  readonly unread: readonly { readonly name?: string; readonly error: InputError }[];
  /** Whether the text is one array and nothing else. */
  readonly isAlone: boolean;
}

const MOST_ARRAYS = 64;
const OPENING = /(?:=\s{0,80}(?:&|\.|\[\w{1,20}\]u\d{1,2}\s{0,8})?|^\s*)[{[]/g;
/** The first that fits counts. `long` is left out, as its width depends on the target. */
const WIDTHS: readonly (readonly [RegExp, number])[] = [
  [/\b(_*[us](int)?_?64(_t|int)?|qword|long\s+long)\b/i, 8],
  [/\b(_*[us](int)?_?32(_t|int)?|dword)\b/i, 4],
  [/\b(_*[us](int)?_?16(_t|int)?|word|u?short)\b/i, 2],
  [/\b(_*[us](int)?_?8(_t|int)?|byte|u?char)\b/i, 1],
  [/^(?![\s\S]*\blong\b)[\s\S]*\b(int|unsigned)\b/, 4],
];

export function literalArrays(source: string): LiteralArrays {
  const text = withoutComments(source, /\/\/|(?<=^|\n)[ \t]*#(?![ \t]*(?:if|el|endif|define))/).replace(
    /["'](0x[\da-f_]+)["']/gi,
    ' $1 ',
  );
  const [arrays, unread] = [[] as LiteralArray[], [] as LiteralArrays['unread'][number][]];
  let isAlone = false;
  for (const { 0: opening, index } of [...text.matchAll(OPENING)].slice(0, MOST_ARRAYS)) {
    const before = text.slice(Math.max(0, index - 300), index).replace(/\[([^\];]*);/g, '[$1,');
    const declaration = before.split(/[;{}]|\n\s*#.*/).at(-1) ?? '';
    const name =
      /(\w+)\s*(?::\s*&?\s*\[|\[)/.exec(declaration)?.[1] ?? /\b(?:const|var)\s+(\w+)[^\n]*$/.exec(declaration)?.[1];
    const start = index + opening.length;
    const end = text.indexOf(opening.endsWith('{') ? '}' : ']', start);
    const line = text.slice(0, start).split('\n').length;
    try {
      if (end < 0) throw lineError(line, 'the array is not closed');
      if (isConditional(text.slice(0, index))) throw lineError(line, 'the array depends on the preprocessor');
      arrays.push({ name, bytes: bytesOf(declaration + opening, text.slice(start, end), line) });
      // xxd -i adds the length.
      isAlone =
        !text.slice(0, Math.max(0, index - 300)).trim() &&
        declaration === before &&
        /^[\s;,]*(unsigned int \w+_len = \d+;\s*)?(```\s*)?$/.test(text.slice(end + 1));
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      unread.push({ name, error });
    }
  }
  return { arrays, unread, isAlone: isAlone && arrays.length + unread.length === 1 };
}

/** An include guard is no condition. */
function isConditional(before: string): boolean {
  const count = (pattern: RegExp): number => before.match(pattern)?.length ?? 0;
  return count(/^[ \t]*#[ \t]*if/gm) > count(/^[ \t]*#[ \t]*endif/gm) + count(/^\s*#ifndef (\w+)\s+#define \1[ \t]*\n/);
}

function bytesOf(declaration: string, body: string, firstLine: number): Uint8Array {
  const values: { value: bigint; line: number; token: string }[] = [];
  let [line, next] = [firstLine, 0];
  for (const element of body.split(',')) {
    const at = line + (/^\s*/.exec(element)?.[0].split('\n').length ?? 1) - 1;
    line += element.split('\n').length - 1;
    if (!element.trim()) continue;
    const [, index, token = ''] = /^(?:\[ *(\w+) *\] *= *)?(?:UINT64_C *\()?([^)]*)\)?$/.exec(element.trim()) ?? [];
    const [place, value] = [index === undefined ? BigInt(next) : sourceLiteral(index), sourceLiteral(token.trim())];
    if (place === undefined || value === undefined)
      throw lineError(at, `${quoted(element.trim())} is not a plain number`);
    if (place >= MAX_ENTRIES * 8) throw lineError(at, `a GDT holds at most ${MAX_ENTRIES} entries`);
    values[Number(place)] = { value, line: at, token };
    next = Number(place) + 1;
  }
  const isWide = values.some(({ value }) => value >> 32n > 0n) || values.every(({ value }) => value === 0n);
  const size = WIDTHS.find(([type]) => type.test(declaration))?.[1] ?? (isWide ? 8 : undefined);
  if (size === undefined || declaration.includes('*'))
    throw lineError(
      firstLine,
      'the width of its elements is not known. Declare them as uint16_t, uint32_t or uint64_t',
    );
  const count = /[[,]\s*([^[\],]*?)\s*\]/.exec(declaration)?.[1] ?? '';
  // C fills the rest of a declared size with zeros.
  const declared = /^_?$|^u\d+$/.test(count) ? 0n : sourceLiteral(count);
  if (declared === undefined && !declaration.includes(':'))
    throw lineError(firstLine, `its size ${quoted(count)} is not a plain number`);
  const bytes = new Uint8Array(Math.max(values.length, Math.min(Number(declared ?? 0), MAX_ENTRIES * 8 + 8)) * size);
  values.forEach(({ value, line: at, token }, index) => {
    writeNumber(bytes, index * size, size, within(value, size, at, token));
  });
  return bytes;
}

const QUAD_LINE = /^(?:([\w.$@]+)(?::\s*|\s+))?(?:dq|\.quad|\.8byte)\s+(.*)$/i;
const FILLER_LINE = /^(?:[\w.$@]+:|\.?(?:p2|b)?align\s.*|\.(?:globl|global|section|data|type|size)\b.*)$/i;
const CODE =
  /\b(d[bwdq]|times|res[bwdq]|equ|org)\b|^[.%[]|0x|^(\w+:\s*)?(lgdt|mov|x?or|and|add|bt[src])[bwlq]?\s.*[,[%]/i;

/** Nothing unless every line is a label or lists plain quadwords of one table. A first line that is neither may be a title. */
export function parseQuadLines(source: string): Uint8Array | undefined {
  if (/^[ \t]*#[ \t]*(if|define|include)/m.test(source)) return undefined;
  const all = linesOf(withoutComments(source, /;|#|\/\//));
  const first = all.find(({ text }) => !FILLER_LINE.test(text));
  const isTitled = first && !QUAD_LINE.test(first.text) && !CODE.test(first.text);
  const quads: bigint[] = [];
  let label: string | undefined;
  for (const line of all) {
    if (isTitled && line === first) continue;
    const [, own, list] = QUAD_LINE.exec(line.text) ?? [];
    label = own ?? /^([\w.$@]+):$/.exec(line.text)?.[1] ?? label;
    if (list === undefined && FILLER_LINE.test(line.text)) continue;
    const values = list?.split(',').map((token) => ({ token: token.trim(), value: sourceLiteral(token.trim()) }));
    // A label on a later zero may begin the table, or another one.
    if (!values || (quads.length > 0 && values[0]?.value === 0n && /^[^.]/.test(label ?? ''))) return undefined;
    for (const { token, value } of values) {
      if (value === undefined) return undefined;
      quads.push(within(value, 8, line.number, token));
    }
    label = undefined;
  }
  return quads.length > 0 ? toBytes(quads) : undefined;
}
