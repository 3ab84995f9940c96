// When there is no table where the GDTR points, looks for the one that was meant.

import type { CpuCapture } from '../../capture/cpu-state.ts';
import { isTextbook, looksMeant } from '../../tables/descriptor-heuristics.ts';
import { mislaidReadings } from '../../tables/mislaid-operands.ts';
import type { MisplacedTable } from '../../tables/table.ts';
import { decode, isCode } from '../../x86/descriptor.ts';
import { encodeGdtr } from '../../x86/gdtr.ts';
import { range, readNumber, toQuads } from '../../x86/numbers.ts';
import type { LinearMemory } from '../../x86/paging.ts';
import { pageOf } from '../../x86/paging.ts';
import { CR0 } from '../../x86/register-bits.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import { type LinkedProgram, virtualOf } from './linked-addresses.ts';

type Guess = Omit<MisplacedTable, 'loaded'>;

const BOOT_ADDRESS = 0x7c00n;
const MOST_PAGES = 512;

export async function findGdt(
  { registers, table = [] }: CpuCapture,
  memory: LinearMemory,
  program: LinkedProgram,
): Promise<MisplacedTable | undefined> {
  if (table.slice(1, 64).some(looksMeant)) return undefined;
  const { gdtr } = registers;
  // A short limit hides a table that is there.
  if (await holdsTable(memory, gdtr.base)) return undefined;
  for (const guesses of [fromBase, fromCode, fromOperand]) {
    for (const guess of await guesses(registers, memory, program)) {
      if (await holdsTable(memory, guess.actual))
        return { ...guess, loaded: gdtr.base, symbol: program.symbolAt(guess.actual) };
    }
  }
  return undefined;
}

export const isTable = (bytes: Uint8Array): boolean =>
  readNumber(bytes, 0, 8) === 0n &&
  toQuads(bytes).slice(1, 4).some(isTextbook) &&
  toQuads(bytes).some((quad) => isTextbook(quad) && isCode(decode(quad)));
const holdsTable = async (memory: LinearMemory, address: bigint): Promise<boolean> =>
  address >= 0n && address === memory.wrap(address) && isTable(await memory.read(address, 128));

/** What the base itself suggests. */
async function fromBase(registers: Registers, memory: LinearMemory, program: LinkedProgram): Promise<Guess[]> {
  const { base } = registers.gdtr;
  const ip = linearIp(registers);
  const there = await memory.read(base, 10);
  const guesses = (cause: Guess['cause'], addresses: readonly bigint[]): Guess[] =>
    addresses.map((actual) => ({ cause, actual }));
  const paged = (registers.cr0 & CR0.PG) !== 0n;
  return [
    ...guesses('missing-org', base < 0x1_0000n && ip < 0x10_0000n ? [base + BOOT_ADDRESS] : []),
    ...guesses(
      'indirect',
      [readNumber(there, 2, 4), readNumber(there, 2, 8), readNumber(there, 0, 4), readNumber(there, 0, 8)].filter(
        Boolean,
      ),
    ),
    ...guesses('physical', paged ? [virtualOf(program, base) ?? -1n] : [base & 0x3fff_ffffn, base & 0x0fff_ffffn]),
    ...guesses('word', base >> 16n && ip < 0x1_0000n ? [base & 0xffffn] : []),
    ...guesses('truncated', base >> 24n ? [] : range(15).map((high) => base | (BigInt(high + 1) << 24n))),
    ...guesses(
      'truncated',
      base >> 32n || base >> 24n === 0n
        ? []
        : [
            base | (ip & ~0xffff_ffffn),
            base | 0xffff_ffff_0000_0000n,
            ...range(15).map((high) => base | (BigInt(high + 1) << 32n)),
          ],
    ),
    ...guesses(
      'truncated',
      base >> 24n || there.length === 0 ? [] : range(15).map((high) => base | (BigInt(high + 1) << 32n)),
    ),
  ];
}

/** A real-mode LGDT that read its operand through the wrong segment. The far jump after it still runs on the old CS. */
async function fromCode(registers: Registers, memory: LinearMemory): Promise<Guess[]> {
  const { cs, ds } = registers.segments;
  if (cs.limit > 0xffff) return [];
  const start = linearIp(registers) > 0x100n ? linearIp(registers) - 0x100n : 0n;
  const code = Buffer.from(await memory.read(start, 0x100));
  const at = code.lastIndexOf(Buffer.of(0x0f, 0x01, 0x16));
  if (at < 0) return [];
  const offset = readNumber(code, at + 3, 2);
  const baseAt = async (address: bigint): Promise<bigint> => readNumber(await memory.read(address + 2n, 4), 0, 4);
  return [
    ...(cs.base === ds.base ? [] : [{ cause: 'wrong-segment' as const, actual: await baseAt(cs.base + offset) }]),
    { cause: 'missing-org', actual: (await baseAt(BOOT_ADDRESS + offset)) + BOOT_ADDRESS },
    { cause: 'indirect', actual: ds.base + offset },
  ];
}

/** Finds the operand by the bytes that the CPU took from it, in the kernel's image, on its stack or near its code. */
async function fromOperand(registers: Registers, memory: LinearMemory, { loads }: LinkedProgram): Promise<Guess[]> {
  const { gdtr, general, segments, mode } = registers;
  const around = (address: bigint, pages: number): bigint[] =>
    range(2 * pages).map((page) => pageOf(address) + BigInt((page - pages) * 0x1000));
  const image = loads.flatMap(({ virtual, size }) =>
    range(Math.min((size >> 12) + 2, MOST_PAGES)).map((page) => pageOf(virtual) + BigInt(page << 12)),
  );
  const stack = (general.rsp ?? 0n) + (mode === 'long' ? 0n : segments.ss.base);
  const pages = [...new Set([...around(stack, 2), ...around(linearIp(registers), loads.length > 0 ? 2 : 32), ...image])]
    .filter((page) => page >= 0n)
    .slice(0, MOST_PAGES);
  const taken = encodeGdtr(gdtr, 'long').subarray(0, 5);
  const blank = !taken.some(Boolean);
  const guesses: Guess[] = [];
  const tables: { actual: bigint; weight: number }[] = [];
  for (const page of pages) {
    const bytes = Buffer.from(await memory.read(memory.wrap(page), 0x1000 + 64));
    for (
      let at = bytes.indexOf(taken);
      at >= 0 && at < 0x1000 && guesses.length < 256;
      at = bytes.indexOf(taken, at + 1)
    ) {
      // A GDTR of zeros is the null descriptor of a table that was taken for the operand.
      if (!blank)
        guesses.push(
          ...mislaidReadings(bytes.subarray(at, at + 16)).map(({ cause, offset, base }) => ({
            cause,
            offset,
            actual: base,
          })),
        );
      else if (bytes[at + 13] && at % 4 === 0 && isTable(bytes.subarray(at, at + 32))) {
        const actual = page + BigInt(at);
        // Of several, a register may still point at the right one. Failing that, the fuller is the kernel's and the other a boot table.
        const weight = Object.values(general).includes(actual)
          ? 99
          : toQuads(bytes.subarray(at, at + 64)).filter(isTextbook).length;
        tables.push({ actual, weight });
      }
    }
  }
  return [
    ...guesses,
    ...tables.sort((a, b) => b.weight - a.weight).map(({ actual }) => ({ cause: 'indirect' as const, actual })),
  ];
}
