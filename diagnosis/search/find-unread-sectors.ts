// Compares memory with the disk image that it was read from.

import type { Clues } from '../../capture/clues.ts';
import type { PhysicalMemory } from '../../x86/paging.ts';

type Found = Omit<NonNullable<Clues['loading']>, 'what'>;

const SECTOR = 512;
const BOOT_SECTOR = 0x7c00;
/** How far below an address a sector that was read is looked for. */
const REACH = 0x4_0000;

/** Zeros that run as code change what BX points at, which is the first word of the last read. */
const keyOf = (sector: Buffer): string => Buffer.concat([sector], SECTOR).toString('latin1', 2);

/** `image` is the start of the disk. Nothing unless a sector below `physical` shows what belongs there. */
export async function findLoading(physical: bigint, memory: PhysicalMemory, image: Buffer): Promise<Found | undefined> {
  const address = Number(physical);
  const sectorOf = (index: number): Buffer => image.subarray(index * SECTOR, (index + 1) * SECTOR);
  const block = async (at: number): Promise<Buffer> =>
    Buffer.concat([await memory.read(BigInt(at), SECTOR / 2), await memory.read(BigInt(at + SECTOR / 2), SECTOR / 2)]);
  const numbers = new Map<string, number>();
  for (let index = Math.ceil(image.length / SECTOR) - 1; index > 0; index--)
    if (sectorOf(index).subarray(2).some(Boolean)) numbers.set(keyOf(sectorOf(index)), index);
  const isInBootSector = address >= BOOT_SECTOR && address < BOOT_SECTOR + SECTOR;
  const there = await block(address - (address % 0x100));
  for (let start = address - (address % 0x100); start >= Math.max(0x500, address - REACH); start -= SECTOR / 2) {
    const bytes = await block(start);
    // The boot sector changes its own variables, but keeps its code.
    const isBoot = start === BOOT_SECTOR && bytes.subarray(0, 24).equals(image.subarray(0, 24));
    const anchor = isBoot ? 0 : numbers.get(keyOf(bytes));
    if (anchor === undefined) continue;
    const offset = anchor * SECTOR + address - start;
    const sector = Math.floor(offset / SECTOR);
    const meant = image.subarray(offset, (sector + 1) * SECTOR);
    const found = there.subarray(address & 0xff).subarray(0, meant.length);
    if (isInBootSector) {
      if (isBoot) return undefined;
      // A master boot record puts one sector there on purpose. A read that ran over began lower down.
      if (start >= BOOT_SECTOR) continue;
      return found.equals(meant.subarray(0, found.length)) && meant.length > 0
        ? { kind: 'overrun', address: physical, sector }
        : undefined;
    }
    if (found.subarray(1, 32).some(Boolean) || !meant.subarray(0, 32).some(Boolean)) return undefined;
    let lastUsed = sector;
    for (let index = sector; index < lastUsed + 16 && index * SECTOR < image.length; index++)
      if (sectorOf(index).some(Boolean)) lastUsed = index;
    return { kind: 'unread', address: physical, sector, lastRead: anchor, lastUsed };
  }
  return undefined;
}
