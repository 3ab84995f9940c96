// What the user's ELF file says of addresses, and how a wrong address is related to a right one.

import type { Place, WrongAddress } from './clues.ts';

export interface LinkedProgram {
  readonly loads: readonly { readonly virtual: bigint; readonly physical: bigint; readonly size: number }[];
  readonly labels: readonly { readonly name: string; readonly address: bigint; readonly size: number }[];
  symbolAt(address: bigint): string | undefined;
}

export const NO_PROGRAM: LinkedProgram = { loads: [], labels: [], symbolAt: () => undefined };
/** Where loaders commonly put code that was assembled for address 0. */
export const ORIGINS = [0x7c00n, 0x7e00n, 0x1000n, 0x8000n, 0x1_0000n, 0x10_0000n];

export const placeIn = (program: LinkedProgram, address: bigint): Place => ({
  address,
  symbol: program.symbolAt(address),
});

export const holds = (start: bigint, size: number, address: bigint): boolean =>
  address >= start && address < start + BigInt(size);

/** Where the loader put what is linked at this address. 32-bit code has only the low half of a 64-bit one. */
export function physicalOf({ loads }: LinkedProgram, virtual: bigint): bigint | undefined {
  for (const load of loads)
    for (const start of [load.virtual, BigInt.asUintN(32, load.virtual)])
      if (holds(start, load.size, virtual)) return virtual - start + load.physical;
  return undefined;
}

export function virtualOf({ loads }: LinkedProgram, physical: bigint): bigint | undefined {
  const load = loads.find((each) => holds(each.physical, each.size, physical));
  return load && physical - load.physical + load.virtual;
}

export function relation(program: LinkedProgram, used: bigint, meant: bigint): WrongAddress['how'] {
  if ([16, 24, 32].some((bits) => BigInt.asUintN(bits, meant) === used)) return 'cut';
  if ((((meant >> 16n) & 0xffffn) | ((meant & 0xffffn) << 16n)) === used) return 'halves';
  if (physicalOf(program, meant) === used) return 'physical';
  if (physicalOf(program, used) === meant) return 'virtual';
  const starts = [...ORIGINS, ...program.loads.map(({ virtual }) => virtual)];
  // Two places in one program may lie a round distance apart by chance.
  const areBothLinked = [used, meant].every((each) => physicalOf(program, each) !== undefined);
  return starts.includes(meant - used) && !areBothLinked ? 'offset' : 'other';
}
