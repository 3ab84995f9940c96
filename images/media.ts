// Puts a kernel on something that an emulator boots. Only links and copies in the scratch folder are passed on, so
// a user's path never becomes an option, and the user's file is never written to.

import { chmodSync, copyFileSync, mkdirSync, readFileSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { InputError } from '../errors/errors.ts';
import { fileSource } from '../host/byte-source.ts';
import { required, requiredFolder } from '../host/programs.ts';
import { runTool } from '../host/tools.ts';
import type { Kernel } from '../inputs/kernel.ts';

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
  for (const initrd of initrds) fileSource(initrd);
  if (kind === 'pvh' && initrds.length > 1) throw new InputError(`${path}: a PVH kernel takes one --initrd`);
  if (engine === 'bochs' && (kind === 'pvh' || kernel.firmware === 'uefi'))
    throw new InputError(`${path}: Bochs boots neither PVH kernels nor UEFI; use --engine qemu`);
  if (kernel.direct && engine !== 'bochs')
    return {
      kind: 'kernel',
      file: link(path, 'kernel'),
      initrd:
        (kind === 'linux' ? joined(initrds, folder) : initrds)
          .map((file, index) => link(file, `initrd${index || ''}`))
          .join() || undefined,
    };
  if (kind === 'multiboot' || kind === 'multiboot2' || kind === 'linux')
    return { kind: 'cd', file: await grubCd(kernel, folder, options) };
  if (append !== undefined || initrds.length > 0)
    throw new InputError(
      `${path}: --append and --initrd are for Multiboot, Linux and PVH kernels; an image brings its own`,
    );
  if (kind === 'uefi') return { kind: 'disk', file: await uefiDisk(link(path, 'application'), size, folder, options) };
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

export const listOf = (value: string | readonly string[] = []): readonly string[] =>
  typeof value === 'string' ? [value] : value;

/** Linux takes several archives as one file, each at a multiple of 4 bytes. */
function joined(files: readonly string[], folder: string): readonly string[] {
  if (files.length < 2) return files;
  const parts = files
    .map((file) => readFileSync(file))
    .map((bytes) => Buffer.concat([bytes], Math.ceil(bytes.length / 4) * 4));
  writeFileSync(join(folder, 'archives'), Buffer.concat(parts));
  return [join(folder, 'archives')];
}

/** Each word in single quotes, which GRUB's script language takes as they are. */
const grubWords = (text: string): string =>
  text
    .split(/\s+/)
    .filter(Boolean)
    .map((word) => `'${word.replaceAll("'", "'\\''")}'`)
    .join(' ');

async function grubCd(
  { kind, path }: Kernel,
  folder: string,
  { append = '', initrd, signal }: MediumOptions,
): Promise<string> {
  const [mkrescue, parts] = [required('grub-mkrescue'), requiredFolder('grub-pc')];
  required('xorriso');
  mkdirSync(join(folder, 'cd/boot/grub'), { recursive: true });
  copyFileSync(path, join(folder, 'cd/kernel'));
  const modules = (kind === 'linux' ? joined(listOf(initrd), folder) : listOf(initrd)).map((file, index) => {
    copyFileSync(file, join(folder, `cd/initrd${index || ''}`));
    return `/initrd${index || ''}`;
  });
  const [load, extra] = kind === 'linux' ? ['linux16', 'initrd16'] : [kind, kind.replace('multiboot', 'module')];
  // GRUB's errors go to the serial port, where a failure's report shows them.
  const script = [
    'serial',
    'terminal_output --append serial',
    `${load} /kernel ${grubWords(append)}`,
    ...modules.map((module) => `${extra} ${module}`),
    'boot',
    'halt',
  ];
  writeFileSync(join(folder, 'cd/boot/grub/grub.cfg'), `${script.join('\n')}\n`);
  const only = ['--locales=', '--fonts=', '--themes=', `--install-modules=normal serial halt boot vbe vga ${load}`];
  await runTool(mkrescue, ['-d', parts, ...only, '-o', 'grub.iso', 'cd'], { cwd: folder, signal });
  return join(folder, 'grub.iso');
}

async function uefiDisk(application: string, size: number, cwd: string, { signal }: MediumOptions): Promise<string> {
  const tools = requiredFolder('mtools');
  const run = (tool: string, ...args: string[]): Promise<string> =>
    runTool(join(tools, tool), ['-i', 'uefi.img', ...args], { cwd, signal });
  await run('mformat', '-C', '-T', String(2048 * (Math.ceil(size / 2 ** 20) + 8)), '-h', '64', '-s', '32', '::');
  await run('mmd', '::/EFI', '::/EFI/BOOT');
  await run('mcopy', application, '::/EFI/BOOT/BOOTX64.EFI');
  return join(cwd, 'uefi.img');
}
