// A TSS that is not where its descriptor says.

import type { WrongAddress } from '../../capture/clues.ts';
import type { CpuCapture } from '../../capture/cpu-state.ts';
import {
  type LinkedProgram,
  ORIGINS,
  physicalOf,
  placeIn,
  relation,
  virtualOf,
} from '../../capture/linked-addresses.ts';
import { range, readNumber } from '../../x86/numbers.ts';
import type { LinearMemory } from '../../x86/paging.ts';
import { tableMode } from '../../x86/registers.ts';
import { isNull } from '../../x86/selector.ts';

const MOST_NAMED = 32;

/** Only if the loaded TSS has no stack, and a related address or a symbol holds one that has. */
export async function findTss(
  { registers, table = [] }: CpuCapture,
  memory: LinearMemory,
  program: LinkedProgram,
): Promise<WrongAddress | undefined> {
  const { selector, base } = registers.segments.tr;
  const isLong = tableMode(registers) === 'long';
  const hasStack = async (address: bigint): Promise<boolean> => {
    const bytes = await memory.read(memory.wrap(address), 0x68);
    const ss = Number(readNumber(bytes, 8, 4));
    const tops = isLong ? [readNumber(bytes, 4, 8), readNumber(bytes, 0x24, 8)] : [readNumber(bytes, 4, 4)];
    const top = tops.find(Boolean);
    if (!top || top % 4n || readNumber(bytes, 0, 4) > 0xffffn || (await memory.access(top - 4n)) !== 'write')
      return false;
    return isLong || (ss > 0 && ss % 8 === 0 && ss >> 3 < table.length);
  };
  if (isNull(selector) || (await hasStack(base))) return undefined;
  const named = program.labels.filter(({ name }) => /tss|task.?state/i.test(name)).slice(0, MOST_NAMED);
  // Another CPU's TSS, or one that is yet to be filled, has a name too.
  if (
    named.some(({ address, size }) => base >= address && base <= address + BigInt(size)) &&
    (await memory.access(base)) !== 'none'
  )
    return undefined;
  const related = [
    virtualOf(program, base),
    physicalOf(program, base),
    ...(base >> 16n
      ? []
      : [...ORIGINS.map((origin) => base + origin), ...range(32).map((high) => base | (BigInt(high + 1) << 16n))]),
    ...(base >> 24n ? [] : [0xc000_0000n, 0x8000_0000n, 0xffff_ffff_8000_0000n].map((high) => base | high)),
  ];
  for (const address of [...named.map((label) => label.address), ...related])
    if (address !== undefined && address !== base && (await hasStack(address)))
      return { how: relation(program, base, address), used: base, meant: placeIn(program, address) };
  const pointer = readNumber(await memory.read(base, 8), 0, isLong ? 8 : 4);
  return pointer && named.some(({ address }) => address === pointer)
    ? { how: 'pointer', used: base, meant: placeIn(program, pointer) }
    : undefined;
}
