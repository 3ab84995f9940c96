// Recognises a user's kernel by its contents.

import { ROM_START } from '../capture/table-owner.ts';
import { InputError, inFile } from '../errors/errors.ts';
import { type ByteSource, fileSource } from '../host/byte-source.ts';
import { readNumber, toBytes } from '../x86/numbers.ts';
import { Elf, isElf, openElf } from './elf.ts';

export type KernelKind = 'multiboot' | 'multiboot2' | 'linux' | 'pvh' | 'cd' | 'disk' | 'uefi' | 'rom';
export type Firmware = 'bios' | 'uefi';

/** An address, and the bytes that must be there: a loader may run code of its own at the same address first. */
export interface CodeAddress {
  readonly address: bigint;
  readonly bytes: Uint8Array;
}

export interface Kernel {
  /** Empty where a command line boots something that gdtlab does not read. */
  readonly path: string;
  readonly size: number;
  readonly kind: KernelKind;
  readonly firmware: Firmware;
  /** Whether QEMU's own loader takes it. */
  readonly direct: boolean;
  readonly elf?: Elf;
  /** Where that is, if gdtlab has made the image. */
  readonly elfPath?: string;
  /** Where the kernel starts, if that is known. */
  readonly entries: readonly CodeAddress[];
  /** What a Multiboot loader copies to memory. */
  readonly pieces?: readonly Piece[];
}

export interface Piece {
  /** Physical. */
  readonly address: number;
  readonly offset: number;
  readonly fileSize: number;
  readonly size: number;
}

export const CODE_SAMPLE_BYTES = 8;
/** As in asm/program-loader.asm. */
const PROGRAM_MARK = 'gdtlab program';
const SECTOR = 2048;
/** What firmware starts with at the reset vector: a jump, NOP, CLI, WBINVD or a prefix. */
const RESET_OPCODES = [0xe9, 0xea, 0xeb, 0x90, 0xfa, 0x0f, 0x66, 0x2e];

export function recognise(path: string, symbols?: string, firmware?: Firmware): Kernel {
  const source = fileSource(path);
  const named = symbols === undefined ? undefined : openElf(symbols);
  try {
    const own = isElf(source) ? new Elf(source) : undefined;
    const found = identify(source, own, firmware);
    const image = found.kind === 'cd' || found.kind === 'disk';
    const chosen = found.kind === 'uefi' ? 'uefi' : (firmware ?? found.firmware ?? 'bios');
    if (chosen === 'uefi' && !image && found.kind !== 'uefi')
      throw new InputError(`it is a ${found.kind} kernel, and UEFI firmware boots only an application, a CD or a disk`);
    // A position-independent kernel runs wherever its loader puts it.
    // The table that gdtlab's stub loads before a program's entry is the user's own.
    const hasStub = image && source.read(0, 512).includes(PROGRAM_MARK);
    const entries = found.entries ?? (!hasStub && image && named?.kind === 'executable' ? elfEntries(named) : []);
    return {
      path,
      size: source.size,
      kind: found.kind,
      firmware: chosen,
      direct: found.direct ?? false,
      elf: named ?? own,
      entries,
      pieces: found.pieces,
    };
  } catch (error) {
    throw inFile(path, error);
  }
}

type Identity = Pick<Kernel, 'kind'> & Partial<Pick<Kernel, 'direct' | 'entries' | 'firmware' | 'pieces'>>;

