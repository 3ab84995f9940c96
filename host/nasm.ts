// Assembling the files in asm/.

import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { InputError } from '../errors/errors.ts';
import { packageRoot } from './package-root.ts';
import { required } from './programs.ts';
import { withScratch } from './scratch.ts';
import { runTool } from './tools.ts';

/** File names and their contents. */
export type Sources = Readonly<Record<string, string | Uint8Array>>;

export interface Assembled {
  readonly bytes: Uint8Array;
  readonly symbols: ReadonlyMap<string, bigint>;
}

/** Writes the generated files, and every file of asm/ that `main` includes. It replaces only what it wrote earlier. */
export function writeSources(folder: string, main: string, generated: Sources): void {
  const files = new Map(Object.entries(generated).map(([name, contents]) => [name, Buffer.from(contents)]));
  const names = new Set([main]);
  for (const name of names) {
    const contents = files.get(name) ?? readFileSync(join(packageRoot(), 'asm', name));
    files.set(name, contents);
    for (const [, included = ''] of contents.toString().matchAll(/^%include "(.+)"/gm)) names.add(included);
  }
  for (const [name, contents] of files) {
    const path = join(folder, name);
    // A generated file changes with the table, but keeps its first line.
    const kept = Object.hasOwn(generated, name) ? contents.indexOf('\n') + 1 : undefined;
    if (existsSync(path) && !readFileSync(path).subarray(0, kept).equals(contents.subarray(0, kept)))
      throw new InputError(
        `${path} is not as gdtlab wrote it, and would be overwritten. Choose another folder, or remove it`,
      );
  }
  mkdirSync(folder, { recursive: true });
  for (const [name, contents] of files) writeFileSync(join(folder, name), contents);
}

export function assemble(main: string, generated: Sources, signal?: AbortSignal): Promise<Assembled> {
  const nasm = required('nasm');
  return withScratch(async (cwd) => {
    writeSources(cwd, main, generated);
    await runTool(nasm, ['-f', 'bin', '--before', '[map symbols out.map]', '-o', 'out.bin', main], { cwd, signal });
    return { bytes: readFileSync(join(cwd, 'out.bin')), symbols: parseMap(readFileSync(join(cwd, 'out.map'), 'utf8')) };
  });
}

/** The labels in NASM's map file, at the addresses that the code uses. Constants have only one column and are left out. */
export function parseMap(map: string): Map<string, bigint> {
  const labels = [...map.matchAll(/^ *[\dA-F]+ +([\dA-F]+) +(\S+)$/gm)];
  return new Map(labels.map(([, virtual, name = '']) => [name, BigInt(`0x${virtual}`)]));
}
