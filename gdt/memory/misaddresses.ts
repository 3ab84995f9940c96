// A TSS or a handler that is not where its descriptor says.

import type { Clues, Misaddress } from '../clues.ts';
import { type CpuCapture, type Fault, linearIp, tableMode } from '../moment.ts';
import { range, readNumber } from '../numbers.ts';
import { gatesOf } from '../rules/idt.ts';
import { isNull } from '../selector.ts';
import type { LinearMemory } from './paging.ts';
import { ORIGINS, type Program, physicalOf, placeIn, relation, virtualOf } from './program.ts';

const MOST_NAMED = 32;

/** Only if the loaded TSS has no stack, and a related address or a symbol holds one that has. */
export async function findTss(
  { registers, table = [] }: CpuCapture,
  memory: LinearMemory,
  program: Program,
): Promise<Misaddress | undefined> {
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

/** The gate that the CPU has come through, if it leads out of the kernel's code. `vectors` are the latest that were delivered. */
export async function findHandler(
  fault: Fault,
  live: CpuCapture,
  vectors: readonly number[],
  memory: LinearMemory,
  program: Program,
): Promise<Clues['handler']> {
  const ip = linearIp(fault.registers);
  const gates = gatesOf({ live, mode: tableMode(live.registers) }).filter(({ gate }) => gate.kind !== 'task-gate');
  const isFetch = fault.end === 'no-code' || fault.chain[0]?.cr2 === ip;
  const suspects = [
    ...vectors.flatMap((vector) => gates.filter((each) => each.vector === vector)),
    ...(vectors.length === 0 ? gates.filter(({ gate }) => isFetch && gate.offset === ip) : []),
  ];
  for (const { vector, gate } of suspects) {
    const { offset } = gate;
    const code = await memory.read(memory.wrap(offset), 8);
    const isCode = code.some(Boolean) && !(fault.end === 'no-code' && offset === ip);
    const isOutside =
      program.loads.length > 0 &&
      !program.loads.some(({ virtual, size }) => offset >= virtual && offset < virtual + BigInt(size));
    if (isCode && (!isOutside || physicalOf(program, offset) !== undefined || virtualOf(program, offset) !== undefined))
      continue;
    const label = program.labels.find(
      ({ address }) => address !== offset && relation(program, offset, address) !== 'other',
    );
    if (label)
      return {
        vector,
        misaddress: {
          how: relation(program, offset, label.address),
          used: offset,
          meant: placeIn(program, label.address),
        },
      };
    if (!isCode && isFetch && offset === ip) return { vector };
  }
  return undefined;
}
