// Whose table a CPU is on: the firmware's, a boot loader's, or else the kernel's own.

import { ACCESSED_BIT } from '../x86/descriptor-layout.ts';
import { encodeGdtr, sameRegister, type TableRegister } from '../x86/gdtr.ts';
import { toQuads } from '../x86/numbers.ts';
import type { LinearMemory } from '../x86/paging.ts';
import { CR0 } from '../x86/register-bits.ts';
import { linearIp, type Registers } from '../x86/registers.ts';
import type { CpuCapture } from './cpu-state.ts';

export type Owner = CpuCapture['borrowedFrom'];

/** What is known of the way to the kernel. */
export interface KnownOwners {
  /** The image is the firmware, so a table in ROM is its own. */
  readonly isRom: boolean;
  /** The state at the kernel's first instruction. */
  readonly atEntry?: Registers;
  /** The GDTs and IDTs that the firmware was seen to load. */
  readonly firmware?: readonly TableRegister[];
  /** The tables that the image's own code is known to have loaded. */
  readonly own?: readonly TableRegister[];
}

interface KnownTable {
  readonly owner: Owner;
  readonly limits: readonly number[];
  /** From entry 1, with the accessed bits clear. */
  readonly quads: readonly bigint[];
  readonly below: bigint;
  /** One of these comes soon after the table, for a layout that kernels have too. */
  readonly after?: (base: bigint) => Buffer[];
}

const [CODE, DATA, KERNEL_SPACE] = [0x00cf_9a00_0000_ffffn, 0x00cf_9200_0000_ffffn, 0xffff_ffff_8000_0000n];

const knownTables: readonly KnownTable[] = [
  // GRUB on a BIOS, and the table that it hands over on.
  {
    owner: 'loader',
    limits: [0x27],
    quads: [CODE, DATA, 0x0000_9e00_0000_ffffn, 0x0000_9200_0000_ffffn],
    below: 0x10_0000n,
    // Its own operand for LGDT, and then the one for LIDT in real mode.
    after: (base) =>
      [0x3ff, 0x400].map((limit) =>
        Buffer.concat([encodeGdtr({ base, limit: 0x27 }, 'protected'), encodeGdtr({ base: 0n, limit }, 'protected')]),
      ),
  },
  { owner: 'loader', limits: [0x20], quads: [0n, CODE, DATA], below: 1n << 32n },
  // Limine. Kernels copy its layout, but keep their copy in their own image.
  {
    owner: 'loader',
    limits: [0x37, 0x47, 0x4f],
    quads: [0x0000_9a00_0000_ffffn, 0x0000_9200_0000_ffffn, CODE, DATA, 0x0020_9a00_0000_0000n],
    below: KERNEL_SPACE,
  },
  // EDK2, and so OVMF, where no history shows who loaded the table.
  {
    owner: 'firmware',
    limits: [0x3f, 0x47, 0x57],
    quads: [DATA, 0x00cf_9e00_0000_ffffn, DATA, CODE],
    below: 1n << 40n,
  },
];

/** The firmware's ROM lies in the last 16 MiB below 4 GiB. */
export const ROM_START = 0xff00_0000;

const inBios = (address: bigint): boolean =>
  (address >= 0xe_0000n && address < 0x10_0000n) || (address >= ROM_START && address < 1n << 32n);
/** The option ROMs and the BIOS, below 1 MiB. */
export const inLowRom = (address: bigint): boolean => address >= 0xc_0000n && address < 0x10_0000n;
const inOptionRom = (address: bigint): boolean => address >= 0xc_0000n && address < 0xe_0000n;

export function runsFirmware(registers: Registers, { isRom }: KnownOwners): boolean {
  const ip = linearIp(registers);
  return registers.smm || (!isRom && !(registers.cr0 & CR0.PG) && (inBios(ip) || inOptionRom(ip)));
}

export async function ownerOf(registers: Registers, memory: LinearMemory, owners: KnownOwners): Promise<Owner> {
  const { gdtr, mode, cr0 } = registers;
  if (mode === 'real' && gdtr.base === 0n && (gdtr.limit === 0 || gdtr.limit === 0xffff)) return 'firmware';
  if (owners.isRom || owners.own?.some((own) => sameRegister(gdtr, own))) return undefined;
  if (owners.firmware?.some((each) => sameRegister(gdtr, each))) return 'firmware';
  if (sameRegister(gdtr, owners.atEntry?.gdtr)) return 'loader';
  // A mangled base can fall anywhere, but firmware has only a few entries.
  if (!(cr0 & CR0.PG) && gdtr.limit < 0x100 && (inBios(gdtr.base) || inOptionRom(gdtr.base))) {
    // While a BIOS copies itself into RAM, its table reads as zeros.
    if (inBios(gdtr.base) && runsFirmware(registers, owners)) return 'firmware';
    const quads = toQuads(await memory.read(gdtr.base, gdtr.limit + 1));
    if (quads.some((quad) => (quad & ~ACCESSED_BIT) === CODE)) return inBios(gdtr.base) ? 'firmware' : 'loader';
  }
  const candidates = knownTables.filter(
    ({ limits, below, owner }) =>
      limits.includes(gdtr.limit) && gdtr.base < below && (owner === 'firmware' ? !owners.firmware : !owners.atEntry),
  );
  const bytes = candidates.length > 0 ? await memory.read(gdtr.base, 0x80) : new Uint8Array();
  const quads = toQuads(bytes);
  return candidates.find(
    (known) =>
      known.quads.every((quad, index) => quad === ((quads[index + 1] ?? -1n) & ~ACCESSED_BIT)) &&
      (known.after?.(gdtr.base).some((sign) => Buffer.from(bytes).includes(sign, gdtr.limit)) ?? true),
  )?.owner;
}
