// A table in source code, where it is made of plain numbers: a C or Rust array, or `dq` and `.quad` lines.

import { InputError, lineError, quoted } from '../errors.ts';
import { toBytes, writeNumber } from '../numbers.ts';
import { MAX_ENTRIES } from '../table.ts';
import { linesOf, sourceLiteral, within, withoutComments } from './literals.ts';

const COMPILE = 'compile the file, and give gdtlab the object file with --symbol';

/** Nothing if the text holds no array. */
export function parseArray(source: string, symbol?: string): Uint8Array | undefined {
  const text = withoutComments(source, /\/\/|^[ \t]*#(?![ \t]*(?:if|el))|(?<=\n)[ \t]*#(?![ \t]*(?:if|el))/);
  const arrays = [...text.matchAll(/(?:=\s{0,80}&?|^\s*)[{[]/g)].slice(0, 64).map(({ 0: opening, index }) => {
    const declaration =
      text
        .slice(Math.max(0, index - 300), index)
        .replace(/\[([^\];]*);/g, '[$1,')
        .split(/[;}]/)
        .at(-1) ?? '';
    const name = /(\w+)\s*(?::\s*&?\s*\[|\[)/.exec(declaration)?.[1];
    return { declaration, name, start: index + opening.length, close: opening.endsWith('{') ? '}' : ']' };
  });
  if (arrays.length === 0) return undefined;
  const named = arrays.filter(({ name }) => name !== undefined);
  const candidates =
    symbol === undefined ? (named.length > 0 ? named : arrays) : arrays.filter(({ name }) => name === symbol);
  const [array] = candidates;
  const names = named.map(({ name }) => name).join(', ');
  if (!array) throw new InputError(`there is no array ${quoted(symbol ?? '')}${names && `; the file has ${names}`}`);
  if (candidates.length > 1)
    throw new InputError(`the file has several arrays${names && ` (${names})`}; choose one with --symbol`);

  let line = text.slice(0, array.start).split('\n').length;
  const end = text.indexOf(array.close, array.start);
  if (end < 0) throw lineError(line, `the array has no closing ${array.close}`);
  const size = Number(/\b(?:u|uint)(8|16|32)(?:_t)?\b/i.exec(array.declaration)?.[1] ?? 64) / 8;
  const most = (MAX_ENTRIES * 8) / size;
  const declared = /[[,]\s*([^[\],]*?)\s*\]/.exec(array.declaration)?.[1] ?? '';
  const values: bigint[] = [];
  let next = 0;
  for (const element of text.slice(array.start, end).split(',')) {
    const at = line + (/^\s*/.exec(element)?.[0].split('\n').length ?? 1) - 1;
    line += element.split('\n').length - 1;
    if (!element.trim()) continue;
    const [, index, token = ''] = /^(?:\[ *(\w+) *\] *= *)?(?:UINT64_C *\()?([^)]*)\)?$/.exec(element.trim()) ?? [];
    const [place, value] = [index === undefined ? BigInt(next) : sourceLiteral(index), sourceLiteral(token.trim())];
    if (place === undefined || value === undefined)
      throw lineError(at, `${quoted(element.trim())} is not a plain number; ${COMPILE}`);
    if (place >= most) throw lineError(at, `a GDT holds at most ${MAX_ENTRIES} entries`);
    values[Number(place)] = within(value, size, at, token);
    next = Number(place) + 1;
  }
  // C fills the rest of a declared size with zeros.
  const length = Math.max(values.length, Math.min(Number(sourceLiteral(declared) ?? 0), most + 8));
  const bytes = new Uint8Array(length * size);
  for (const [index, value] of values.entries()) writeNumber(bytes, index * size, size, value ?? 0n);
  return bytes;
}

const QUAD_LINE = /^(?:[\w.$@]+(?::\s*|\s+))?(?:dq|\.quad|\.8byte)\s+(.*)$/i;
const FILLER_LINE = /^(?:[\w.$@]+:|\.?(?:p2|b)?align\s.*|\.(?:globl|global|section|data|type|size)\b.*)$/i;

/** Nothing unless every line is a label or lists plain quadwords. A first line that is neither may be a title. */
export function parseQuadLines(source: string): Uint8Array | undefined {
  const lines = linesOf(withoutComments(source, /;|#|\/\//)).filter(({ text }) => !FILLER_LINE.test(text));
  const titled =
    lines[0] &&
    !QUAD_LINE.test(lines[0].text) &&
    !/\b(d[bwdq]|times|res[bwdq]|equ|org)\b|^[.%[]|0x/i.test(lines[0].text);
  const quads: bigint[] = [];
  for (const { number, text } of lines.slice(titled ? 1 : 0)) {
    const tokens = QUAD_LINE.exec(text)?.[1]?.split(',');
    if (!tokens) return undefined;
    for (const token of tokens) {
      const value = sourceLiteral(token.trim());
      if (value === undefined) return undefined;
      quads.push(within(value, 8, number, token.trim()));
    }
  }
  return quads.length > 0 ? toBytes(quads) : undefined;
}
