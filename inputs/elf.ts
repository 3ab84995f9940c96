// As much of 32- and 64-bit ELF as finding a table, a symbol or an entry point needs.

import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { InputError, inFile } from '../errors/errors.ts';
import { type ByteSource, fileSource } from '../host/byte-source.ts';
import { readNumber } from '../x86/numbers.ts';

export interface ElfSymbol {
  readonly sourceFile?: string;
  readonly name: string;
  readonly address: bigint;
  readonly size: number;
  readonly section: number;
  readonly isFunction: boolean;
}

export interface Section {
  /** Where its name starts, in the section of names. */
  readonly nameAt: number;
  readonly type: number;
  /** In an object file, an address made up so that no two sections share one. */
  readonly address: bigint;
  readonly offset: number;
  readonly size: number;
  readonly link: number;
  readonly info: number;
  readonly loaded: boolean;
  readonly isWritable: boolean;
  readonly isCode: boolean;
}

export interface ProgramHeader {
  readonly type: number;
  readonly offset: number;
  readonly virtual: bigint;
  readonly physical: bigint;
  readonly fileSize: number;
  readonly size: number;
}

export const SECTION = { symbols: 2, rela: 4, noBits: 8, rel: 9, dynamicSymbols: 11 } as const;
const [LOAD, NOTE, MOST_BYTES] = [1, 4, 64 << 20];

export const isElf = (source: ByteSource): boolean => source.read(0, 4).toString('latin1') === '\x7fELF';

/** An ELF file that names addresses, with its symbols read. */
export function openElf(path: string): Elf {
  try {
    const elf = new Elf(fileSource(path));
    if (debugFileOf(elf, path).elf.symbols.length === 0)
      throw new InputError('it has no symbols; use a build that is not stripped');
    return elf;
  } catch (error) {
    throw inFile(path, error);
  }
}

/** The file that `.gnu_debuglink` names, beside this one or in `.debug` there. Without one, the file itself. */
export function debugFileOf(elf: Elf, path: string): { elf: Elf; path: string } {
  const [name] = elf
    .sectionBytes(/^\.gnu_debuglink$/)
    .toString()
    .split('\0');
  const candidates = name ? ['', '.debug'].map((folder) => join(dirname(path), folder, basename(name))) : [];
  for (const candidate of candidates.filter((each) => existsSync(each) && isElf(fileSource(each)))) {
    const linked = new Elf(fileSource(candidate));
    const codeOf = ({ sections, entry }: Elf): string =>
      `${entry} ${sections.flatMap(({ isCode, address, size }) => (isCode ? [address, size] : []))}`;
    // A file from an earlier build would name the wrong lines.
    if (codeOf(linked) === codeOf(elf)) return { elf: linked, path: candidate };
  }
  return { elf, path };
}

export class Elf {
  readonly bits: 32 | 64;
  readonly kind: 'object' | 'executable' | 'relocatable';
  readonly entry: bigint;
  readonly segments: readonly ProgramHeader[];
  readonly sections: readonly Section[];
  private table?: readonly ElfSymbol[];

  constructor(private readonly source: ByteSource) {
    if (!isElf(source)) throw new InputError('it is not an ELF file');
    const header = this.bytes(0, 52, 'header');
    if (header[5] !== 1 || ![3, 62].includes(header.readUInt16LE(18)))
      throw new InputError('the ELF file is not for x86');
    this.bits = header[4] === 2 ? 64 : 32;
    const [type = 0n, , , entry = 0n, segmentsAt = 0n, sectionsAt = 0n, , , , segmentCount = 0n, , sectionCount = 0n] =
      this.records(16, 1, '224www4222222', 'header')[0] ?? [];
    this.kind = type === 1n ? 'object' : type === 3n ? 'relocatable' : 'executable';
    this.entry = entry;
    this.segments = this.records(
      Number(segmentsAt),
      Number(segmentCount),
      this.bits === 64 ? '44wwwwww' : '4wwwww4w',
      'program headers',
    ).map(([kind, ...rest]) => {
      const [offset, virtual = 0n, physical = 0n, fileSize, size] = rest.slice(this.bits === 64 ? 1 : 0);
      return {
        type: Number(kind),
        offset: Number(offset),
        virtual,
        physical,
        fileSize: Number(fileSize),
        size: Number(size),
      };
    });
    let next = 0x10_0000n;
    this.sections = this.records(Number(sectionsAt), Number(sectionCount), '44wwww44ww', 'section headers').map(
      ([nameAt, kind, flags = 0n, linked = 0n, offset, size = 0n, link, info]) => {
        const address = this.kind === 'object' ? next : linked;
        next = (next + size + 0x1000n) & ~0xfffn;
        return {
          nameAt: Number(nameAt),
          type: Number(kind),
          address,
          offset: Number(offset),
          size: Number(size),
          link: Number(link),
          info: Number(info),
          // The linker script places a section that was given no flags.
          loaded: (flags & 2n) !== 0n || (this.kind === 'object' && kind === 1n && flags === 0n),
          isWritable: (flags & 1n) !== 0n,
          isCode: (flags & 4n) !== 0n,
        };
      },
    );
  }

