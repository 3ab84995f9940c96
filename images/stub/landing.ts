// Where, inside the user's code segment, the stub's last far jump lands.

import { bitsOf, byteLimit, type Segment } from '../../x86/descriptor.ts';
import { type AddressSpace, PAGE } from './address-space.ts';
import type { Parts } from './parts.ts';
import type { Plan } from './plan.ts';

export interface Extent {
  readonly base: bigint;
  readonly size: number;
}

export interface Landing {
  readonly offset: number;
  readonly haltAt: bigint;
  readonly plan: Plan;
}

export const overlap = (a: Extent, b: Extent): boolean =>
  a.base < b.base + BigInt(b.size) && b.base < a.base + BigInt(a.size);

/** Nothing if the segment lies wholly on what is `taken`. `code` is absent where its base and limit do not count. */
export function placeLanding(
  { label }: Parts,
  origin: number,
  code: Segment | undefined,
  space: AddressSpace,
  taken: readonly Extent[],
): Landing | undefined {
  const [start, halt, end] = [label('landing'), label('landing_halt'), label('landing_end')];
  if (!code) return { offset: origin + start, haltAt: BigInt(origin + halt), plan: {} };
  const reach = Math.min(byteLimit(code), bitsOf(code) === 16 ? 0xffff : 0xffff_ffff) + 1;
  const linear = (offset: number): bigint => BigInt.asUintN(32, code.base + BigInt(offset));
  const inPlace = Number(BigInt.asUintN(32, BigInt(origin + start) - code.base));
  if (inPlace + end - start <= reach) return { offset: inPlace, haltAt: BigInt(origin + halt), plan: {} };

  const place = (from: number): Landing | undefined => {
    const size = end - from;
    // Any gap starts at the segment's base or right after something that is taken.
    const gaps = [
      0,
      ...taken.map(({ base, size: length }) => Number(BigInt.asUintN(32, base + BigInt(length) - code.base))),
    ];
    const offset = gaps.find(
      (gap) =>
        (gap === 0 || gap + size <= reach) && !taken.some((extent) => overlap(extent, { base: linear(gap), size })),
    );
    if (offset === undefined) return undefined;
    space.provide(linear(offset), size, 'a copy of the landing');
    const first = Math.min(size, PAGE - Number(linear(offset) & 0xfffn));
    const pointer = (at: number): number[] => {
      const physical = space.physical(linear(at)) ?? 0;
      return [physical & 15, physical >> 4];
    };
    const plan = {
      copy_from: [from],
      copy_to: pointer(offset),
      copy_count: [first],
      copy_rest_to: pointer(offset + first),
      copy_rest_count: [size - first],
    };
    return { offset, haltAt: linear(offset + halt - from), plan: { ...plan, loads_first: [Number(from !== start)] } };
  };
  // In long mode the loads need 64-bit code, so they cannot come first.
  if (space.mode === 'long') return place(start);
  return (end - start <= reach ? place(start) : undefined) ?? place(label('landing_signal'));
}
