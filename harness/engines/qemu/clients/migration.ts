// MSRs from QEMU's migration stream, as neither the monitor nor the gdb stub shows them.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { EnvironmentError } from '../../../../errors/errors.ts';
import { withScratch } from '../../../../host/scratch.ts';
import type { Msrs, Registers } from '../../../../x86/registers.ts';
import { type Qmp, QmpRefusal } from './qmp.ts';

/** QEMU keeps this layout from release to release, or a guest could not move between them. */
const CPU_SECTION = {
  version: 12,
  sysenterCs: 436,
  sysenterEip: 448,
  cr3: 472,
  efer: 816,
  star: 824,
  lstar: 832,
  cstar: 840,
  sfmask: 848,
  kernelGsBase: 856,
} as const;
/** In qemu-system-i386 an address has 4 bytes, and there is no long mode. */
const NARROW = { sysenterCs: 292, sysenterEip: 300, cr0: 304, cr3: 312 } as const;

/** For a paused guest. Nothing if this QEMU will not write the stream. */
export function readMsrs(qmp: Qmp, cpus: readonly Registers[]): Promise<Msrs[] | undefined> {
  return withScratch(async (folder) => {
    const filename = join(folder, 'devices');
    try {
      // Despite its name this needs no Xen. It writes the stream without the guest's memory, and changes nothing.
      await qmp.execute('xen-save-devices-state', { filename, live: false });
      return parseMsrs(readFileSync(filename), cpus);
    } catch (error) {
      if (error instanceof QmpRefusal) return undefined;
      throw error;
    }
  });
}

/** CR3 and EFER stand on either side of SYSENTER_CS and right before STAR. That they match the monitor's proves the offsets. */
export function parseMsrs(stream: Buffer, cpus: readonly Pick<Registers, 'cr0' | 'cr3' | 'efer'>[]): Msrs[] {
  let from = 0;
  return cpus.map(({ cr0, cr3, efer }, index) => {
    for (
      let at = stream.indexOf('\x03cpu', from, 'latin1');
      at >= 0;
      at = stream.indexOf('\x03cpu', at + 1, 'latin1')
    ) {
      // A section starts with its name, its instance and its version.
      const fields = stream.subarray(at + 12);
      if (fields.length < CPU_SECTION.kernelGsBase + 8 || stream.readUInt32BE(at + 8) !== CPU_SECTION.version) continue;
      if (BigInt(fields.readUInt32BE(NARROW.cr0)) === cr0 && BigInt(fields.readUInt32BE(NARROW.cr3)) === cr3) {
        from = at + 12;
        return {
          star: 0n,
          sysenterCs: fields.readUInt32BE(NARROW.sysenterCs) & 0xffff,
          sysenterEip: BigInt(fields.readUInt32BE(NARROW.sysenterEip)),
        };
      }
      if (fields.readBigUInt64BE(CPU_SECTION.cr3) !== cr3 || fields.readBigUInt64BE(CPU_SECTION.efer) !== efer) break;
      from = at + 12;
      return {
        star: fields.readBigUInt64BE(CPU_SECTION.star),
        sysenterCs: fields.readUInt32BE(CPU_SECTION.sysenterCs) & 0xffff,
        lstar: fields.readBigUInt64BE(CPU_SECTION.lstar),
        cstar: fields.readBigUInt64BE(CPU_SECTION.cstar),
        sfmask: fields.readBigUInt64BE(CPU_SECTION.sfmask),
        sysenterEip: fields.readBigUInt64BE(CPU_SECTION.sysenterEip),
        kernelGsBase: fields.readBigUInt64BE(CPU_SECTION.kernelGsBase),
      };
    }
    throw new EnvironmentError(`QEMU's migration stream does not hold CPU ${index} in the form that gdtlab knows`);
  });
}
