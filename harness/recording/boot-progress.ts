// What the parts of a check share about one run of a kernel.

import type { TableLoad } from '../../capture/history/events.ts';
import { type KnownOwners, ownerOf } from '../../capture/table-owner.ts';
import type { Kernel } from '../../inputs/kernel.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { sameRegister } from '../../x86/gdtr.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import type { Serial } from '../engines/serial.ts';

const BOOT_SECTOR = { start: 0x7c00n, end: 0x7e00n };
const MOST_OWN = 64;
const CODE_SAMPLE = 96;
/** GRUB hands over on a table of this limit, which it loads from a copy of its code. */
const HAND_OVER_LIMIT = 0x20;

export class BootProgress {
  owners: KnownOwners;
  private hasSeenLoader = false;

  /** `allows` tells the instructions whose exceptions are meant. */
  constructor(
    readonly kernel: Kernel,
    readonly symbolMap: SymbolMap,
    readonly serial: Serial,
    readonly allows: (address: bigint) => boolean,
  ) {
    this.owners = { isRom: kernel.kind === 'rom' };
  }

  /** The addresses of a higher-half kernel, as 32-bit code has them. */
  get higherHalf(): [from: bigint, to: bigint] | undefined {
    const high = this.symbolMap.loads
      .map(({ virtual, physical, size }) => ({ start: BigInt.asUintN(32, virtual), physical, size }))
      .filter(({ start, physical }) => start >= 0x8000_0000n && start !== physical);
    const [first, last] = [high[0], high.at(-1)];
    return first && last && [first.start, last.start + BigInt(last.size)];
  }

  /** Learns where a relocated kernel is, from the code that a CPU runs. */
  async locate(registers: Registers, memory: PhysicalMemory): Promise<void> {
    const ip = linearIp(registers);
    const { atEntry } = this.owners;
    const isInPlace = atEntry && this.symbolMap.linked(linearIp(atEntry)) !== undefined;
    if (this.symbolMap.elf && registers.cpl === 0 && !isInPlace)
      this.symbolMap.relocate(ip, await new LinearMemory(memory, registers).read(ip, CODE_SAMPLE));
  }

  /** Until UEFI starts the image, every table is the firmware's. */
  sawFirmware({ gdtr, idtr }: Registers): void {
    const { firmware = [] } = this.owners;
    const news = [gdtr, idtr].filter((table) => !firmware.some((each) => sameRegister(each, table)));
    this.owners = { ...this.owners, firmware: [...firmware, ...news].slice(-MOST_OWN) };
  }

  /** A table belongs to whoever loads it, however much it looks like a loader's. */
  async loaded(
    { address, register }: Pick<TableLoad, 'address' | 'register'>,
    registers: Registers,
    memory: PhysicalMemory,
  ): Promise<void> {
    const { kernel, symbolMap, owners } = this;
    const { own = [], atEntry } = owners;
    if (address === undefined || sameRegister(register, atEntry?.gdtr)) return;
    if (kernel.entries.length === 0) await this.locate(registers, memory);
    if (own.length >= MOST_OWN || own.some((each) => sameRegister(each, register))) return;
    const isBios = kernel.firmware === 'bios' && (kernel.kind === 'disk' || kernel.kind === 'cd');
    const isOwn =
      kernel.entries.length > 0
        ? atEntry !== undefined && symbolMap.linked(address) !== undefined
        : isBios &&
          ((address >= BOOT_SECTOR.start && address < BOOT_SECTOR.end) ||
            (register.limit === HAND_OVER_LIMIT && !this.hasSeenLoader));
    if (isOwn) this.owners = { ...owners, own: [...own, register] };
    else this.hasSeenLoader ||= (await ownerOf(registers, new LinearMemory(memory, registers), owners)) === 'loader';
  }
}
