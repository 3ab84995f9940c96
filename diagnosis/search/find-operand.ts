// When there is no table where the GDTR or the IDTR points, looks for the one that was meant.

import type { CpuCapture } from '../../capture/cpu-state.ts';
import { type LinkedProgram, ORIGINS, physicalOf, virtualOf } from '../../capture/linked-addresses.ts';
import { isGdt, isIdt, isTextbook, looksMeant } from '../../tables/descriptor-heuristics.ts';
import { mislaidReadings } from '../../tables/mislaid-operands.ts';
import type { MisplacedTable } from '../../tables/table.ts';
import type { Mode } from '../../x86/descriptor.ts';
import { addressBytes, decodeGdtr, encodeGdtr, sameRegister, type TableRegister } from '../../x86/gdtr.ts';
import { range, readNumber, toBytes, toQuads } from '../../x86/numbers.ts';
import { type LinearMemory, pageOf } from '../../x86/paging.ts';
import { CR0 } from '../../x86/register-bits.ts';
import { linearAt, linearIp, type Registers } from '../../x86/registers.ts';

type Guess = Omit<MisplacedTable, 'loaded'>;

/** A CPU and its memory. `operand` is known just after the load. */
interface Moment {
  readonly operand?: bigint;
  readonly registers: Registers;
  readonly memory: LinearMemory;
}

const STACK_SLOTS = 8;
const BOOT_ADDRESS = 0x7c00n;
const MOST_NAMED = 32;

/** What the operand held at the load says most. The last state shows a base that only a later mapping made wrong. */
export async function findGdt(
  { registers, table = [] }: CpuCapture,
  memory: LinearMemory,
  program: LinkedProgram,
  load?: Moment,
): Promise<MisplacedTable | undefined> {
  if (table.slice(1, 64).some(looksMeant)) return undefined;
  const isCurrent = load && sameRegister(load.registers.gdtr, registers.gdtr);
  const atLoad = isCurrent ? await new OperandSearch('lgdt', load, program).find() : undefined;
  if (atLoad && !isVague(atLoad)) return atLoad;
  const atEnd = await new OperandSearch('lgdt', { registers, memory }, program).find();
  const isOfSegment = atEnd?.cause === 'wrong-segment' || atEnd?.cause === 'missing-org';
  return isOfSegment ? atEnd : (atLoad ?? atEnd);
}

export async function findIdt(
  { registers: { idtr }, idt = [] }: CpuCapture,
  program: LinkedProgram,
  load?: Moment,
): Promise<MisplacedTable | undefined> {
  // An empty IDT makes a reset, and the others are the vector table of real mode.
  const isDeliberate = idtr.base === 0n && [0, 0x3ff, 0x400, 0xffff].includes(idtr.limit);
  if (isDeliberate || isIdt(toBytes(idt)) || !load || !sameRegister(load.registers.idtr, idtr)) return undefined;
  return new OperandSearch('lidt', load, program).find();
}

/** Such a guess says only that a sound operand was somewhere near. */
const isVague = ({ cause }: Guess): boolean => cause === 'slot';
const isSound = ({ limit }: TableRegister): boolean => limit >= 15 && limit <= 0x1000 && (limit + 1) % 8 < 2;

class OperandSearch {
  private readonly loaded: TableRegister;
  private readonly mode: Mode;
  private readonly word: number;
  /** The labels whose names speak of this table. */
  private readonly named: readonly bigint[];

  constructor(
    private readonly kind: 'lgdt' | 'lidt',
    private readonly moment: Moment,
    private readonly program: LinkedProgram,
  ) {
    const { gdtr, idtr, mode } = moment.registers;
    this.loaded = kind === 'lgdt' ? gdtr : idtr;
    this.mode = mode === 'long' ? 'long' : 'protected';
    this.word = addressBytes(this.mode);
    const name = kind === 'lgdt' ? /gdt/i : /idt/i;
    this.named = program.labels
      .filter((label) => name.test(label.name))
      .slice(0, MOST_NAMED)
      .map(({ address }) => address);
  }

