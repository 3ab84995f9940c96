// Assembling the files in asm/.

import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { withScratch } from './lifetime.ts';
import { packageRoot } from './package-root.ts';
import { required } from './programs.ts';
import { runTool } from './tools.ts';

/** File names and their contents. */
export type Sources = Readonly<Record<string, string | Uint8Array>>;

export interface Assembled {
  readonly bytes: Uint8Array;
  readonly symbols: ReadonlyMap<string, bigint>;
}

/** Writes the generated files, and copies in every file of asm/ that `main` includes. */
export function writeSources(folder: string, main: string, generated: Sources): void {
  mkdirSync(folder, { recursive: true });
  for (const [name, contents] of Object.entries(generated)) writeFileSync(join(folder, name), contents);
  const names = new Set([main]);
  for (const name of names) {
    if (!Object.hasOwn(generated, name)) copyFileSync(join(packageRoot(), 'asm', name), join(folder, name));
    for (const [, included = ''] of readFileSync(join(folder, name), 'utf8').matchAll(/^%include "(.+)"/gm))
      names.add(included);
  }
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
