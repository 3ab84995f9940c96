// Right after an LGDT or LIDT whose operand leads to no table: what the program had at hand that does.

import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import { mislaidReadings } from '../../tables/mislaid-operands.ts';
import type { MisplacedTable } from '../../tables/table.ts';
import { decode, isGate } from '../../x86/descriptor.ts';
import { addressBytes, decodeGdtr, type TableRegister } from '../../x86/gdtr.ts';
import { range, readNumber, toQuads } from '../../x86/numbers.ts';
import type { LinearMemory } from '../../x86/paging.ts';
import { linearAt, linearIp, type Registers } from '../../x86/registers.ts';
import { isTable } from './find-gdt.ts';
import { type LinkedProgram, ORIGINS, physicalOf, virtualOf } from './linked-addresses.ts';

type Guess = Omit<MisplacedTable, 'loaded'>;

const STACK_SLOTS = 8;

/** Whether one of the first `most` gates is plainly one. */
export function isIdt(bytes: Uint8Array): boolean {
  return toQuads(bytes).some((quad) => {
    const gate = decode(quad);
    return (
      isGate(gate) &&
      gate.p === 1 &&
      gate.type >= 0xe &&
      gate.count < 8 &&
      gate.target > 0 &&
      gate.target < 0x100 &&
      gate.target % 8 === 0
    );
  });
}

export async function searchOperand(
  kind: 'lgdt' | 'lidt',
  operand: bigint,
  registers: Registers,
  memory: LinearMemory,
  program: LinkedProgram,
): Promise<MisplacedTable | undefined> {
  const loaded = kind === 'lgdt' ? registers.gdtr : registers.idtr;
  const mode = registers.mode === 'long' ? 'long' : 'protected';
  const word = addressBytes(mode);
  const read = async (address: bigint, length: number): Promise<Uint8Array> =>
    address > 0n && address === memory.wrap(address) ? memory.read(address, length) : new Uint8Array();
  const holds = async (base: bigint, limit = 0xfff): Promise<boolean> =>
    kind === 'lgdt' ? isTable(await read(base, 128)) : isIdt(await read(base, Math.min(limit + 1, 0x1000)));
  const there = await memory.read(loaded.base, Math.min(loaded.limit + 1, 0x1000));
  if (kind === 'lgdt' ? toQuads(there).slice(1, 64).some(looksMeant) || (await holds(loaded.base)) : isIdt(there))
    return undefined;
  // An empty IDT makes a reset, and a table may be filled after it is loaded.
  const isSound = ({ limit }: TableRegister): boolean => limit >= 15 && limit <= 0x1000 && (limit + 1) % 8 < 2;
  const isOwnLabel =
    program.labels.some(({ address }) => address === loaded.base) && there.length > 0 && !there.some(Boolean);
  if (kind === 'lidt' && loaded.base === 0n && [0, 0x3ff, 0x400, 0xffff].includes(loaded.limit)) return undefined;
  if (isSound(loaded) && isOwnLabel) return undefined;

  const bytes = await read(operand, 16);
  const through = async (cause: Guess['cause'], pointer: bigint, offset?: number): Promise<Guess[]> => {
    const register = decodeGdtr(await read(pointer, 10), mode);
    return isSound(register) ? [{ cause, actual: register.base, limit: register.limit, offset }] : [];
  };
  const moved = (cause: Guess['cause'], bases: readonly (bigint | undefined)[]): Guess[] =>
    bases.flatMap((actual) => (actual === undefined ? [] : { cause, actual, limit: loaded.limit }));
  const stack = await read(linearAt(registers, 'ss', registers.general.rsp ?? 0n), STACK_SLOTS * word);
  const atHand = [
    ...range(STACK_SLOTS).map((slot) => readNumber(stack, slot * word, word)),
    ...Object.values(registers.general),
  ];
  const named = program.labels.filter(({ name }) => (kind === 'lgdt' ? /gdt/i : /idt/i).test(name)).slice(0, 32);
  const pointed = await through('pointer', readNumber(bytes, 0, word));
  const guesses: Guess[] = isSound(loaded)
    ? [
        ...mislaidReadings(bytes).map(({ base, ...rest }) => ({ ...rest, actual: base })),
        ...moved('physical', [physicalOf(program, loaded.base), virtualOf(program, loaded.base)]),
        ...moved(
          'truncated',
          named
            .map(({ address }) => address)
            .filter((address) => [16, 24, 32].some((bits) => BigInt.asUintN(bits, address) === loaded.base)),
        ),
        ...moved('missing-org', loaded.base < 0x1_0000n ? [loaded.base + 0x7c00n] : []),
        ...moved(
          'offset',
          [registers.segments.ds.base, ...ORIGINS].map((origin) =>
            loaded.base < 0x1_0000n ? loaded.base + origin : undefined,
          ),
        ),
        ...moved('indirect', [readNumber(there, 0, word), readNumber(there, 2, word)]),
      ]
    : [
        ...mislaidReadings(bytes)
          .filter(isSound)
          .map(({ base, ...rest }) => ({ ...rest, actual: base })),
        { cause: 'indirect', actual: kind === 'lgdt' || isIdt(bytes) ? operand : 0n },
        ...(await Promise.all(atHand.map((pointer) => through('slot', pointer)))).flat(),
        ...(await Promise.all(named.map(({ address }) => through('elsewhere', address)))).flat(),
      ];
  // Real-mode code that is assembled for address 0, or that has the wrong DS, has its operand further up.
  const { cs, ds } = registers.segments;
  const owners = registers.mode === 'real' ? [cs.base, linearIp(registers) & ~0x1ffn, ...ORIGINS] : [];
  for (const origin of owners)
    for (const guess of await through('wrong-segment', operand - ds.base + origin, Number(origin)))
      guesses.push(guess, { ...guess, cause: 'missing-org', actual: guess.actual + origin });
  if (registers.mode === 'real') guesses.unshift(...(await through('wrong-segment', operand - cs.base + ds.base)));
  const around = await read(operand - 8n, 32);
  for (const at of range(13))
    guesses.push({ cause: 'astray', offset: 2 * at - 8, actual: readNumber(around, 2 * at, word) });
  const isVague = ({ cause }: Guess): number => Number(cause === 'slot' || cause === 'elsewhere');
  for (const guess of [...pointed, ...guesses].sort((a, b) => isVague(a) - isVague(b))) {
    // An IDT is often empty when it is loaded, and then a sound operand that names a label is enough.
    const isEmptyIdt =
      kind === 'lidt' &&
      (!isSound(loaded) || guess.cause === 'pointer') &&
      guess.limit !== undefined &&
      named.some(({ address }) => address === guess.actual);
    if (guess.actual !== loaded.base && (isEmptyIdt || (await holds(guess.actual, guess.limit))))
      return { ...guess, loaded: loaded.base, symbol: program.symbolAt(guess.actual) };
  }
  return undefined;
}