function identify(source: ByteSource, elf: Elf | undefined, firmware?: Firmware): Identity {
  const head = source.read(0, 0x8000);
  const text = (offset: number, length: number): string => source.read(offset, length).toString('latin1');
  if (text(0, 4) === 'QFI\xfb')
    throw new InputError('it is a qcow2 image; use `gdtlab run`, or make a raw one with `qemu-img convert -O raw`');
  const signed = text(510, 2) === '\x55\xaa';
  const application = text(0, 2) === 'MZ' && text(Number(readNumber(head, 0x3c, 4)), 4) === 'PE\0\0';
  if (!elf) {
    if (signed && text(0x202, 4) === 'HdrS' && !(application && firmware === 'uefi'))
      return { kind: 'linux', direct: true };
    if (application) return uefiApplication(source.read(Number(readNumber(head, 0x3c, 4)), 0x60));
    if (text(0x8001, 5) === 'CD001') return { kind: 'cd', firmware: cdFirmware(source) };
    if (signed) return { kind: 'disk', firmware: diskFirmware(head, source) };
  }
  const multiboot = multibootOf(source, head, elf);
  if (multiboot) return multiboot;
  const pvh = elf?.note('Xen', 18);
  if (elf && pvh) return { kind: 'pvh', direct: true, entries: physicalEntry(elf, readNumber(pvh, 0, 4)) };
  if (elf && hasLimineRequest(elf))
    throw new InputError(
      'it is a kernel for the Limine protocol, which gdtlab does not load itself. Build your ISO as usual, and run `gdtlab check os.iso`, or `gdtlab run -- make run`',
    );
  if (elf) {
    throw new InputError(
      'it is an ELF file with no valid Multiboot header (in its first 8 KiB, or 32 KiB for version 2) and no PVH note. Check the disk or CD image that boots it, and name this file with --symbols. To run a program that has no boot code, give it a table with --table',
    );
  }
  if (
    source.size > 0 &&
    source.size % 0x1_0000 === 0 &&
    source.size <= 16 << 20 &&
    RESET_OPCODES.includes(source.read(source.size - 16, 1)[0] ?? 0)
  )
    return { kind: 'rom' };
  throw new InputError(
    'it is not a kernel that gdtlab knows: Multiboot 1 or 2, Linux, PVH, a UEFI application, a CD image, a BIOS ROM, or a disk with 0x55 0xaa at byte 510. For a table file, use `gdtlab boot`',
  );
}

/** The first quadword of each request's identifier, and that of the tag for the base revision. */
const LIMINE_MAGICS = [0xc7b1_dd30_df4c_8b88n, 0xf956_2b2d_5c95_a6c8n];

function hasLimineRequest(elf: Elf): boolean {
  return elf.loads.some(({ virtual, fileSize }) => {
    const bytes = elf.contents(virtual, fileSize, true);
    return LIMINE_MAGICS.some((magic) => bytes.includes(Buffer.from(toBytes([magic]))));
  });
}

function uefiApplication(header: Buffer): Identity {
  if (readNumber(header, 4, 2) !== 0x8664n || readNumber(header, 0x5c, 2) !== 10n)
    throw new InputError('it is a PE file, but not an x86-64 UEFI application');
  return { kind: 'uefi' };
}

/** The platform of El Torito's default entry. */
function cdFirmware(source: ByteSource): Firmware {
  const catalog = Number(readNumber(source.read(17 * SECTOR + 0x47, 4), 0, 4));
  return source.read(catalog * SECTOR + 1, 1)[0] === 0xef ? 'uefi' : 'bios';
}

/**
 * A disk with no boot code needs UEFI if it has a GPT or an EFI system partition. So does a FAT volume with a folder
 * EFI, whose boot sector is the one that the formatter wrote.
 */
function diskFirmware(head: Buffer, source: ByteSource): Firmware {
  const types = [0, 1, 2, 3].map((index) => head[0x1be + index * 16 + 4] ?? 0);
  const hasCode = head.subarray(0, 0x100).some(Boolean);
  if (!hasCode && (types.includes(0xee) || types.includes(0xef))) return 'uefi';
  const start = hasCode ? 0 : Number(readNumber(head, 0x1c6, 4)) * 512;
  const volume = source.read(start, 512);
  const field = (offset: number, size: number): number => Number(readNumber(volume, offset, size));
  const sectors =
    field(14, 2) +
    field(16, 1) * (field(22, 2) || field(36, 4)) +
    (field(22, 2) ? 0 : (field(44, 4) - 2) * field(13, 1));
  const root = field(11, 2) === 512 && sectors > 0 ? source.read(start + sectors * 512, 0x1000) : Buffer.alloc(0);
  const hasFolder = root.indexOf('EFI        \x10', 0, 'latin1') % 32 === 0;
  const isFormatters =
    /not a bootable disk/.test(volume.toString('latin1')) ||
    (/^MTOO/.test(volume.toString('latin1', 3, 7)) && !volume.subarray(0xc0, 0x1b0).some(Boolean));
  return hasFolder && (!hasCode || isFormatters) ? 'uefi' : 'bios';
}

