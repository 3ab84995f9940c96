// The structures that a kernel declares, from readelf's dump of its DWARF.

import type { Structure } from '../../diagnosis/origin/declared-layout.ts';

import { readNumber } from '../../x86/numbers.ts';
import { askBinutils } from './binutils.ts';
import { type Entry, parseEntries } from './dwarf-entries.ts';
import type { SourceLine } from './source-files.ts';
import { lineOf } from './source-files.ts';
import type { SymbolMap } from './symbol-map.ts';

const isStructure = ({ tag }: Entry): boolean => tag === 'structure_type' || tag === 'class_type';
const numberOf = (entry: Entry | undefined, name: string): number =>
  Number(/(?:uconst: |^)(\w+)\)?(?:$|\t)/.exec(entry?.attributes[name] ?? '')?.[1]);

export class DwarfTypes {
  private addresses?: Buffer;

  static async read(symbolMap: SymbolMap, signal?: AbortSignal): Promise<DwarfTypes> {
    const dump = (part: string): Promise<string> =>
      askBinutils(symbolMap, 'readelf', (elf) => [`--debug-dump=${part}`, elf], signal);
    const [info, lines] = await Promise.all([dump('info'), dump('rawline')]);
    return new DwarfTypes(symbolMap, parseEntries(info, lines));
  }

  private constructor(
    private readonly symbolMap: SymbolMap,
    private readonly entries: readonly Entry[],
  ) {}

  /** In hexadecimal. With DW_OP_addrx, which clang uses, the entry holds an index into its unit's part of .debug_addr. */
  private addressOf({ attributes: { location = '' }, unit: { addressBase } }: Entry): string | undefined {
    const index = /\(DW_OP_(?:addrx|GNU_addr_index) <(?:0x)?([\da-f]+)>\)/.exec(location)?.[1];
    const { elf } = this.symbolMap.debugFile;
    if (index === undefined || !elf) return /\(DW_OP_addr: (\w+)\)/.exec(location)?.[1];
    this.addresses ??= elf.sectionBytes(/^\.debug_addr$/);
    return readNumber(this.addresses, addressBase + (Number.parseInt(index, 16) * elf.bits) / 8, elf.bits / 8).toString(
      16,
    );
  }

  /** The innermost structure of a static variable that starts at this address. */
  structureAt(address: bigint): Structure | undefined {
    const linked = this.symbolMap.linked(address) ?? -1n;
    for (const entry of this.entries) {
      const start = entry.tag === 'variable' && this.addressOf(entry);
      const type = start
        ? (this.typeOf(this.linkOf(entry, 'specification') ?? entry) ?? this.typeOf(entry))
        : undefined;
      const offset = start ? Number(linked - BigInt(`0x${start}`)) : -1;
      const found = offset >= 0 && offset < this.sizeOf(type) && this.within(type, offset);
      if (found) return this.structureOf(found);
    }
    return undefined;
  }

  /** The structure whose members are just these, if only one has them. */
  structureWith(isMember: (name: string) => boolean): Structure | undefined {
    const found = this.entries
      .filter(
        (entry) =>
          isStructure(entry) &&
          entry.children.length > 1 &&
          entry.children.every(({ attributes }) => isMember(attributes.name ?? '')),
      )
      .map((entry) => this.structureOf(entry));
    return found.every(({ place }) => place?.line === found[0]?.place?.line) ? found[0] : undefined;
  }

  private within(type: Entry | undefined, offset: number): Entry | undefined {
    if (type?.tag === 'array_type') return this.within(this.typeOf(type), offset % this.sizeOf(this.typeOf(type)));
    if (!type || !isStructure(type)) return undefined;
    const member = membersOf(type).findLast((each) => numberOf(each, 'data_member_location') <= offset);
    const inner = member && this.within(this.typeOf(member), offset - numberOf(member, 'data_member_location'));
    return inner ?? (offset === 0 ? type : undefined);
  }

  private structureOf(entry: Entry): Structure {
    const placeOf = (each: Entry): SourceLine | undefined =>
      lineOf(
        `${each.unit.files.get(numberOf(each, 'decl_file')) ?? '??'}:${numberOf(each, 'decl_line')}`,
        this.symbolMap,
      );
    const members = membersOf(entry).map((member) => {
      const [unit, start] = [8 * this.sizeOf(this.typeOf(member)), 8 * numberOf(member, 'data_member_location')];
      const bits = numberOf(member, 'bit_size') || unit;
      // Before DWARF 5, a bit field is counted from the top of its storage unit.
      const older =
        'bit_offset' in member.attributes
          ? (8 * numberOf(member, 'byte_size') || unit) - numberOf(member, 'bit_offset') - bits
          : 0;
      return {
        name: member.attributes.name ?? '',
        start: 'data_bit_offset' in member.attributes ? numberOf(member, 'data_bit_offset') : start + older,
        bits,
        place: placeOf(member),
      };
    });
    return { name: entry.attributes.name, size: this.sizeOf(entry), place: placeOf(entry), members };
  }

  private linkOf(entry: Entry, name: string): Entry | undefined {
    return entry.byOffset.get(Number(/<(0x\w+)>/.exec(entry.attributes[name] ?? '')?.[1]));
  }

  /** Without its typedefs and qualifiers. */
  private typeOf(entry: Entry): Entry | undefined {
    const type = this.linkOf(entry, 'type');
    return type && /^(typedef|const_type|volatile_type)$/.test(type.tag) ? this.typeOf(type) : type;
  }

  private sizeOf(type?: Entry): number {
    if (type?.tag !== 'array_type') return numberOf(type, 'byte_size');
    return type.children.reduce(
      (size, bound) => size * (numberOf(bound, 'count') || numberOf(bound, 'upper_bound') + 1),
      this.sizeOf(this.typeOf(type)),
    );
  }
}

const membersOf = ({ children }: Entry): Entry[] =>
  children.filter(({ tag, attributes }) => tag === 'member' && !attributes.declaration);
