// A Multiboot kernel for Bochs with no GRUB, which would take longer than the kernel: Bochs starts with it in memory.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileSource } from '../host/byte-source.ts';
import { assemble } from '../host/nasm.ts';
import type { Kernel } from '../inputs/kernel.ts';
import { listOf, type Medium, type MediumOptions } from './media.ts';

/** The BIOS uses the memory below, and the last of it for its tables. */
const [LOWEST, RESERVED_KIB, MOST_BYTES] = [0x10_0000, 128, 32 << 20];
const pageUp = (size: number): number => Math.ceil(size / 0x1000) * 0x1000;

/** Nothing if the kernel does not suit. `memory` is in MiB. */
export async function preloaded(
  { path, pieces = [], entries }: Kernel,
  folder: string,
  { append = '', initrd, signal }: MediumOptions,
  memory: number,
): Promise<Medium | undefined> {
  const entry = entries.at(-1);
  if (pieces.length === 0 || !entry) return undefined;
  const start = Math.min(...pieces.map(({ address }) => address));
  const list = pageUp(Math.max(...pieces.map(({ address, size }) => address + size)));
  const modules = listOf(initrd).map((file) => fileSource(file));
  const line = Buffer.from(`kernel ${append}\0`);
  const lineAt = list + 16 * modules.length;
  const places = [list + pageUp(lineAt - list + line.length)];
  for (const { size } of modules) places.push((places.at(-1) ?? 0) + pageUp(size));
  const end = places.at(-1) ?? 0;
  if (start < LOWEST || end - start > MOST_BYTES || end > (memory - 1) * 2 ** 20) return undefined;
  const [ram, source] = [Buffer.alloc(end - start), fileSource(path)];
  for (const { address, offset, fileSize, size } of pieces)
    source.read(offset, Math.min(fileSize, size)).copy(ram, address - start);
  for (const [index, module] of modules.entries()) {
    const at = places[index] ?? 0;
    for (const [field, word] of [at, at + module.size, lineAt + line.length - 1].entries())
      ram.writeUInt32LE(word, list - start + 16 * index + 4 * field);
    module.read(0, module.size).copy(ram, at - start);
  }
  line.copy(ram, lineAt - start);
  const values = {
    ENTRY: entry.address,
    COMMAND_LINE: lineAt,
    MODULES: list,
    MODULE_COUNT: modules.length,
    UPPER_KIB: (memory - 1) * 1024 - RESERVED_KIB,
  };
  const handover = Object.entries(values).map(([name, value]) => `${name} equ ${value}\n`);
  const { bytes } = await assemble('direct.asm', { 'handover.asm': handover.join('') }, signal);
  writeFileSync(join(folder, 'sector'), bytes);
  writeFileSync(join(folder, 'ram'), ram);
  return { kind: 'disk', file: join(folder, 'sector'), ram: { file: join(folder, 'ram'), address: start } };
}
