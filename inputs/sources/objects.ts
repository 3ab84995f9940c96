// What the tools that write ELF objects have in common.

import { bytesSource } from '../../host/byte-source.ts';
import { locate, required } from '../../host/programs.ts';
import { Elf } from '../elf.ts';
import type { Binary } from '../locating/binary.ts';
import { elfBinary } from '../locating/elf-binary.ts';
import type { CompileFolder, Product, Tool } from './compile-folder.ts';

const ABSOLUTE = 0xfff1;

export function objectOf(
  compileFolder: CompileFolder,
  name: string,
): { binary: Binary; constants: Map<string, bigint> } {
  const elf = new Elf(bytesSource(compileFolder.read(name)));
  const constants = elf.symbols.filter(({ section }) => section === ABSOLUTE);
  return { binary: elfBinary(elf), constants: new Map(constants.map(({ name, address }) => [name, address])) };
}

export const isX86Linux = process.platform === 'linux' && process.arch === 'x64';

export interface Compiler extends Tool {
  readonly target: (bits: 32 | 64) => string[];
}

/** Only clang makes x86 ELF objects on every host. */
export function cCompiler(): Compiler {
  const gcc = isX86Linux ? locate('gcc') : undefined;
  if (gcc) return { name: 'gcc', path: gcc, target: (bits) => [`-m${bits}`] };
  const path = locate('clang') ?? required(isX86Linux ? 'gcc' : 'clang');
  return { name: 'clang', path, target: (bits) => [`--target=${bits === 32 ? 'i686' : 'x86_64'}-linux-gnu`] };
}

export const preprocessorFlags = ({ folders, defines }: CompileFolder): string[] => [
  ...folders.map((folder) => `-I${folder}`),
  ...defines.map(([name, value]) => `-D${name}${value === undefined ? '' : `=${value}`}`),
];

/** A source does not say which width it is for. `make` rejects with the tool's error. */
export async function forBothWidths(
  { source }: CompileFolder,
  make: (bits: 32 | 64) => Promise<Product>,
): Promise<Product> {
  const widths = source.mode === 'long' ? ([64, 32] as const) : ([32, 64] as const);
  const settled = await Promise.allSettled(widths.map(make));
  const all = settled.flatMap((each) => (each.status === 'fulfilled' ? each.value : []));
  const whole = all.filter(({ omission }) => !omission);
  const made = whole.length > 0 ? whole : all;
  if (!made[0]) throw (settled[0] as PromiseRejectedResult).reason;
  return {
    readings: made.flatMap(({ readings }) => readings),
    areRivals: true,
    ifTheyDiffer: source.mode
      ? undefined
      : 'its table is one thing for 32 bits and another for 64. Pass --mode protected or --mode long',
    omission: made[0].omission,
  };
}
