// Finds and reads the source files that debug information names.

import { existsSync } from 'node:fs';
import { dirname, isAbsolute, relative, resolve } from 'node:path';
import type { Place } from '../../capture/clues.ts';
import { InputError } from '../../errors/errors.ts';
import { fileSource } from '../../host/byte-source.ts';
import type { SymbolMap } from './symbol-map.ts';

const [MOST_SOURCE, MOST_TEXT] = [4 << 20, 160];

export type SourceLine = Pick<Place, 'file' | 'line' | 'source'>;

export function lineOf(text: string, { path: elf = '' }: SymbolMap): SourceLine | undefined {
  const [, given = '??', digits = '0'] = /^(.*):(\d+)( \(discriminator \d+\))?$/.exec(text) ?? [];
  if (given === '??' || digits === '0') return undefined;
  // NASM 2.16 names a source's folder both as the folder that it ran in and in the file's name.
  const spellings = [given, given.replace(/(^|\/)(.+\/)\2/, '$1$2')];
  const candidates = spellings.flatMap((each) => [
    each,
    resolve(dirname(elf), each),
    resolve(dirname(elf), '..', each),
  ]);
  // It may have been built in another folder, as in a container.
  const parts = given.split('/');
  const moved = parts.flatMap((_, from) =>
    ['.', dirname(elf)].map((root) => resolve(root, parts.slice(from + 1).join('/') || given)),
  );
  const path =
    [...candidates, ...(parts[0] === '' && !existsSync(dirname(given)) ? moved : [])].find((each) =>
      existsSync(each),
    ) ?? given;
  const [near, line] = [relative(process.cwd(), path), Number(digits)];
  return {
    file: isAbsolute(path) && near.startsWith('..') ? path : near,
    line,
    source: textOf(path, line),
  };
}

export const shortened = (text: string): string =>
  text
    .trim()
    .replace(/\t+/g, ' ')
    .replace(/\s{2,}\\$/, ' \\')
    .slice(0, MOST_TEXT);
export const textOf = (path: string, line: number): string | undefined => {
  const text = linesOf(path)[line - 1];
  return text === undefined ? undefined : shortened(text);
};

export function linesOf(path: string): string[] {
  try {
    return fileSource(path).read(0, MOST_SOURCE).toString().split('\n');
  } catch (error) {
    if (error instanceof InputError) return [];
    throw error;
  }
}