  async find(): Promise<MisplacedTable | undefined> {
    const { loaded, program } = this;
    if (await this.isAsMeant()) return undefined;
    for await (const guess of this.guesses())
      if (guess.actual !== loaded.base && (await this.fits(guess)))
        return { ...guess, loaded: loaded.base, symbol: program.symbolAt(guess.actual) };
    return undefined;
  }

  /** A short limit hides a table that is there, and a table may be filled after it is loaded. */
  private async isAsMeant(): Promise<boolean> {
    const { loaded, moment } = this;
    const there = await moment.memory.read(loaded.base, Math.min(loaded.limit + 1, 0x1000));
    const isBlankLabel =
      this.program.labels.some(({ address }) => address === loaded.base) && there.length > 0 && !there.some(Boolean);
    if (moment.operand !== undefined && isSound(loaded) && isBlankLabel) return true;
    return this.kind === 'lgdt'
      ? toQuads(there).slice(1, 64).some(looksMeant) || isGdt(await this.read(loaded.base, 128))
      : isIdt(there);
  }

  private async fits({ actual, limit, cause }: Guess): Promise<boolean> {
    if (this.kind === 'lgdt') return isGdt(await this.read(actual, 128));
    // An IDT is often empty when it is loaded, and then a sound operand that names a label is enough.
    const mayBeEmpty =
      (!isSound(this.loaded) || cause === 'pointer') && limit !== undefined && this.named.includes(actual);
    return mayBeEmpty || isIdt(await this.read(actual, Math.min((limit ?? 0xfff) + 1, 0x1000)));
  }

  /** Likeliest first. */
  private async *guesses(): AsyncGenerator<Guess> {
    const { operand, registers, memory } = this.moment;
    if (operand === undefined) {
      yield* await this.fromBase();
      yield* await this.fromRealModeCode();
      yield* await scannedOperands(registers, memory, this.program);
      return;
    }
    const bytes = await this.read(operand, 16);
    const mislaid = mislaidReadings(bytes).map(({ base, ...rest }) => ({ ...rest, actual: base }));
    const { cs, ds } = registers.segments;
    yield* await this.through('pointer', readNumber(bytes, 0, this.word));
    if (registers.mode === 'real') yield* await this.through('wrong-segment', operand - cs.base + ds.base);
    if (isSound(this.loaded)) yield* [...mislaid, ...(await this.fromBase())];
    else
      yield* [
        ...mislaid.filter(({ limit }) => isSound({ base: 0n, limit })),
        { cause: 'indirect', actual: this.kind === 'lgdt' || isIdt(bytes) ? operand : 0n } as const,
      ];
    if (registers.mode === 'real') yield* await this.fromOrigins(operand - ds.base);
    const around = await this.read(operand - 8n, 32);
    for (const at of range(13))
      yield { cause: 'astray', offset: 2 * at - 8, actual: readNumber(around, 2 * at, this.word) };
    if (!isSound(this.loaded)) yield* await this.atHand();
  }

