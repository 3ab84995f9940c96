// Puts a kernel on something that an emulator boots. A disk is passed on as a link or a copy in the scratch folder, so
// its path never becomes an option, and the user's file is never written to.

import { chmodSync, copyFileSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { InputError } from '../errors/errors.ts';
import type { Kernel } from '../inputs/kernel.ts';
import { listOf } from '../inputs/list-of.ts';
import { biosImage, checkPayloadSize, joinedArchives, uefiImage } from './grub.ts';

export interface Medium {
  readonly kind: 'kernel' | 'cd' | 'disk' | 'rom';
  readonly file: string;
  readonly initrd?: string;
  /** A small disk is in the floppy drive too, as its boot code may have that drive's number built in. */
  readonly floppy?: 'first' | 'second';
  /** More hard disks, by their place on the two IDE channels. */
  readonly disks?: readonly { readonly file: string; readonly index: number }[];
}

export interface MediumOptions {
  readonly append?: string;
  readonly initrd?: string | readonly string[];
  readonly engine?: string;
  readonly signal?: AbortSignal;
}

const FLOPPY = 1440 * 1024;
const FLOPPY_SIZES = [360, 720, 1200, 1440, 2880].map((size) => size * 1024);

export async function prepareMedium(kernel: Kernel, folder: string, options: MediumOptions): Promise<Medium> {
  const { kind, path, size } = kernel;
  const { append, engine } = options;
  const initrds = listOf(options.initrd);
  const link = (target: string, name: string): string => {
    symlinkSync(resolve(target), join(folder, name));
    return join(folder, name);
  };
  const written = (name: string, bytes: Uint8Array): string => {
    writeFileSync(join(folder, name), bytes);
    return join(folder, name);
  };
  checkPayloadSize(initrds);
  if (kind === 'pvh' && initrds.length > 1) throw new InputError(`${path}: a PVH kernel takes one --initrd`);
  if (engine === 'bochs' && (kind === 'pvh' || kernel.firmware === 'uefi'))
    throw new InputError(`${path}: Bochs boots neither PVH kernels nor UEFI; use --engine qemu`);
  if (kernel.direct && engine !== 'bochs') {
    // A Multiboot kernel is told these names. QEMU takes a space in a module's for the start of its arguments.
    const nameOf = (file: string, index: number): string => {
      const name = kind === 'multiboot' ? [file, relative('', file)].find((each) => !each.includes(' ')) : undefined;
      return name?.replaceAll(',', ',,') ?? link(file, `initrd${index || ''}`);
    };
    const files = kind === 'linux' && initrds.length > 1 ? [written('archives', joinedArchives(initrds))] : initrds;
    return {
      kind: 'kernel',
      file: kind === 'multiboot' ? path : link(path, 'kernel'),
      initrd: files.map(nameOf).join() || undefined,
    };
  }
  if (kind === 'multiboot' || kind === 'multiboot2' || kind === 'linux')
    return { kind: 'cd', file: written('grub.iso', await biosImage(kernel, 'iso', { ...options, usesSerial: true })) };
  if (kind === 'uefi') return { kind: 'disk', file: written('uefi.img', await uefiImage(kernel, 'disk', options)) };
  if (append !== undefined || initrds.length > 0)
    throw new InputError(
      `${path}: --append and --initrd are for Multiboot, Linux and PVH kernels and UEFI applications; an image brings its own`,
    );
  if (kind !== 'disk') return { kind: kind === 'rom' ? 'rom' : 'cd', file: link(path, 'image') };
  if (FLOPPY_SIZES.includes(size)) return { kind, file: link(path, 'image'), floppy: 'first' };
  if (size > FLOPPY) return { kind, file: link(path, 'image') };
  // Boot code often reads more sectors than its image has.
  const file = join(folder, 'image');
  copyFileSync(path, file);
  chmodSync(file, 0o600);
  truncateSync(file, FLOPPY);
  return { kind, file, floppy: 'second' };
}
