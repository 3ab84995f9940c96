// NASM source, as a flat binary or as an object file.

import { required } from '../../host/programs.ts';
import { type Binary, flatBinary } from '../locating/binary.ts';
import type { CompileFolder, Complaint, Product } from './compile-folder.ts';
import { withListing } from './listing.ts';
import { objectOf, preprocessorFlags } from './objects.ts';
import { withOutsideSymbols } from './outside-symbols.ts';

const UNDEFINED = /^symbol [`']([^']+)' (?:not defined|undefined)/;

export async function readNasm(compileFolder: CompileFolder): Promise<Product> {
  const nasm = { name: 'NASM', path: required('nasm') };
  const { text } = compileFolder.source;
  compileFolder.write('source.asm', text);
  const flags = [
    '-w-all',
    ...preprocessorFlags(compileFolder).map((flag) => (flag.startsWith('-I') ? `${flag}/` : flag)),
  ];
  const assemble = async (format: string, values: ReadonlyMap<string, number>): Promise<Binary | Complaint[]> => {
    const lines = [...values].map(([name, value]) => `${name} equ ${value}\n`);
    compileFolder.write('before.inc', `${format === 'bin' ? '[map all out.map]\n' : ''}${lines.join('')}`);
    const args = [...flags, '-f', format, '-P', 'before.inc', 'source.asm'];
    const complaints = await compileFolder.run(nasm, [...args, '-o', 'out']);
    if (complaints.length > 0) return complaints;
    const { binary, constants } =
      format === 'bin'
        ? flatOf(compileFolder.read('out'), compileFolder.read('out.map').toString())
        : objectOf(compileFolder, 'out');
    // With macros and includes expanded, every LGDT is plain to see. That fails where a condition needs an address.
    const isExpanded =
      text.includes('%') && (await compileFolder.run(nasm, [...args, '-E', '-o', 'expanded'])).length === 0;
    const listing = (isExpanded ? compileFolder.read('expanded').toString() : text).replace(/;.*/g, '');
    return withListing(binary, listing.split('\n'), constants);
  };
  const failures: Complaint[][] = [];
  const isLinked = /^\s*\[?\s*(extern|global)\b/im.test(text) && !/^\s*\[?\s*org\b/im.test(text);
  for (const format of isLinked ? ['elf32', 'elf64', 'bin'] : ['bin', 'elf32', 'elf64']) {
    const made = await withOutsideSymbols((values) => assemble(format, values), UNDEFINED);
    if (!Array.isArray(made)) return made;
    failures.push(made);
  }
  // The output format that came nearest to working.
  throw compileFolder.error(nasm, failures.toSorted((a, b) => a.length - b.length)[0] ?? []);
}

function flatOf(bytes: Uint8Array, map: string): { binary: Binary; constants: Map<string, bigint> } {
  const origin = BigInt(`0x${/Program origin -+\s+([\dA-F]+)/.exec(map)?.[1] ?? 0}`);
  const labels = [...map.matchAll(/^ *([\dA-F]+) +([\dA-F]+) +(\S+)$/gm)].map(([, real, virtual, name = '']) => ({
    name,
    address: BigInt(`0x${virtual}`),
    offset: Number(BigInt(`0x${real}`) - origin),
    size: 0,
  }));
  const constants = [...map.matchAll(/^([\dA-F]{8,16}) +(\S+)$/gm)];
  return {
    binary: flatBinary(bytes, labels),
    constants: new Map(constants.map(([, value, name = '']) => [name, BigInt(`0x${value}`)])),
  };
}