function multibootOf(source: ByteSource, head: Buffer, elf?: Elf): Identity | undefined {
  const dword = (offset: number): number => Number(readNumber(head, offset, 4));
  const find = (magic: number, words: number, step: number, end: number): number | undefined => {
    for (let at = 0; at + words * 4 <= Math.min(end, head.length); at += step) {
      if (
        dword(at) === magic &&
        [0, 1, 2, 3].slice(0, words).reduce((sum, index) => sum + dword(at + index * 4), 0) % 2 ** 32 === 0
      )
        return at;
    }
    return undefined;
  };
  const flat = (header: number, headerAddress: number, entry: number): CodeAddress[] => [
    { address: BigInt(entry), bytes: source.read(Math.max(0, header + entry - headerAddress), CODE_SAMPLE_BYTES) },
  ];
  const [one, two] = [find(0x1bad_b002, 3, 4, 0x2000), find(0xe852_50d6, 4, 8, 0x8000)];
  // QEMU's loader sets no video mode, and looks for the header only where all 48 bytes of it would fit.
  const suitsQemu = one !== undefined && one < 0x2000 - 48 && !(dword(one + 4) & 4);
  // Firmware such as U-Boot has a header too, with the ROM's own address in it.
  if (one !== undefined && dword(one + 4) & 0x1_0000 && dword(one + 12) < ROM_START) {
    const [header = 0, address = 0, end, bssEnd = 0, entry = 0] = [12, 16, 20, 24, 28].map((at) => dword(one + at));
    const offset = Math.max(0, one - (header - address));
    const fileSize = Math.max(0, end ? end - address : source.size - offset);
    const pieces = [{ address, offset, fileSize, size: Math.max(fileSize, bssEnd - address) }];
    return { kind: 'multiboot', direct: suitsQemu, entries: flat(one, header, entry), pieces };
  }
  // It refuses a 64-bit ELF file too.
  const direct = suitsQemu && elf?.bits === 32;
  if (elf && one !== undefined && (direct || two === undefined)) {
    const pieces = elf.loads
      .filter(({ size }) => size > 0)
      .map((load) => ({ ...load, address: Number(load.physical) }));
    return { kind: 'multiboot', direct, entries: elfEntries(elf), pieces };
  }
  if (two === undefined) return undefined;
  const tags = new Map<number, number>();
  for (let at = two + 16; at < two + dword(two + 8) && dword(at + 4) >= 8; at += Math.ceil(dword(at + 4) / 8) * 8)
    tags.set(dword(at) & 0xffff, dword(at + 8));
  const [headerAddress, entry, relocatable] = [tags.get(2), tags.get(3), tags.has(10)];
  if (relocatable) return { kind: 'multiboot2', entries: [] };
  if (entry !== undefined && headerAddress !== undefined)
    return { kind: 'multiboot2', entries: flat(two, headerAddress, entry) };
  return (
    elf && { kind: 'multiboot2', entries: entry === undefined ? elfEntries(elf) : physicalEntry(elf, BigInt(entry)) }
  );
}

/** A higher-half kernel may be entered at either of its addresses. */
function elfEntries(elf: Elf): CodeAddress[] {
  const load = elf.loads.find(({ virtual, size }) => elf.entry >= virtual && elf.entry < virtual + BigInt(size));
  if (!load) return physicalEntry(elf, elf.entry);
  return [...new Set([elf.entry, elf.entry - load.virtual + load.physical])].map((address) => ({
    address,
    bytes: elf.contents(elf.entry, CODE_SAMPLE_BYTES),
  }));
}

function physicalEntry(elf: Elf, address: bigint): CodeAddress[] {
  const load = elf.loads.find(({ physical, size }) => address >= physical && address < physical + BigInt(size));
  return [
    {
      address,
      bytes: load ? elf.contents(address - load.physical + load.virtual, CODE_SAMPLE_BYTES) : new Uint8Array(),
    },
  ];
}
