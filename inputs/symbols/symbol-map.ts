// Where an address is in the user's program.

import { holds, type LinkedProgram } from '../../capture/linked-addresses.ts';
import { InputError, inFile } from '../../errors/errors.ts';
import { demangle } from '../../host/demangler.ts';
import { fitting, parseNumber } from '../../x86/numbers.ts';
import { CR0 } from '../../x86/register-bits.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import type { Elf, ElfSymbol } from '../elf.ts';
import { debugFileOf } from '../elf.ts';
import { findSymbol, symbolAt, symbolsNamed } from './lookup.ts';

/** Enough code to occur only once in a kernel. */
const SAMPLE = 24;
const HIGHER_HALF = 0x8000_0000n;

export class SymbolMap implements LinkedProgram {
  /** How far the loader has moved the kernel from where it was linked. */
  private slide = 0n;
  /** Load addresses that the file does not give, by the linked address of their segment. */
  private readonly placed = new Map<bigint, bigint>();
  /** What reports call the file, if gdtlab has found it by itself. */
  foundIn?: string;
  private linkedFile?: { readonly elf?: Elf; readonly path?: string };
  private table?: readonly ElfSymbol[];
  private readonly known = new Map<bigint, string | undefined>();

  constructor(
    public elf?: Elf,
    public path?: string,
    /** More programs of the same run, such as the kernel's loader. */
    private readonly others: readonly SymbolMap[] = [],
  ) {}

  /** Where the symbols and the debug information are. */
  get debugFile(): { readonly elf?: Elf; readonly path?: string } {
    const { elf, path } = this;
    this.linkedFile ??= elf && path ? debugFileOf(elf, path) : { elf, path };
    return this.linkedFile;
  }

  /** Takes over a file that was found to match the guest. */
  adopt({ elf, path, slide }: SymbolMap, name: string): void {
    [this.elf, this.path, this.slide, this.foundIn, this.table, this.linkedFile] = [
      elf,
      path,
      slide,
      name,
      undefined,
      undefined,
    ];
    this.known.clear();
  }

  get all(): SymbolMap[] {
    return [this, ...this.others];
  }

  /** The program that has a symbol of this name, or else the kernel. */
  naming(name: string): SymbolMap {
    const has = ({ linkedLabels }: SymbolMap): boolean => linkedLabels.some((label) => label.name === name);
    return this.all.find(has) ?? this;
  }

  /** Whether any program of the run has a symbol that this name may stand for. */
  has(name: string): boolean {
    return this.all.some(({ linkedLabels }) => symbolsNamed(linkedLabels, name).length > 0);
  }

  get loads(): LinkedProgram['loads'] {
    return (this.elf?.loads ?? []).map((load) => ({
      ...load,
      virtual: this.moved(load.virtual),
      physical: this.placed.get(load.virtual) ?? load.physical,
    }));
  }

  get labels(): readonly ElfSymbol[] {
    const labels = this.linkedLabels;
    return this.slide
      ? labels.map((label) => ({ ...label, address: BigInt.asUintN(64, label.address + this.slide) }))
      : labels;
  }

  /** Without reading them, which takes long for a large kernel. */
  get hasSymbols(): boolean {
    return this.debugFile.elf?.hasSection(/^\.symtab$/) === true;
  }

  get linkedLabels(): readonly ElfSymbol[] {
    this.table ??= this.debugFile.elf?.labels ?? [];
    return this.table;
  }

  /** The address that the linker gave it. A higher-half kernel runs at its load address until paging is on. */
  linked(address: bigint): bigint | undefined {
    const loads = this.elf?.loads ?? [];
    const moved = BigInt.asUintN(64, address - this.slide);
    if (loads.some(({ virtual, size }) => holds(virtual, size, moved))) return moved;
    for (const { virtual, physical, size } of loads) {
      const start = this.placed.get(virtual) ?? physical;
      if (holds(start, size, address)) return address - start + virtual;
    }
    return undefined;
  }

