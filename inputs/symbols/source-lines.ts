// The source line of an instruction, from the ELF file's DWARF.

import { dirname, isAbsolute, relative, resolve } from 'node:path';
import type { Place } from '../../capture/clues.ts';
import { InputError } from '../../errors/errors.ts';
import { fileSource } from '../../host/byte-source.ts';
import { locate } from '../../host/programs.ts';
import { tryTool } from '../../host/tools.ts';
import { hex } from '../../x86/numbers.ts';
import type { SymbolMap } from './symbol-map.ts';

export type SourceLine = Pick<Place, 'file' | 'line' | 'source'>;

const [MOST_ADDRESSES, MOST_SOURCE, MOST_TEXT] = [256, 4 << 20, 160];

/** Empty where there is no DWARF or no tool. A file below the working folder is named from there, as CI wants it. */
export async function sourceLines(
  symbolMap: SymbolMap,
  all: readonly bigint[],
  signal?: AbortSignal,
): Promise<Map<bigint, SourceLine>> {
  const addresses = [...new Set(all)]
    .filter((address) => symbolMap.linked(address) !== undefined)
    .slice(0, MOST_ADDRESSES);
  const tool = addresses.length > 0 && symbolMap.elf?.hasSection(/^\.z?debug_line$/) && locate('addr2line');
  if (!tool || symbolMap.path === undefined) return new Map();
  const args = ['-e', resolve(symbolMap.path), ...addresses.map((address) => hex(symbolMap.linked(address) ?? 0n))];
  const { output } = await tryTool(tool, args, { cwd: process.cwd(), seconds: 20, signal });
  const answers = output.split('\n').filter((text) => /:(\d+|\?)( \(discriminator \d+\))?$/.test(text));
  return new Map(
    addresses.flatMap((address, index) => {
      const [, path = '??', line = '0'] = /^(.*):(\d+)/.exec(answers[index] ?? '') ?? [];
      return path === '??' || line === '0' ? [] : [[address, lineOf(path, Number(line), symbolMap.path ?? '')]];
    }),
  );
}

function lineOf(path: string, line: number, elf: string): SourceLine {
  const near = relative(process.cwd(), path);
  const source = [path, resolve(dirname(elf), path)].map((each) => textOf(each, line)).find(Boolean);
  return { file: isAbsolute(path) && near.startsWith('..') ? path : near, line, source };
}

function textOf(path: string, line: number): string | undefined {
  try {
    return fileSource(path).read(0, MOST_SOURCE).toString().split('\n')[line - 1]?.trim().slice(0, MOST_TEXT);
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}
