// What the parts of a check share about one run of a kernel.

import type { TableLoad } from '../../capture/history/events.ts';
import type { Owner } from '../../capture/table-owner.ts';
import { type KnownOwners, ownerOf, runsFirmware } from '../../capture/table-owner.ts';
import type { Kernel } from '../../inputs/kernel.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { sameRegister } from '../../x86/gdtr.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import type { Guest } from '../engines/machine.ts';
import type { Serial } from '../engines/serial.ts';

const BOOT_SECTOR = { start: 0x7c00n, end: 0x7e00n };
const MOST_OWN = 64;
const CODE_SAMPLE = 96;
/** GRUB hands over on a table of this limit, which it loads from a copy of its code. */
const HAND_OVER_LIMIT = 0x20;
/** The limit of the table that GRUB itself runs on. */
const GRUB_LIMIT = 0x27;

export class BootProgress {
  owners: KnownOwners;
  /** Whether the kernel runs, and whether at least the image's first code has, such as a boot sector. */
  hasStarted = false;
  hasEntered = false;
  /** Whether a boot loader that gdtlab knows has run. */
  hasSeenLoader = false;
  /** Whether that loader was still at work at the last look, as in its menu or after it has refused the kernel. */
  isInLoader = false;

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

  /** At the kernel's first instruction. */
  enter(registers: Registers): void {
    this.owners = { ...this.owners, atEntry: registers };
    this.hasStarted = true;
  }

  /** Whether the plugin holds the CPU at the kernel's entry. That is quicker than a breakpoint, which a loader's code may need. */
  marksEntry({ tracePlugin, lacksBreakpoints }: Guest): boolean {
    const { entries, direct, kind, firmware } = this.kernel;
    const isLoaded = firmware === 'uefi' || kind === 'cd' || kind === 'disk';
    return tracePlugin !== undefined && entries.length > 0 && !isLoaded && (direct || lacksBreakpoints === true);
  }

  /** Notes whether the kernel has started, and gives whose table the first CPU is on. */
  async sample(guest: Guest, first: Registers): Promise<Owner> {
    const owner = await ownerOf(first, new LinearMemory(new PhysicalMemory(guest), first), this.owners);
    this.hasStarted ||= this.showsKernel(guest, first, owner);
    if (!runsFirmware(first, this.owners)) this.isInLoader = owner === 'loader' && runsLoader(first, this.owners);
    return owner;
  }

  private showsKernel({ missesBreakpoints = false, lacksBreakpoints }: Guest, first: Registers, owner: Owner): boolean {
    const { kernel, serial, owners } = this;
    const ip = linearIp(first);
    if (kernel.entries.length > 0) {
      // A loader of the user's own may jump past the entry point, and an engine may run past it.
      const mayBePastEntry = !kernel.direct || missesBreakpoints || lacksBreakpoints === true;
      const inKernel = kernel.elf?.loads.some(({ virtual, size }) => ip >= virtual && ip < virtual + BigInt(size));
      return (
        owners.atEntry !== undefined ||
        (mayBePastEntry && !owner && first.mode !== 'real' && (inKernel ?? missesBreakpoints))
      );
    }
    if (kernel.firmware === 'uefi') return serial.applicationStarted;
    // On a disk or a CD, the boot loader may be all that there is to check.
    return (
      !owner || (owner === 'loader' && (kernel.kind === 'cd' || kernel.kind === 'disk') && !runsFirmware(first, owners))
    );
  }

  /** Until UEFI starts the image, every table is the firmware's. */
  sawFirmware({ gdtr, idtr }: Registers): void {
    const { firmware = [] } = this.owners;
    const news = [gdtr, idtr].filter((table) => !firmware.some((each) => sameRegister(each, table)));
    this.owners = { ...this.owners, firmware: [...firmware, ...news].slice(-MOST_OWN) };
  }

  /** A table belongs to whoever loads it, however much it looks like a loader's. Gives whether it is a known loader's. */
  async loaded(
    { address, register }: Pick<TableLoad, 'address' | 'register'>,
    registers: Registers,
    memory: PhysicalMemory,
  ): Promise<boolean> {
    const { kernel, symbolMap, owners } = this;
    const { own = [], atEntry } = owners;
    if (address === undefined || sameRegister(register, atEntry?.gdtr)) return false;
    if (kernel.entries.length === 0) await this.locate(registers, memory);
    if (own.length >= MOST_OWN || own.some((each) => sameRegister(each, register))) return false;
    const isBios = kernel.firmware === 'bios' && (kernel.kind === 'disk' || kernel.kind === 'cd');
    const isOwn =
      kernel.entries.length > 0
        ? atEntry !== undefined && symbolMap.linked(address) !== undefined
        : isBios &&
          ((address >= BOOT_SECTOR.start && address < BOOT_SECTOR.end) ||
            (register.limit === HAND_OVER_LIMIT && !this.hasSeenLoader));
    if (isOwn) this.owners = { ...owners, own: [...own, register] };
    const isLoaders = !isOwn && (await ownerOf(registers, new LinearMemory(memory, registers), owners)) === 'loader';
    this.hasSeenLoader ||= isLoaders;
    return isLoaders;
  }
}

/** For a CPU on a loader's table. Limine hands its own table on to the kernel, but its code lies in the first MiB. */
function runsLoader(registers: Registers, { atEntry }: KnownOwners): boolean {
  const { limit } = registers.gdtr;
  return !atEntry && limit !== HAND_OVER_LIMIT && (limit === GRUB_LIMIT || linearIp(registers) < 0x10_0000n);
}