  /** A higher-half kernel that was linked without AT() does not say where its loader puts it, but its page tables do. */
  async learnLoadAddresses(translate: (linear: bigint) => Promise<bigint | undefined>): Promise<void> {
    for (const { virtual, physical, size } of this.elf?.loads ?? []) {
      if (physical !== virtual || virtual < HIGHER_HALF || size === 0) continue;
      const [start, rest] = [this.moved(virtual), BigInt(size - 1)];
      const first = await translate(start);
      if (first !== undefined && (await translate(start + rest)) === first + rest) this.placed.set(virtual, first);
    }
    this.known.clear();
  }

  /** Where the loader has put what is linked at this address, as far as that is known. */
  moved(linked: bigint): bigint {
    return BigInt.asUintN(64, linked + this.slide);
  }

  /** Learns where a relocated kernel runs, from `code` that ran at this address. */
  relocate(address: bigint, code: Uint8Array): void {
    const { elf } = this;
    if (!elf || this.slide || (this.linked(address) !== undefined && elf.kind === 'executable')) return;
    for (const { virtual, fileSize } of elf.loads) {
      const bytes = elf.contents(virtual, fileSize, true);
      // The loader may have patched addresses in some of it.
      for (let skip = 0; skip + SAMPLE <= code.length; skip += SAMPLE / 3) {
        const sample = Buffer.from(code.subarray(skip, skip + SAMPLE));
        const at = bytes.indexOf(sample);
        const slide = address + BigInt(skip) - virtual - BigInt(at);
        if (at < 0 || bytes.includes(sample, at + 1) || slide % 16n !== 0n) continue;
        this.slide = slide;
        this.known.clear();
        return;
      }
    }
  }

  symbolAt(address: bigint): string | undefined {
    const other = this.linked(address) === undefined && this.others.find((each) => each.linked(address) !== undefined);
    if (other) return other.symbolAt(address);
    // Outside the program, the nearest label is only the last one before it, or a constant.
    const linked = this.linked(address);
    if (linked === undefined) return undefined;
    if (!this.known.has(address)) this.known.set(address, symbolAt(this.linkedLabels, linked));
    return this.known.get(address);
  }

  /** The same for an instruction that runs on this CPU. With paging on, a program may lie where the kernel was loaded. */
  symbolOn(registers: Registers): string | undefined {
    const ip = linearIp(registers);
    return this.isForeign(ip, registers) ? undefined : this.symbolAt(ip);
  }

  /** Whether a program's address only happens to be the load address of part of a higher-half kernel. */
  isForeign(address: bigint, { cpl, cr0 }: Registers): boolean {
    const linked = this.linked(address);
    return cpl === 3 && (cr0 & CR0.PG) !== 0n && linked !== undefined && this.moved(linked) !== address;
  }

  /** What the file has there, if that is in a section of code. */
  readonly codeAt = (address: bigint, length: number): Uint8Array => {
    const linked = this.linked(address);
    const isCode =
      linked !== undefined && this.elf?.sections.some((each) => each.isCode && holds(each.address, each.size, linked));
    return (isCode && this.elf?.contents(linked, length)) || new Uint8Array();
  };

  /** A test for the instructions in these functions, or at these addresses. `file` names the image in errors. */
  within(names: readonly string[], flag: string, file: string): (address: bigint) => boolean {
    const tests = names.map((name): ((address: bigint) => boolean) => {
      const number = parseNumber(String(name));
      if (number !== undefined) return (address) => address === fitting(flag, number, 64);
      const owner = this.naming(String(name));
      if (owner !== this) return owner.within([name], flag, owner.path ?? file);
      if (!this.elf)
        throw new InputError(`${file}: ${flag} ${name} needs symbols; name the kernel's ELF file with --symbols`);
      try {
        const symbol = findSymbol(this.linkedLabels, String(name));
        // The parts that a compiler splits off, and NASM's local labels, carry the function's name and a dot.
        const own = new Set([demangle(symbol.name), symbolAt(this.linkedLabels, symbol.address)]);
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