  /** In the order of the file, so that a relocation's index fits. */
  get symbols(): readonly ElfSymbol[] {
    this.table ??= this.readSymbols();
    return this.table;
  }

  /** The symbols that stand for a place in the file, and not for a constant or an import. */
  get labels(): ElfSymbol[] {
    return this.symbols.filter(({ name, section }) => name !== '' && section > 0 && section < 0xff00);
  }

  get loads(): ProgramHeader[] {
    return this.segments.filter(({ type }) => type === LOAD);
  }

  /** The file's bytes for an address, up to the end of their section or segment. */
  contents(address: bigint, length: number, bySegment = false): Buffer {
    const sections = this.sections.filter(({ loaded, type }) => !bySegment && loaded && type !== SECTION.noBits);
    const places = [
      ...sections,
      ...this.loads.map(({ virtual, offset, fileSize }) => ({ address: virtual, offset, size: fileSize })),
    ];
    const place = places.find((each) => address >= each.address && address < each.address + BigInt(each.size));
    const skip = Number(address - (place?.address ?? 0n));
    return place && place.offset + skip < this.source.size
      ? this.source.read(place.offset + skip, Math.min(length, place.size - skip))
      : Buffer.alloc(0);
  }

  hasSection(name: RegExp): boolean {
    return this.sectionNamed(name) !== undefined;
  }

  /** Empty if there is no such section. */
  sectionBytes(name: RegExp): Buffer {
    const { offset = 0, size = 0 } = this.sectionNamed(name) ?? {};
    return this.source.read(offset, Math.min(size, MOST_BYTES));
  }

  private sectionNamed(name: RegExp): Section | undefined {
    const [[index = 0n] = []] = this.records(this.bits === 64 ? 62 : 50, 1, '2', 'header');
    const { offset = 0, size = 0 } = this.sections[Number(index)] ?? {};
    const names = this.source.read(offset, Math.min(size, 1 << 20)).toString('latin1');
    return this.sections.find(({ nameAt }) => name.test(names.slice(nameAt, names.indexOf('\0', nameAt))));
  }

  /** The description of a note with this owner and type. */
  note(owner: string, type: number): Buffer | undefined {
    const padded = (size: number): number => Math.ceil(size / 4) * 4;
    for (const segment of this.segments.filter((each) => each.type === NOTE).slice(0, 16)) {
      const notes = this.bytes(segment.offset, Math.min(segment.fileSize, 1 << 16), 'notes');
      for (let at = 0; at + 12 <= notes.length; ) {
        const body = at + 12 + padded(notes.readUInt32LE(at));
        const size = notes.readUInt32LE(at + 4);
        if (
          notes.readUInt32LE(at + 8) === type &&
          notes.toString('latin1', at + 12, at + 13 + owner.length) === `${owner}\0`
        )
          return notes.subarray(body, body + size);
        at = body + padded(size);
      }
    }
    return undefined;
  }

  /** `shape` gives each field's size in bytes, with `w` for an address. */
  records(offset: number, count: number, shape: string, what: string): bigint[][] {
    const sizes = [...shape].map((size) => (size === 'w' ? this.bits / 8 : Number(size)));
    const bytes = this.bytes(offset, count * sizes.reduce((sum, size) => sum + size), what);
    let at = 0;
    return Array.from({ length: count }, () =>
      sizes.map((size) => {
        at += size;
        return readNumber(bytes, at - size, size);
      }),
    );
  }

  private bytes(offset: number, length: number, what: string): Buffer {
    if (length === 0) return Buffer.alloc(0);
    if (offset + length > this.source.size)
      throw new InputError(`the ELF file is cut short or damaged: it ends before its ${what}`);
    if (length > MOST_BYTES) throw new InputError(`the ELF file has more than ${MOST_BYTES >> 20} MiB of ${what}`);
    return this.source.read(offset, length);
  }

  private readSymbols(): ElfSymbol[] {
    const table =
      this.sections.find(({ type }) => type === SECTION.symbols) ??
      this.sections.find(({ type }) => type === SECTION.dynamicSymbols);
    const strings = table && this.sections[table.link];
    if (!table || !strings) return [];
    const names = this.bytes(strings.offset, strings.size, 'symbol names');
    const wide = this.bits === 64;
    return this.records(
      table.offset,
      Math.floor(table.size / (wide ? 24 : 16)),
      wide ? '4112ww' : '4ww112',
      'symbols',
    ).map((fields) => {
      const [start, value, size, info, section] = (wide ? [0, 4, 5, 1, 3] : [0, 1, 2, 3, 5]).map(
        (index) => fields[index] ?? 0n,
      ) as [bigint, bigint, bigint, bigint, bigint];
      const text = names.subarray(Number(start), Number(start) + 1024);
      // Types 3 and 4 name a section and a source file.
      const given = text.toString('utf8', 0, text.includes(0) ? text.indexOf(0) : text.length);
      const [name, sourceFile] = [(info & 15n) > 2n ? '' : given, (info & 15n) === 4n ? given : undefined];
      const address = value + (this.kind === 'object' ? (this.sections[Number(section)]?.address ?? 0n) : 0n);
      return {
        name,
        sourceFile,
        address,
        size: Number(size),
        section: Number(section),
        isFunction: (info & 15n) === 2n,
      };
    });
  }
}
