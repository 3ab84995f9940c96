// Reads a table from whatever holds one. Heavy parsers load only when a file needs them.

import { dirname, extname } from 'node:path';
import { InputError, inFile } from '../gdt/errors.ts';
import { decodeText } from '../gdt/formats/encoding.ts';
import { looksLikeLog } from '../gdt/formats/qemu-log.ts';
import { type InputFormat, looksLikeAssembly, looksLikeSpec, parseTableText } from '../gdt/formats/text.ts';
import { configure, fromBytes, MAX_ENTRIES, type Table, type TableOptions } from '../gdt/table.ts';
import { type ByteSource, fileSource } from '../host/byte-source.ts';
import { elfBinary } from './binary.ts';
import { Elf, isElf } from './elf.ts';
import { staticTable } from './static-table.ts';

export const MOST_TABLE_TEXT = 4 << 20;
const MOST_LINES = 100_000;

export interface ReadOptions extends TableOptions {
  /** Where the table is in an ELF file, a NASM source or a file of several arrays. */
  readonly symbol?: string;
  /** By default the contents decide. */
  readonly inputFormat?: InputFormat;
  readonly signal?: AbortSignal;
}

/** Reads a table file. `-` is standard input. */
export async function readTable(path: string, options: ReadOptions = {}): Promise<Table> {
  return tableFrom(fileSource(path, MOST_TABLE_TEXT), path, options);
}

export async function tableFrom(source: ByteSource, path: string, options: ReadOptions): Promise<Table> {
  try {
    return await parse(source, path, options);
  } catch (error) {
    throw inFile(path === '-' ? 'standard input' : path, error);
  }
}

async function parse(source: ByteSource, path: string, options: ReadOptions): Promise<Table> {
  const { symbol, inputFormat, signal } = options;
  if (inputFormat === 'elf' || (!inputFormat && isElf(source)))
    return staticTable(elfBinary(new Elf(source)), { symbol }, options);
  if (source.size > MOST_TABLE_TEXT)
    throw new InputError(
      `it is larger than ${MOST_TABLE_TEXT >> 20} MiB, the limit for a table file. For a kernel or a disk image, use \`gdtlab check\``,
    );
  if (source.size === 0) throw new InputError('it is empty');
  const bytes = source.read(0, source.size);
  const text = inputFormat === 'binary' ? undefined : decodeText(bytes);
  if (text === undefined) return binaryTable(bytes, options);
  if (inputFormat ? inputFormat === 'log' : looksLikeLog(text))
    throw new InputError("it is a QEMU log, which does not hold the table's bytes; `gdtlab explain` reads it");
  if (text.split('\n', MOST_LINES + 2).length > MOST_LINES + 1)
    throw new InputError(`it has more than ${MOST_LINES} lines, the limit for a table file`);
  const format = inputFormat ?? formatOf(text, extname(path).toLowerCase());
  if (format === 'spec')
    return configure((await import('../gdt/formats/spec.ts')).parseSpec(text, options.mode), options);
  if (format !== 'nasm')
    return fromBytes(
      parseTableText(text, format === 'quads' || format === 'dump' || format === 'array' ? format : undefined, symbol),
      options,
    );
  if (/^\s*(\S+:)?\s*\.(quad|word|long|byte)\s/m.test(text))
    throw new InputError(
      'it is GAS source with more than plain .quad lines; assemble it, and give gdtlab the object file with --symbol',
    );
  const { binary, clues } = await (await import('./nasm-source.ts')).assembleSource(text, dirname(path), signal);
  if (symbol === undefined && !clues.operands?.length && binary.symbols.length === 0)
    return fromBytes(binary.read(0n, MAX_ENTRIES * 8 + 8), options);
  return staticTable(binary, { ...clues, symbol }, options);

  function formatOf(contents: string, extension: string): InputFormat | undefined {
    if (looksLikeSpec(contents) || (['.yaml', '.yml'].includes(extension) && /^\s*[a-z]\w*:/im.test(contents)))
      return 'spec';
    return looksLikeAssembly(contents) || (symbol !== undefined && /^\s*(\S+\s+)?dq\s/im.test(contents))
      ? 'nasm'
      : undefined;
  }
}

function binaryTable(bytes: Buffer, options: ReadOptions): Table {
  const { inputFormat, limit } = options;
  if (inputFormat && inputFormat !== 'binary')
    throw new InputError(`it is binary, so it cannot be read as ${inputFormat}`);
  const doubt =
    bytes.length >= 512 && bytes[510] === 0x55 && bytes[511] === 0xaa
      ? 'it looks like a boot sector or a disk image. Use `gdtlab check`, or give its NASM source'
      : bytes.subarray(0, 8).filter(Boolean).length > 6 && limit === undefined
        ? 'it is binary, but does not start with a null descriptor'
        : undefined;
  if (doubt && !inputFormat)
    throw new InputError(`${doubt}. To read it as a raw table all the same, pass --input-format binary`);
  return fromBytes(bytes, options);
}
