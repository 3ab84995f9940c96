// Reads a table from whatever holds one. Heavy parsers load only when a file needs them.

import { isUtf8 } from 'node:buffer';
import { extname } from 'node:path';
import { isEmulatorLog } from '../capture/logs/emulator-log.ts';
import { InputError, inFile } from '../errors/errors.ts';
import { type ByteSource, fileSource } from '../host/byte-source.ts';
import { literalArrays, parseQuadLines } from '../tables/formats/arrays.ts';
import { parseDecoded } from '../tables/formats/decoded.ts';
import { decodeText } from '../tables/formats/encoding.ts';
import {
  type InputFormat,
  isQuadList,
  languagesOf,
  looksLikeSpec,
  sourceLanguages,
} from '../tables/formats/recognise.ts';
import { parseTableText } from '../tables/formats/text.ts';
import { unreadBinaryFormatOf, unreadFormatOf } from '../tables/formats/unread-formats.ts';
import { configure, fromBytes, type Table, type TableOptions } from '../tables/table.ts';
import { Elf, isElf } from './elf.ts';
import { hasBootSignature } from './locating/binary.ts';

export const MOST_TABLE_TEXT = 4 << 20;
const MOST_LINES = 100_000;

export interface ReadOptions extends TableOptions {
  /** Where the table is in an ELF file or a source. */
  readonly symbol?: string;
  /** By default the contents decide. */
  readonly inputFormat?: InputFormat;
  /** For a source: each is NAME or NAME=VALUE. */
  readonly define?: readonly string[];
  /** For a source: more folders that hold included files. */
  readonly include?: readonly string[];
  readonly signal?: AbortSignal;
}

const chooser = () => import('./locating/choose.ts');
const searcher = () => import('./locating/raw-bytes.ts');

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
  const { inputFormat } = options;
  if (inputFormat === 'elf' || (!inputFormat && isElf(source)))
    return (await chooser()).chooseTable(
      (await import('./locating/elf-binary.ts')).elfBinary(new Elf(source)),
      options,
    );
  if (source.size > MOST_TABLE_TEXT)
    throw new InputError(
      `it is larger than ${MOST_TABLE_TEXT >> 20} MiB, the limit for a table file. For a kernel or a disk image, use \`gdtlab check\``,
    );
  if (source.size === 0) throw new InputError('it is empty');
  const bytes = source.read(0, source.size);
  const isSector = !inputFormat && hasBootSignature(bytes) && !isUtf8(bytes);
  const text = inputFormat === 'binary' || isSector ? undefined : decodeText(bytes);
  if (text === undefined) return binaryTable(bytes, options);
  if (text.split('\n', MOST_LINES + 2).length > MOST_LINES + 1)
    throw new InputError(`it has more than ${MOST_LINES} lines, the limit for a table file`);
  if (!inputFormat && isQuadList(text)) return numberTable(text, options);
  // A comment in a good table may quote any other format, so only a file that cannot be read is taken for one.
  return textTable(text, path, options).catch((error: unknown) => {
    const unreadFormat = error instanceof InputError && !inputFormat && !isEmulatorLog(text) && unreadFormatOf(text);
    throw unreadFormat ? new InputError(unreadFormat) : error;
  });
}

async function textTable(text: string, path: string, options: ReadOptions): Promise<Table> {
  const { inputFormat: format, symbol } = options;
  const allows = (...formats: InputFormat[]): boolean => format === undefined || formats.includes(format);
  const extension = extname(path).toLowerCase();
  // An array of numbers in such a file is read as text, and not run.
  const isModule =
    /^\.[cm]?[jt]s$/.test(extension) &&
    /(export\s+default|module\.exports\s*=)(?!\s*\[)|\bas default\b|['"]gdtlab['"]/.test(text);
  if (format ? format === 'module' : isModule)
    return configure(await (await import('./sources/table-module.ts')).moduleTable(path), options);
  if (format ? format === 'spec' : looksLikeSpec(text, extension))
    return configure((await import('../tables/formats/spec.ts')).parseSpec(text, options.mode), options);
  const languages = format ? sourceLanguages.filter((each) => each === format) : languagesOf(text, extension);
  const lines = allows('array') && symbol === undefined ? parseQuadLines(text) : undefined;
  if (lines && (lines.some(Boolean) || !/:/.test(text))) return fromBytes(lines, options);
  const isList = languages.length > 0 || /^\s*(?!\[\w+\]\s*\n|\[bochs)[[{]|=\s*[[{]/.test(text);
  const {
    arrays = [],
    unread = [],
    isAlone = false,
  } = allows('array') && (format || isList) ? literalArrays(text) : {};
  const [array] = arrays;
  if (array && isAlone && array.bytes.some(Boolean) && (symbol ?? array.name) === array.name)
    return (await searcher()).tableInBytes(array.bytes, 0n, options);
  if (languages.length > 0) {
    const source = { ...options, path, text: text.replace(/^```.*/gm, '') };
    return (await import('./sources/source-table.ts')).sourceTable(source, languages, options);
  }
  if (format ? format === 'log' : isEmulatorLog(text))
    throw new InputError("it is an emulator's log, which does not hold the table's bytes; `gdtlab explain` reads it");
  if (array && (format || !/^\s*\w+( <.*>)?:/m.test(text)))
    return (await chooser()).chooseTable(
      (await import('./sources/literal-arrays.ts')).literalBinary(arrays, text),
      options,
    );
  if (format === 'array' || (unread[0] && !/^\s*\w+( <.*>)?:?\s+\w\w/m.test(text)))
    throw unread[0]?.error ?? new InputError('there is no array in it');
  const decoded = allows('dump') ? parseDecoded(text, options) : undefined;
  return decoded ?? numberTable(text, options);
}

async function numberTable(text: string, options: ReadOptions): Promise<Table> {
  const { inputFormat: format } = options;
  const parsed = parseTableText(text, format === 'quads' || format === 'dump' ? format : undefined);
  return Array.isArray(parsed) ? (await searcher()).tableInDumps(parsed, options) : fromBytes(parsed, options);
}

async function binaryTable(bytes: Buffer, options: ReadOptions): Promise<Table> {
  const { inputFormat, limit } = options;
  if (inputFormat === 'binary') return fromBytes(bytes, options);
  if (inputFormat) throw new InputError(`it is binary, so it cannot be read as ${inputFormat}`);
  if (hasBootSignature(bytes)) return (await searcher()).tableInBytes(bytes, 0n, options);
  const unreadFormat = unreadBinaryFormatOf(bytes);
  if (unreadFormat) throw new InputError(unreadFormat);
  if (bytes.subarray(0, 8).filter(Boolean).length > 6 && limit === undefined)
    throw new InputError(
      'it is binary, but does not start with a null descriptor. To read it as a raw table all the same, pass --input-format binary',
    );
  return fromBytes(bytes, options);
}
