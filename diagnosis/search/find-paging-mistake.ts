// When an address is not mapped, looks for a reading of the page tables under which it would be.

import type { PagingMistake } from '../../capture/clues.ts';
import { type LinkedProgram, physicalOf, placeIn } from '../../capture/linked-addresses.ts';
import { range, readNumber, writeNumber } from '../../x86/numbers.ts';
import type { PageEntry, Walk } from '../../x86/paging.ts';
import { LinearMemory, PhysicalMemory } from '../../x86/paging.ts';
import { CR4, EFER, PAGE } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';

/** The kernel's tables lie low, so a frame that lost its top bits has few candidates. */
const MOST_MIB = 64;

export async function findPagingMistake(
  walk: Walk,
  registers: Registers,
  memory: PhysicalMemory,
  program: LinkedProgram,
): Promise<PagingMistake | undefined> {
  const { linear, entries } = walk;
  const expected = physicalOf(program, linear);
  /** Other data passes for a present entry half of the time, so the frame has to be the right one too. */
  const works = async (changed: Partial<Registers>, patched = memory): Promise<boolean> => {
    const { physical } = await new LinearMemory(patched, { ...registers, ...changed }).walk(linear);
    return physical !== undefined && [expected, linear, linear & 0x3fff_ffffn].includes(physical);
  };
  const { cr3, cr4, efer } = registers;
  if (!(efer & EFER.LMA)) {
    const long = { cr4: cr4 | CR4.PAE, efer: efer | EFER.LME | EFER.LMA };
    if (await works({ cr4: cr4 | CR4.PSE })) return { kind: 'control', missing: ['PSE'] };
    if (await works({ cr4: cr4 | CR4.PAE })) return { kind: 'control', missing: ['PAE'] };
    if (await works(long)) return { kind: 'control', missing: cr4 & CR4.PAE ? ['LME'] : ['PAE', 'LME'] };
    if (await works({ cr4: cr4 & ~CR4.PAE })) return { kind: 'needless-pae' };
  }
  for (const [kind, meant] of candidates(cr3, program)) {
    const isFound = kind === 'unaligned' ? await worksShifted(meant) : await works({ cr3: meant });
    if (isFound) return { kind, meant: placeIn(program, meant) };
  }
  for (const entry of entries) {
    if (!(entry.value & PAGE.P) && entry.value && (await works({}, withEntry(memory, entry, entry.value | PAGE.P))))
      return { kind: 'absent', entry, meant: placeIn(program, entry.value & PAGE.FRAME) };
    const twin = entry.address + BigInt(entry.index * entry.size);
    const wide = readNumber(await memory.read(twin, entry.size), 0, entry.size);
    if (entry.index > 0 && (await works({}, withEntry(memory, entry, wide)))) return { kind: 'wide', entry };
    for (const [kind, meant] of entry.value ? candidates(entry.value, program) : []) {
      const flags = kind === 'shifted-right' ? 3n : entry.value & 0xfffn;
      const isFound =
        kind === 'unaligned' ? await worksShifted(meant) : await works({}, withEntry(memory, entry, meant | flags));
      if (isFound) return { kind, entry, meant: placeIn(program, meant) };
    }
  }
  return undefined;

  /** Whether a table starts at this address, which is not that of a page. */
  async function worksShifted(table: bigint): Promise<boolean> {
    const [first = 0] = await memory.read(table, 1);
    const [aligned = 0] = await memory.read(table & ~0xfffn, 1);
    const named = program.symbolAt(table);
    return (
      (first & 1) === 1 && (named === undefined ? program.labels.length === 0 && !(aligned & 1) : !named.includes('+'))
    );
  }
}

type Kind = 'shifted-left' | 'shifted-right' | 'virtual' | 'unaligned';

function candidates(value: bigint, program: LinkedProgram): [Kind, bigint][] {
  const frame = value & PAGE.FRAME;
  const tops = frame >> 32n ? [0] : range(MOST_MIB);
  const all: [Kind, bigint | undefined][] = [
    ['virtual', physicalOf(program, frame) ?? physicalOf(program, frame | 0xfff0_0000_0000_0000n)],
    ['virtual', frame & 0x3fff_ffffn],
    ...tops.map((top): [Kind, bigint] => ['shifted-left', (frame >> 12n) | (BigInt(top) << 20n)]),
    ...range(11).map((less): [Kind, bigint] => ['shifted-left', frame >> BigInt(less + 1)]),
    // The flags, and the accessed bit that the CPU has set, hide some bits of a frame number.
    ...[0n, PAGE.ACCESSED].flatMap((accessed) =>
      range(8).map((low): [Kind, bigint] => ['shifted-right', ((value & 0xf_fff8n & ~accessed) | BigInt(low)) << 12n]),
    ),
    // The low bits are flags too, and a table is aligned to 4 bytes at the least.
    ...[3n, 7n].map((flags): [Kind, bigint | undefined] => [
      'unaligned',
      value & 0xff8n & ~PAGE.ACCESSED ? value & ~flags & ~PAGE.NX : undefined,
    ]),
    ['unaligned', value & 0xfd8n ? value & ~0x27n : undefined],
  ];
  return all.flatMap(([kind, meant]) =>
    meant !== undefined && meant !== frame && (kind === 'unaligned' || meant % 0x1000n === 0n) ? [[kind, meant]] : [],
  );
}

/** The same memory with another value in one entry. */
function withEntry(memory: PhysicalMemory, { address, size }: PageEntry, value: bigint): PhysicalMemory {
  return new PhysicalMemory({
    readPhysical: async (page, length) => {
      const bytes = Uint8Array.from(await memory.read(page, length));
      if (page === (address & ~0xfffn)) writeNumber(bytes, Number(address - page), size, value);
      return bytes;
    },
  });
}
