// A Multiboot or Linux kernel behind GRUB, and a UEFI application, on a CD or a disk.

import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { InputError } from '../errors/errors.ts';
import { fileSource } from '../host/byte-source.ts';
import { required, requiredFolder } from '../host/programs.ts';
import { withScratch } from '../host/scratch.ts';
import { runTool } from '../host/tools.ts';
import type { Kernel } from '../inputs/kernel.ts';
import { listOf } from '../inputs/list-of.ts';
import { listed } from '../x86/describe.ts';
import type { ImageFormat } from './disks.ts';
import { cd, PARTITION_START, PARTITION_TYPE, partitionedDisk } from './disks.ts';
import { fatVolume } from './fat.ts';

export interface Payload {
  readonly append?: string;
  readonly initrd?: string | readonly string[];
  /** Whether GRUB's errors go to the serial port too, where a failure's report shows them. */
  readonly usesSerial?: boolean;
  readonly signal?: AbortSignal;
}

/** In GRUB's boot.img: a jump over the check for BIOSes that pass a hard disk the number of a floppy. */
const DRIVE_CHECK = 0x66;
const MOST_PAYLOAD = 1 << 30;
/** GRUB's script reader gives up at a word of about 8 KiB. */
const LONGEST_WORD = 8000;
/** El Torito states a boot image's size in 16 bits, as sectors of 512 bytes. */
const MOST_STATED_SIZE = 0xffff * 512;
const EFI_PROGRAM = 'EFI/BOOT/BOOTX64.EFI';

export const wholeFile = (path: string): Buffer => {
  const source = fileSource(path);
  return source.read(0, source.size);
};

/** Linux takes several archives as one file, each at a multiple of 4 bytes. */
export const joinedArchives = (files: readonly string[]): Buffer =>
  Buffer.concat(
    files
      .map(wholeFile)
      .map((bytes) => (files.length > 1 ? Buffer.concat([bytes], Math.ceil(bytes.length / 4) * 4) : bytes)),
  );

export function checkPayloadSize(files: readonly string[]): void {
  const size = files.reduce((sum, file) => sum + fileSource(file).size, 0);
  if (size > MOST_PAYLOAD)
    throw new InputError(
      `${listed(files)}: that is ${Math.ceil(size / 2 ** 20)} MiB, and the limit for initial RAM disks and modules is ${MOST_PAYLOAD >> 20} MiB in all`,
    );
}

/** Each word in single quotes, which GRUB's script language takes as they are. */
function grubWords(text: string): string {
  const words = text.split(/\s+/).filter(Boolean);
  if (words.some((word) => Buffer.byteLength(word) > LONGEST_WORD))
    throw new InputError(`GRUB takes no word of more than ${LONGEST_WORD} bytes in a command line`);
  return words.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(' ');
}

