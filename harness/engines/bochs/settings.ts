// Bochs's settings for a user's kernel.

import { chmodSync, constants, copyFileSync, realpathSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { required } from '../../../host/programs.ts';
import type { Medium } from '../../../images/media.ts';
import type { GuestSettings } from '../machine.ts';

const CYLINDER = 16 * 63 * 512;
const SECOND_CHANNEL = 'ata1: enabled=1, ioaddr1=0x170, ioaddr2=0x370, irq=15';

export function settingsFor(folder: string, medium: Medium, { memory }: GuestSettings): string[] {
  const { kind, file, floppy, disks = [] } = medium;
  const megs = `memory: guest=${memory}, host=${Math.min(memory, 2048)}`;
  if (kind === 'rom') return [megs, `romimage: file=${file}`];
  const common = [
    megs,
    `romimage: file=${required('bochs-bios')}, options=fastboot`,
    ...(disks.some(({ index }) => index > 1) ? [SECOND_CHANNEL] : []),
    ...disks.map((each) => hardDisk(folder, each.file, each.index)),
  ];
  if (kind === 'cd') return [...common, `ata0-master: type=cdrom, path=${file}, status=inserted`, 'boot: cdrom'];
  return [
    ...common,
    hardDisk(folder, file, 0),
    ...(floppy ? [`floppya: image=${file}, status=inserted, write_protected=1`] : []),
    `boot: ${floppy === 'first' ? 'floppy' : 'disk'}`,
  ];
}

/** Bochs takes only whole cylinders. In volatile mode the guest's writes are gone for a second run. */
function hardDisk(folder: string, file: string, index: number): string {
  const disk = join(folder, `disk${index}`);
  copyFileSync(realpathSync(file), disk, constants.COPYFILE_FICLONE);
  chmodSync(disk, 0o600);
  const cylinders = Math.ceil(statSync(disk).size / CYLINDER);
  truncateSync(disk, cylinders * CYLINDER);
  const place = `ata${index >> 1}-${index & 1 ? 'slave' : 'master'}`;
  return `${place}: type=disk, path=${disk}, mode=volatile, cylinders=${cylinders}, heads=16, spt=63`;
}
