// A program with no boot code: an ELF executable, or flat bytes.

import { InputError, inFile } from '../errors/errors.ts';
import type { ByteSource } from '../host/byte-source.ts';
import { fileSource } from '../host/byte-source.ts';
import { fitting, hex } from '../x86/numbers.ts';
import { Elf, isElf } from './elf.ts';

export interface ProgramPart {
  /** Where it is linked, and where its file asks to be loaded. */
  readonly address: bigint;
  readonly physical: bigint;
  readonly bytes: Uint8Array;
  /** With the zeros that follow the bytes. */
  readonly size: number;
}

export interface UserProgram {
  /** Unknown for flat bytes. */
  readonly bits?: 32 | 64;
  readonly entry: bigint;
  /** The code of the entry if that is `_start`, which by the psABI finds the stack of a process, and not that of a call. */
  readonly startCode?: Uint8Array;
  /** Whether `_start` never returns, so that the top of its stack can be argc in place of a return address. */
  readonly getsArgc?: boolean;
  readonly parts: readonly ProgramPart[];
}

/** PT_INTERP. */
const INTERPRETER = 3;
const MOST_START_CODE = 1 << 16;
const FLAT_ADDRESS = 0x10_0000n;

export function readProgram(path: string, loadAddress?: bigint | number): UserProgram {
  const source = fileSource(path);
  try {
    if (isElf(source)) {
      if (loadAddress !== undefined)
        throw new InputError('it is an ELF file, which has its own addresses; leave out --load-address');
      return elfProgram(new Elf(source), source);
    }
    const bytes = source.read(0, source.size);
    if (bytes.length === 0) throw new InputError('it is empty');
    if (bytes.length > 16 && /^[\s\x20-\x7e]*$/.test(bytes.toString('latin1', 0, 4096)))
      throw new InputError('it is text, and no program; compile and link it first');
    const address = fitting('--load-address', loadAddress ?? FLAT_ADDRESS, 64);
    return { entry: address, parts: [{ address, physical: address, bytes, size: bytes.length }] };
  } catch (error) {
    throw inFile(path, error);
  }
}

function elfProgram(elf: Elf, source: ByteSource): UserProgram {
  if (elf.kind === 'object') throw new InputError('it is an object file; link it first');
  if (elf.segments.some(({ type }) => type === INTERPRETER))
    throw new InputError('it is linked dynamically, and nothing loads its libraries; link it with -static -no-pie');
  if (elf.kind === 'relocatable')
    throw new InputError('it is position-independent, and so has no addresses; link it with -static -no-pie');
  const parts = elf.loads
    .filter(({ size }) => size > 0)
    .map(({ virtual, physical, offset, fileSize, size }) => {
      const bytes = source.read(offset, Math.min(fileSize, size));
      if (bytes.length < Math.min(fileSize, size)) throw new InputError('it is cut short');
      return { address: virtual, physical, bytes, size };
    });
  if (!parts.some(({ address, size }) => elf.entry >= address && elf.entry < address + BigInt(size)))
    throw new InputError(`its entry point, ${hex(elf.entry)}, lies outside its code`);
  return { bits: elf.bits, entry: elf.entry, parts, startCode: startCodeOf(elf) };
}

/** An assembler gives a label no size. It then reaches to the next one that is not local. */
function startCodeOf(elf: Elf): Uint8Array | undefined {
  const { labels, entry } = elf;
  const start = labels.find(({ name, address }) => name === '_start' && address === entry);
  if (!start) return undefined;
  const later = labels.filter(({ name, address }) => address > entry && !name.startsWith('_start.'));
  const toNext = later.reduce((least, { address }) => Math.min(least, Number(address - entry)), MOST_START_CODE);
  return elf.contents(entry, start.size || toNext);
}