  /** What the base itself suggests. */
  private async fromBase(): Promise<Guess[]> {
    const { program, loaded } = this;
    const { registers, memory } = this.moment;
    const { base } = loaded;
    const ip = linearIp(registers);
    const there = await memory.read(base, 10);
    const limit = isSound(loaded) ? loaded.limit : undefined;
    const as = (cause: Guess['cause'], applies: boolean, addresses: readonly (bigint | undefined)[]): Guess[] =>
      addresses.flatMap((actual) => (applies && actual ? { cause, actual, limit } : []));
    const withBitsFrom = (bit: bigint): bigint[] => range(15).map((high) => base | (BigInt(high + 1) << bit));
    const isOffset = base < 0x1_0000n;
    const isCutFrom = (address: bigint): boolean => [16, 24, 32].some((bits) => BigInt.asUintN(bits, address) === base);
    return [
      ...as('physical', true, [physicalOf(program, base), virtualOf(program, base)]),
      ...as('truncated', true, this.named.filter(isCutFrom)),
      ...as('missing-org', isOffset, [base + BOOT_ADDRESS]),
      ...as(
        'offset',
        isOffset,
        [registers.segments.ds.base, ...ORIGINS].map((origin) => base + origin),
      ),
      ...as(
        'indirect',
        true,
        [2, 0].flatMap((at) => [readNumber(there, at, 4), readNumber(there, at, 8)]),
      ),
      ...as('physical', !(registers.cr0 & CR0.PG), [base & 0x3fff_ffffn, base & 0x0fff_ffffn]),
      ...as('word', !isOffset && ip < 0x1_0000n, [base & 0xffffn]),
      ...as('truncated', base >> 24n === 0n, withBitsFrom(24n)),
      ...as('truncated', base >> 32n === 0n, [
        base | (ip & ~0xffff_ffffn),
        base | 0xffff_ffff_0000_0000n,
        ...withBitsFrom(32n),
      ]),
    ];
  }

  /** Real-mode code that is assembled for address 0, or that has the wrong DS, has the operand at this offset further up. */
  private async fromOrigins(offset: bigint): Promise<Guess[]> {
    const { registers } = this.moment;
    const guesses: Guess[] = [];
    for (const origin of [registers.segments.cs.base, linearIp(registers) & ~0x1ffn, ...ORIGINS])
      for (const guess of await this.through('wrong-segment', offset + origin, Number(origin)))
        guesses.push(guess, { ...guess, cause: 'missing-org', actual: guess.actual + origin });
    return guesses;
  }

  /** The far jump after a real-mode LGDT still runs on the old CS, so that instruction is just before it. */
  private async fromRealModeCode(): Promise<Guess[]> {
    const { registers, memory } = this.moment;
    const { cs, ds } = registers.segments;
    const start = linearIp(registers) > 0x100n ? linearIp(registers) - 0x100n : 0n;
    const code = Buffer.from(await memory.read(start, 0x100));
    const at = cs.limit > 0xffff ? -1 : code.lastIndexOf(Buffer.of(0x0f, 0x01, 0x16));
    if (at < 0) return [];
    const offset = readNumber(code, at + 3, 2);
    return [...(await this.fromOrigins(offset)), { cause: 'indirect', actual: ds.base + offset }];
  }

  /** Sound operands that a register or the stack leads to. */
  private async atHand(): Promise<Guess[]> {
    const { word } = this;
    const { registers } = this.moment;
    const stack = await this.read(linearAt(registers, 'ss', registers.general.rsp ?? 0n), STACK_SLOTS * word);
    const pointers = [
      ...range(STACK_SLOTS).map((slot) => readNumber(stack, slot * word, word)),
      ...Object.values(registers.general),
    ];
    return (await Promise.all(pointers.map((pointer) => this.through('slot', pointer)))).flat();
  }

  /** The table that an operand at this address would load. */
  private async through(cause: Guess['cause'], pointer: bigint, offset?: number): Promise<Guess[]> {
    const register = decodeGdtr(await this.read(pointer, 10), this.mode);
    return isSound(register) ? [{ cause, actual: register.base, limit: register.limit, offset }] : [];
  }

  private async read(address: bigint, length: number): Promise<Uint8Array> {
    const { memory } = this.moment;
    return address > 0n && address === memory.wrap(address) ? memory.read(address, length) : new Uint8Array();
  }
}

const MOST_PAGES = 512;

/** Where the load was not seen: finds the operand by the bytes that the CPU took from it, in the kernel's image, on its stack or near its code. */
async function scannedOperands(registers: Registers, memory: LinearMemory, { loads }: LinkedProgram): Promise<Guess[]> {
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
      else if (bytes[at + 13] && at % 4 === 0 && isGdt(bytes.subarray(at, at + 32))) {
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
