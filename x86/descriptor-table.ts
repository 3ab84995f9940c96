import { type Descriptor, decode, type Mode } from './descriptor.ts';

/** A GDT or an LDT as the CPU sees it: any slot can be named, the upper half of a descriptor too. */
export interface DescriptorTable {
  readonly limit: number;
  readonly quads: readonly bigint[];
  readonly slots: readonly Descriptor[];
}

/** A descriptor where its author put it. */
export interface Entry {
  readonly selector: number;
  readonly quad: bigint;
  readonly descriptor: Descriptor;
}

export const EMPTY: Descriptor = decode(0n);

export function descriptorTable(quads: readonly bigint[], mode: Mode, limit = quads.length * 8 - 1): DescriptorTable {
  return {
    limit,
    quads,
    slots: quads.map((quad, index) => (quad === 0n ? EMPTY : decode(quad, mode, quads[index + 1]))),
  };
}

/** Walks a table from the start, passing over upper halves. The CPU never reads entry 0 of a GDT, so it is null. */
export function entriesOf({ quads, slots }: DescriptorTable, local = false): Entry[] {
  const entries: Entry[] = [];
  for (let index = 0; index < quads.length; ) {
    const descriptor = index === 0 && !local ? EMPTY : (slots[index] ?? EMPTY);
    entries.push({ selector: index * 8 + (local ? 4 : 0), quad: quads[index] ?? 0n, descriptor });
    index += descriptor.wide ? 2 : 1;
  }
  return entries;
}
