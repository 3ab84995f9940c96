// A kernel, or a program with a table, on a CD or a disk image.

import { InputError, inFile, quoted } from '../../errors/errors.ts';
import type { ImageFormat } from '../../images/disks.ts';
import { DISK_SIGNATURE, VOLUME_NAME } from '../../images/disks.ts';
import { biosImage, uefiImage } from '../../images/grub.ts';
import type { ProgramLayout } from '../../images/program/layout.ts';
import { layOutProgram } from '../../images/program/layout.ts';
import { programImage } from '../../images/program/program-image.ts';
import { recognise } from '../../inputs/kernel.ts';
import { listOf } from '../../inputs/list-of.ts';
import { readProgram } from '../../inputs/program.ts';
import type { TableInput } from '../../inputs/table-input.ts';
import { exactTableOf, resolveTable } from '../../inputs/table-input.ts';

export interface ImageOptions {
  /** By default a CD. */
  readonly format?: ImageFormat;
  /** For a program with no boot code: the table that gdtlab's stub loads before it calls the program. */
  readonly table?: TableInput;
  /** Where a flat program is linked. By default 0x100000. */
  readonly loadAddress?: bigint | number;
  /** The kernel's command line. */
  readonly append?: string;
  /** An initial RAM disk, or modules. */
  readonly initrd?: string | readonly string[];
  readonly signal?: AbortSignal;
}

export async function image(path: string, options: ImageOptions = {}): Promise<Uint8Array> {
  const { format = 'iso', table, loadAddress, append, initrd, signal } = options;
  if (format !== 'iso' && format !== 'disk')
    throw new InputError(`the format is "iso" or "disk", not ${quoted(String(format))}`);
  if (table === undefined) {
    if (loadAddress !== undefined) throw new InputError('--load-address is for a flat program with --table');
    const kernel = recognise(path);
    if (kernel.kind === 'uefi') return uefiImage(kernel, format, { append, initrd, signal });
    if (/^(multiboot2?|linux)$/.test(kernel.kind)) return biosImage(kernel, format, { append, initrd, signal });
    throw new InputError(
      `${path}: ${kernel.kind === 'pvh' ? 'it is a PVH kernel, which only a hypervisor loads' : 'it is a boot image already'}`,
    );
  }
  if (append !== undefined || listOf(initrd).length > 0)
    throw new InputError('a program with --table gets neither a command line nor modules');
  const program = readProgram(path, loadAddress);
  const subject = await resolveTable(await exactTableOf(table, { signal }), {
    name: typeof table === 'string' ? table : 'the table',
  });
  const { startCode, bits = 32 } = program;
  const getsArgc = startCode && !(await import('../../x86/may-return.ts')).mayReturn(startCode, bits);
  let layout: ProgramLayout;
  try {
    layout = layOutProgram({ ...program, getsArgc }, subject);
  } catch (error) {
    throw inFile(path, error);
  }
  return programImage(layout, format, signal);
}

export function isOwnImage(bytes: Buffer): boolean {
  const { offset, text } = DISK_SIGNATURE;
  return (
    bytes.toString('latin1', offset, offset + text.length) === text ||
    bytes.toString('latin1', 0x8028, 0x8048).trim() === VOLUME_NAME
  );
}
