// The source lines of instructions and of data, from the ELF file's DWARF.

import { existsSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, relative, resolve } from 'node:path';
import type { Place } from '../../capture/clues.ts';
import { InputError } from '../../errors/errors.ts';
import { fileSource } from '../../host/byte-source.ts';
import { findCommand, locate } from '../../host/programs.ts';
import { tryTool } from '../../host/tools.ts';
import { hex } from '../../x86/numbers.ts';
import type { SymbolMap } from './symbol-map.ts';

export type SourceLine = Pick<Place, 'file' | 'line' | 'source'>;

const [MOST_ADDRESSES, MOST_SOURCE, MOST_TEXT] = [256, 4 << 20, 160];

/**
 * For each address its line, and then those of the calls that it was inlined into. Empty where there is no DWARF or no
 * tool. A file below the working folder is named from there, as CI wants it.
 */
export async function sourceLines(
  symbolMap: SymbolMap,
  all: readonly bigint[],
  signal?: AbortSignal,
): Promise<Map<bigint, SourceLine[]>> {
  const addresses = [...new Set(all)]
    .filter((address) => symbolMap.linked(address) !== undefined)
    .slice(0, MOST_ADDRESSES);
  const linked = addresses.map((address) => hex(symbolMap.linked(address) ?? 0n));
  if (addresses.length === 0) return new Map();
  const [output, rows] = await Promise.all([
    ask(symbolMap, 'addr2line', (elf) => ['-a', '-i', '-e', elf, ...linked], signal),
    ask(
      symbolMap,
      'readelf',
      (elf) => ['--wide', '--debug-dump=decodedline', '--string-dump=.debug_line_str', elf],
      signal,
    ),
  ]);
  const answers = output.split(/^0x[\da-f]+\n/m).slice(1);
  const headers = leadingHeaders(rows);
  return new Map(
    addresses.map((address, index) => {
      const [own = '', ...callers] = (answers[index] ?? '').split('\n');
      const at = symbolMap.linked(address) ?? 0n;
      const header = headers.find(({ from, to }) => at >= from && at < to)?.path;
      return [
        address,
        [header ? own.replace(/^.*(?=:\d+)/, () => header) : own, ...callers].flatMap(
          (text) => lineOf(text, symbolMap) ?? [],
        ),
      ];
    }),
  );
}

/** Where a unit's first code is from a header, addr2line 2.40 names the unit's own file for it. readelf is right. */
function leadingHeaders(rows: string): { path: string; from: bigint; to: bigint }[] {
  const units = rows.matchAll(/^CU: (.+):\nFile name.*\n(\S+) +\d+ +(0x\w+).*\n(?:.+\n)*\n+.+:\n\S+ +\S+ +(0x\w+)/gm);
  return [...units].flatMap(([, unit = '', name = '', from = '0', to = '0']) => {
    if (basename(unit) === name) return [];
    const folders = [dirname(unit), ...[...rows.matchAll(/^ +\[ *\w+\] +(.+)$/gm)].map(([, text = '']) => text)];
    const paths = folders.flatMap((folder) => [join(folder, name), resolve(dirname(unit), folder, name)]);
    return { path: paths.find((each) => existsSync(each)) ?? name, from: BigInt(from), to: BigInt(to) };
  });
}

/** An assembler gives data no line, so its label is looked for in these sources. */
export function labelLine(label: string, files: readonly string[]): SourceLine | undefined {
  const isDefinition = (text: string): boolean =>
    text.startsWith(label) && /^(:|\s+(d[bwdq]|res[bwdq]|times)\b)/.test(text.slice(label.length));
  for (const file of label ? files : []) {
    const index = linesOf(file).findIndex((text) => isDefinition(text.trimStart()));
    if (index >= 0) return { file, line: index + 1, source: textOf(file, index + 1) };
  }
  return undefined;
}

/** The lines that declare these variables. */
export async function declarations(
  symbolMap: SymbolMap,
  names: readonly string[],
  signal?: AbortSignal,
): Promise<Map<string, SourceLine>> {
  const found = new Map<string, SourceLine>();
  const output =
    names.length > 0
      ? await ask(symbolMap, 'nm', (elf) => ['--line-numbers', '--defined-only', '--demangle', elf], signal)
      : '';
  for (const [, name = '', place = ''] of output.matchAll(/^[\da-f]+ [BbDdRr] (.+)\t(.+)$/gm)) {
    const line = names.includes(name) && lineOf(place, symbolMap);
    if (line) found.set(name, line);
  }
  return found;
}

async function ask(
  { elf, path }: SymbolMap,
  name: 'addr2line' | 'nm' | 'readelf',
  args: (elf: string) => string[],
  signal?: AbortSignal,
): Promise<string> {
  const tool = elf?.hasSection(/^\.z?debug_line$/) && (name === 'addr2line' ? locate(name) : findCommand(name));
  if (!tool || path === undefined) return '';
  return (
    await tryTool(tool, args(resolve(path)), { cwd: process.cwd(), seconds: 20, signal, mostOutput: MOST_SOURCE })
  ).output;
}

function lineOf(text: string, { path: elf = '' }: SymbolMap): SourceLine | undefined {
  const [, given = '??', digits = '0'] = /^(.*):(\d+)( \(discriminator \d+\))?$/.exec(text) ?? [];
  if (given === '??' || digits === '0') return undefined;
  // NASM 2.16 names a source's folder both as the folder that it ran in and in the file's name.
  const spellings = [given, given.replace(/(^|\/)(.+\/)\2/, '$1$2')];
  const candidates = spellings.flatMap((each) => [
    each,
    resolve(dirname(elf), each),
    resolve(dirname(elf), '..', each),
  ]);
  const path = candidates.find((each) => existsSync(each)) ?? given;
  const [near, line] = [relative(process.cwd(), path), Number(digits)];
  return { file: isAbsolute(path) && near.startsWith('..') ? path : near, line, source: textOf(path, line) };
}

const textOf = (path: string, line: number): string | undefined => linesOf(path)[line - 1]?.trim().slice(0, MOST_TEXT);

function linesOf(path: string): string[] {
  try {
    return fileSource(path).read(0, MOST_SOURCE).toString().split('\n');
  } catch (error) {
    if (error instanceof InputError) return [];
    throw error;
  }
}
