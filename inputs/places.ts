// Where an address is in the user's program.

import { InputError, inFile } from '../gdt/errors.ts';
import { fitting, parseNumber } from '../gdt/numbers.ts';
import type { Elf, ElfSymbol } from './elf.ts';
import { demangle, findSymbol, symbolAt } from './symbols.ts';

export class Places {
  private labels?: readonly ElfSymbol[];
  private readonly known = new Map<bigint, string | undefined>();

  constructor(readonly elf?: Elf) {}

  /** The address that the linker gave it. A higher-half kernel runs at its load address until paging is on. */
  linked(address: bigint): bigint | undefined {
    const loads = this.elf?.loads ?? [];
    const holds = (start: bigint, size: number): boolean => address >= start && address < start + BigInt(size);
    if (loads.some(({ virtual, size }) => holds(virtual, size))) return address;
    const load = loads.find(({ physical, size }) => holds(physical, size));
    return load && address - load.physical + load.virtual;
  }

  symbolAt(address: bigint): string | undefined {
    this.labels ??= this.elf?.labels ?? [];
    if (!this.known.has(address)) this.known.set(address, symbolAt(this.labels, this.linked(address) ?? address));
    return this.known.get(address);
  }

  /** A test for the instructions in these functions, or at these addresses. `file` names the image in errors. */
  within(names: readonly string[], flag: string, file: string): (address: bigint) => boolean {
    const tests = names.map((name): ((address: bigint) => boolean) => {
      const number = parseNumber(String(name));
      if (number !== undefined) return (address) => address === fitting(flag, number, 64);
      if (!this.elf)
        throw new InputError(`${file}: ${flag} ${name} needs symbols; name the kernel's ELF file with --symbols`);
      try {
        const symbol = findSymbol(this.elf.labels, String(name));
        // The parts that a compiler splits off, and NASM's local labels, carry the function's name and a dot.
        const own = new Set([demangle(symbol.name), this.symbolAt(symbol.address)]);
        return (address) => {
          const found = this.symbolAt(address)?.replace(/\+0x[\da-f]+$/, '') ?? '';
          const offset = (this.linked(address) ?? address) - symbol.address;
          return (offset >= 0n && offset < symbol.size) || own.has(found) || own.has(found.split('.')[0]);
        };
      } catch (error) {
        throw inFile(file, error);
      }
    });
    return (address) => tests.some((test) => test(address));
  }
}
