// FASM source. Labels and expanded lines come from its symbolic information file, whose format is in its tools/fas.txt.

import { InputError } from '../../errors/errors.ts';
import { required } from '../../host/programs.ts';
import { type Binary, flatBinary, type Label } from '../locating/binary.ts';
import type { CompileFolder, Product } from './compile-folder.ts';
import { withListing } from './listing.ts';
import { withOutsideSymbols } from './outside-symbols.ts';

const HEADER = { symbols: 24, source: 32, rows: 40 } as const;
const [SYMBOL_SIZE, ROW_SIZE, LINE_HEADER] = [32, 28, 16];
const TOKEN = { end: 0, symbol: 0x1a, ignored: 0x3b, string: 0x22 } as const;
const [DEFINED, VARIABLE, IN_STRINGS] = [1, 2, 0x8000_0000];

export async function readFasm(compileFolder: CompileFolder): Promise<Product> {
  const fasm = { name: 'FASM', path: required('fasm'), env: { INCLUDE: compileFolder.folders.join(';') } };
  compileFolder.write('source.asm', compileFolder.source.text);
  const made = await withOutsideSymbols(async (values) => {
    const defines = [...compileFolder.defines, ...values].flatMap(([name, value = 1]) => ['-d', `${name}=${value}`]);
    const complaints = await compileFolder.run(fasm, [
      '-m',
      '131072',
      ...defines,
      '-s',
      'out.fas',
      'source.asm',
      'out',
    ]);
    return complaints.length > 0 ? complaints : fasBinary(compileFolder.read('out'), compileFolder.read('out.fas'));
  }, /^undefined symbol '([^']+)'/);
  if (Array.isArray(made)) throw compileFolder.error(fasm, made);
  return made;
}

export function fasBinary(output: Uint8Array, fas: Buffer): Binary {
  try {
    return binaryOf(output, fas);
  } catch (error) {
    throw error instanceof RangeError ? new InputError("FASM's file of symbols is cut short") : error;
  }
}

function binaryOf(output: Uint8Array, fas: Buffer): Binary {
  const part = (field: number): Buffer =>
    fas.subarray(fas.readUInt32LE(field)).subarray(0, fas.readUInt32LE(field + 4));
  const source = part(HEADER.source);
  const rows = new Map(
    recordsOf(part(HEADER.rows), ROW_SIZE)
      .filter((row) => row[26] === 0)
      .map((row) => [row.readUInt32LE(4), { offset: row.readUInt32LE(0), address: row.readBigUInt64LE(8) }]),
  );
  const [labels, constants] = [[] as Label[], new Map<string, bigint>()];
  let isPlaced = true;
  for (const symbol of recordsOf(part(HEADER.symbols), SYMBOL_SIZE)) {
    const [address, flags, place] = [symbol.readBigUInt64LE(0), symbol.readUInt16LE(8), symbol.readUInt32LE(24)];
    if (!(flags & DEFINED) || place === 0) continue;
    const name = place & IN_STRINGS ? textAt(part(16), place - IN_STRINGS) : wordAt(source, place);
    const row = rows.get(symbol.readUInt32LE(28));
    isPlaced &&= symbol[11] === 0;
    if (row?.address === address && !(flags & VARIABLE)) labels.push({ name, address, offset: row.offset, size: 0 });
    else constants.set(name, address);
  }
  const lines = [...rows.keys()].map((at) => lineAt(source, at + LINE_HEADER));
  const binary = flatBinary(
    output,
    labels.toSorted((a, b) => (a.offset ?? 0) - (b.offset ?? 0)),
  );
  return withListing({ ...binary, isPlaced }, lines, constants);
}

const recordsOf = (bytes: Buffer, size: number): Buffer[] =>
  Array.from({ length: Math.floor(bytes.length / size) }, (_, index) =>
    bytes.subarray(index * size, (index + 1) * size),
  );

const wordAt = (bytes: Buffer, at: number): string => bytes.toString('latin1', at + 1, at + 1 + (bytes[at] ?? 0));
const textAt = (bytes: Buffer, at: number): string => bytes.toString('latin1', at, bytes.indexOf(0, at));

function lineAt(source: Buffer, start: number): string {
  let text = '';
  for (let at = start; at < source.length && source[at] !== TOKEN.end && source[at] !== TOKEN.ignored; ) {
    const kind = source[at++] ?? 0;
    if (kind === TOKEN.string) at += 4 + source.readUInt32LE(at);
    else if (kind !== TOKEN.symbol) text += `${String.fromCharCode(kind)}${kind === 0x2c ? ' ' : ''}`;
    else {
      const word = wordAt(source, at);
      text += /\w$/.test(text) ? ` ${word}` : word;
      at += 1 + word.length;
    }
  }
  return text;
}