export async function biosImage(
  { kind, path }: Kernel,
  format: ImageFormat,
  { append = '', initrd, usesSerial, signal }: Payload,
): Promise<Buffer> {
  const given = listOf(initrd);
  checkPayloadSize(given);
  if (/["'\\]/.test(append))
    throw new InputError(
      'GRUB would put a backslash before each quote and backslash of the command line, so the kernel would get another text; leave them out',
    );
  const modules = kind === 'linux' && given.length > 0 ? [joinedArchives(given)] : given.map(wholeFile);
  const [load, extra] =
    kind === 'linux' ? ['linux16', 'initrd16'] : [kind, `${kind.replace('multiboot', 'module')} --nounzip`];
  const nameOf = (index: number): string => `initrd${index || ''}`;
  const script = [
    ...(usesSerial ? ['serial', 'terminal_output --append serial'] : []),
    `${load} /kernel ${grubWords(append)}`,
    ...modules.map(
      (_, index) => `${extra} /${nameOf(index)} ${kind === 'linux' ? '' : grubWords(basename(given[index] ?? ''))}`,
    ),
    'boot',
    ...(usesSerial ? ['halt'] : []),
  ];
  const files = new Map<string, Uint8Array>([
    ['kernel', wholeFile(path)],
    ...modules.map((bytes, index) => [nameOf(index), bytes] as const),
    ['boot/grub/grub.cfg', Buffer.from(`${script.join('\n')}\n`)],
  ]);
  const parts = requiredFolder('grub-pc');
  const wanted = [
    'biosdisk',
    'normal',
    'boot',
    'vbe',
    'vga',
    load,
    ...(usesSerial ? ['serial', 'terminal', 'halt'] : []),
  ];
  if (format === 'iso') {
    files.set(
      'boot/grub/core.img',
      await grubCore(parts, 'i386-pc-eltorito', '/boot/grub', [...wanted, 'iso9660'], signal),
    );
    const flags = [
      '-b',
      'boot/grub/core.img',
      '-no-emul-boot',
      '-boot-load-size',
      '4',
      '-boot-info-table',
      '--grub2-boot-info',
      '--grub2-mbr',
      join(parts, 'boot_hybrid.img'),
      '--protective-msdos-label',
    ];
    return cd(files, flags, undefined, signal);
  }
  const core = await grubCore(parts, 'i386-pc', '(,msdos1)/boot/grub', [...wanted, 'part_msdos', 'fat'], signal);
  const first = readFileSync(join(parts, 'boot.img')).fill(0x90, DRIVE_CHECK, DRIVE_CHECK + 2);
  return partitionedDisk(Buffer.concat([first, core]), PARTITION_TYPE.fat16, fatVolume(files, PARTITION_START));
}

/** Firmware passes no command line, so with one GRUB starts the application. Modules lie beside it, under their own names. */
export async function uefiImage(
  { path }: Kernel,
  format: ImageFormat,
  { append, initrd, signal }: Payload,
): Promise<Buffer> {
  const files = new Map<string, Uint8Array>([
    [append === undefined ? EFI_PROGRAM : 'EFI/BOOT/KERNEL.EFI', wholeFile(path)],
  ]);
  checkPayloadSize(listOf(initrd));
  for (const module of listOf(initrd)) {
    const name = basename(module);
    if ([...files.keys(), 'EFI'].some((other) => other.toUpperCase() === name.toUpperCase()))
      throw new InputError(`${module}: the image has a file named ${name} already`);
    files.set(name, wholeFile(module));
  }
  if (append !== undefined) {
    const script = `search --file --set=root /EFI/BOOT/KERNEL.EFI\nchainloader /EFI/BOOT/KERNEL.EFI ${grubWords(append)}\nboot\n`;
    const wanted = ['part_msdos', 'part_gpt', 'fat', 'iso9660', 'search', 'chain', 'boot'];
    files.set(
      EFI_PROGRAM,
      await grubCore(requiredFolder('grub-efi'), 'x86_64-efi', '/EFI/BOOT', wanted, signal, script),
    );
  }
  if (format === 'disk')
    return partitionedDisk(new Uint8Array(), PARTITION_TYPE.efi, fatVolume(files, PARTITION_START));
  const volume = fatVolume(files, 0);
  // Firmware takes a boot image of no stated size to reach the end of the file system, so it has to lie inside that.
  if (volume.length > MOST_STATED_SIZE)
    return cd(
      new Map([...files, ['EFI/efi.img', volume]]),
      ['-e', 'EFI/efi.img', '-no-emul-boot', '-efi-boot-part', '--efi-boot-image'],
      undefined,
      signal,
    );
  const flags = [
    '-append_partition',
    '2',
    '0xef',
    'efi.img',
    '-e',
    '--interval:appended_partition_2:all::',
    '-no-emul-boot',
  ];
  return cd(files, flags, new Map([['efi.img', volume]]), signal);
}

function grubCore(
  parts: string,
  target: string,
  prefix: string,
  modules: readonly string[],
  signal?: AbortSignal,
  script?: string,
): Promise<Buffer> {
  // It is installed beside grub-mkrescue, under the same prefix.
  const mkimage = required('grub-mkrescue').replace(/mkrescue$/, 'mkimage');
  return withScratch(async (cwd) => {
    if (script) writeFileSync(join(cwd, 'script'), script);
    await runTool(
      mkimage,
      ['-d', parts, '-O', target, '-p', prefix, ...(script ? ['-c', 'script'] : []), '-o', 'core', ...modules],
      { cwd, signal },
    );
    return readFileSync(join(cwd, 'core'));
  });
}
