// Reads what a crash's cause may show in: the page tables, the code around it, the disk image.

import type { Clues, InterruptEntry, LastRuns } from '../../capture/clues.ts';
import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { eventsOf, type HistoryEvent } from '../../capture/history/events.ts';
import { physicalOf, placeIn, virtualOf } from '../../capture/linked-addresses.ts';
import { inLowRom } from '../../capture/table-owner.ts';
import { blamedSelector } from '../../diagnosis/crash-suspects.ts';
import { findChangedCode } from '../../diagnosis/search/find-changed-code.ts';
import { findHandler } from '../../diagnosis/search/find-handler.ts';
import { findPagingMistake } from '../../diagnosis/search/find-paging-mistake.ts';
import { findLoading } from '../../diagnosis/search/find-unread-sectors.ts';
import { fileSource } from '../../host/byte-source.ts';
import type { Kernel } from '../../inputs/kernel.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import { hasNoIdt } from '../../x86/idt.ts';
import { isInTaskSwitch } from '../../x86/model/task-switch.ts';
import { range, readNumber } from '../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory } from '../../x86/paging.ts';
import { CR0 } from '../../x86/register-bits.ts';
import { codeBits, linearAt, linearIp, movedTo, type Registers } from '../../x86/registers.ts';
import { isLocal } from '../../x86/selector.ts';
import { hasErrorCode, PF, vectors } from '../../x86/vectors.ts';
import type { Delivery } from '../engines/trace-events.ts';

export interface Evidence {
  readonly memory: PhysicalMemory;
  readonly symbolMap: SymbolMap;
  /** The last state of each CPU. */
  readonly cpus: readonly CpuCapture[];
  /** The faulting CPU as it is now, after its handler. */
  readonly now?: Registers;
  readonly kernel?: Kernel;
  readonly atEntry?: Registers;
  readonly history?: readonly HistoryEvent[];
  readonly lastRuns?: LastRuns;
  readonly earlier?: readonly Delivery[];
}

const [CODE_BYTES, MOST_IMAGE, MOST_SWITCHES] = [128, 4 << 20, 6];
const STACK_SLOTS = 4;
/** From here to 4 GiB, no PC that the emulators make has RAM. */
const PCI_HOLE = 0xe000_0000n;
const reader = () => import('../../x86/code-width.ts');

export async function withClues(fault: Fault, evidence: Evidence): Promise<Fault> {
  const { memory, symbolMap, cpus, earlier = [] } = evidence;
  const { registers, cpu } = fault;
  const live = cpus.find(({ index }) => index === cpu);
  const linear = new LinearMemory(memory, registers);
  const own = { ...evidence, history: evidence.history?.filter((event) => event.cpu === cpu) };
  const interrupts = earlier.flatMap((delivery) => interruptEntryOf(delivery) ?? []);
  const ip = linearIp(registers);
  const physical = physicalOf(symbolMap, ip);
  const clues: Clues = {
    lastRuns: Object.fromEntries(
      Object.entries(evidence.lastRuns ?? {}).map(([name, last]) => [
        name,
        { ...last, ...placeIn(symbolMap, last.address) },
      ]),
    ),
    interrupts,
    arrival: fault.clues?.arrival,
    ...(await stackClues(registers, linear)),
    ...(await pagingClues(fault, own)),
    unpaged: !(registers.cr0 & CR0.PG) && physical !== undefined && physical < ip ? physical : undefined,
    width: isInTaskSwitch(registers) ? undefined : await widthOf(fault, own),
    origin: await originOf(own),
    // A GDTR that misses a table which is in memory says nothing of the disk.
    loading: live?.misdirection ? undefined : await loadingOf(fault, own),
    base: await baseOf(fault, own),
    beyondLimit: await entryBeyondLimit(fault, linear),
    foreignCode:
      registers.cpl === 0 ? await findChangedCode(registers, memory, symbolMap, symbolMap.codeAt) : undefined,
    handler:
      live &&
      (await findHandler(
        fault,
        live,
        interrupts.slice(-2).map(({ vector }) => vector),
        linear,
        symbolMap,
      )),
  };
  return { ...fault, clues };
}

function interruptEntryOf({ vector, isException, fault }: Delivery): InterruptEntry | undefined {
  const { registers, chain = [] } = fault() ?? {};
  const raised = chain.at(-1)?.vector ?? vector;
  return (
    registers && {
      vector: raised,
      hasErrorCode: isException && hasErrorCode(raised),
      cpl: registers.cpl,
      ip: registers.ip,
      cs: registers.segments.cs.selector,
      sp: registers.general.rsp ?? 0n,
    }
  );
}

async function stackClues(registers: Registers, memory: LinearMemory): Promise<Clues> {
  const size = codeBits(registers) / 8;
  const top = linearAt(registers, 'ss', BigInt.asUintN(8 * size, registers.general.rsp ?? 0n));
  const bytes = await memory.read(top, STACK_SLOTS * size);
  const { physical = 0n } = (await memory.translate(memory.wrap(top - BigInt(size)))) ?? {};
  const isOutside = inLowRom(physical) || (physical >= PCI_HOLE && physical < 1n << 32n);
  return {
    stack: range(Math.floor(bytes.length / size)).map((slot) => readNumber(bytes, slot * size, size)),
    stackOutside: isOutside ? physical : undefined,
  };
}

async function pagingClues(
  { registers, chain: [first] }: Fault,
  { memory, symbolMap, history }: Evidence,
): Promise<Clues> {
  if (!(registers.cr0 & CR0.PG)) return {};
  const linear = new LinearMemory(memory, registers);
  const last = history?.findLast(({ kind }) => kind !== 'exception' && kind !== 'no-code' && kind !== 'mode');
  const turnedOn = last?.kind === 'paging' && last.address !== undefined ? await linear.walk(last.address) : undefined;
  const displaced = turnedOn?.physical !== undefined && turnedOn.physical !== turnedOn.linear ? turnedOn : undefined;
  // The log has no address for a fault that turned into a double fault, but CR2 keeps it.
  const address = first?.vector === PF ? (first.cr2 ?? registers.cr2) : displaced?.linear;
  if (address === undefined) return {};
  const walk = await linear.walk(address);
  const isLost = walk.physical === undefined || displaced !== undefined;
  const pagingMistake = isLost ? await findPagingMistake(displaced ?? walk, registers, memory, symbolMap) : undefined;
  const virtual = walk.physical === undefined ? virtualOf(symbolMap, address) : undefined;
  const alias = virtual !== undefined && (await linear.translate(virtual)) ? placeIn(symbolMap, virtual) : undefined;
  return { walk, pagingMistake, displaced, alias, isInImage: symbolMap.linked(address) !== undefined };
}

/** Where the CPU has begun to run code in a new way: at its entry, after each mode switch, and at the fault. */
async function widthOf(
  fault: Fault,
  { memory, symbolMap, history, atEntry, kernel }: Evidence,
): Promise<Clues['width']> {
  const { betterWidth, readCode } = await reader();
  const switches = eventsOf(history, 'mode', 'far-transfer').flatMap(
    ({ address, state }) => (address !== undefined && state?.registers) || [],
  );
  const isStrange = fault.chain[0]?.vector === vectors.invalidOpcode || fault.instruction?.operation?.op === 'jmp';
  const { arrival } = fault.clues ?? {};
  // Code that ends in a far transfer may have run at another width.
  const block = /^(jmp|call) (far|\w+:)|^(retf|iret)/.test(arrival?.text ?? '') ? undefined : arrival?.block;
  const starts = [
    ...(atEntry && fault.cpu === 0 ? [atEntry] : []),
    ...switches.slice(-MOST_SWITCHES),
    ...(isStrange ? [fault.registers] : []),
    ...[functionStart(symbolMap, linearIp(fault.registers)), block].flatMap((address) =>
      address === undefined ? [] : movedTo(fault.registers, address),
    ),
  ];
  if (kernel?.kind === 'disk' && kernel.path && kernel.firmware === 'bios') {
    const found = betterWidth(fileSource(kernel.path).read(0, CODE_BYTES), 16);
    if (found) return { ...found, runs: 16, at: { address: 0x7c00n } };
  }
  for (const registers of starts) {
    const [address, runs] = [linearIp(registers), codeBits(registers)];
    const bytes = await new LinearMemory(memory, registers).read(address, CODE_BYTES);
    const [meant = ''] = readCode(bytes, 32).lines;
    const isDropped =
      registers === fault.registers &&
      runs === 64 &&
      !fault.instruction &&
      /^(pusha|popa|(push|pop) [cdes]s|jmp|call)/.test(meant);
    const found = isDropped ? { assembled: 32, meant, seen: 'an invalid opcode' } : betterWidth(bytes, runs);
    if (found) return { ...found, runs, at: placeIn(symbolMap, address) };
  }
  return undefined;
}

function functionStart(symbolMap: SymbolMap, address: bigint): bigint | undefined {
  const symbol = symbolMap.linked(address) === undefined ? undefined : symbolMap.symbolAt(address);
  return symbol === undefined ? undefined : address - BigInt(/\+(0x\w+)$/.exec(symbol)?.[1] ?? 0);
}

/** The code that a far jump means lies close to it as a rule, and keeps the low byte of its address. */
async function originOf({ memory, symbolMap, history }: Evidence): Promise<Clues['origin']> {
  const { address, state } =
    eventsOf(history, 'far-transfer').find((event) => event.state?.registers.mode === 'protected') ?? {};
  if (address === undefined || !state || state.registers.cr0 & CR0.PG) return undefined;
  const { isLanding, readCode } = await reader();
  const [target, bits] = [linearIp(state.registers), codeBits(state.registers)];
  const read = (at: bigint): Promise<Uint8Array> => new LinearMemory(memory, state.registers).read(at, CODE_BYTES);
  const isNear = target > address - 0x200n && target < address + 0x200n;
  if (isNear || readCode(await read(target), bits).oddities === 0) return undefined;
  for (const step of range(6)) {
    const actual = ((address & ~0xffn) | (target & 0xffn)) + BigInt((step - 1) * 0x100);
    if (actual > 0n && isLanding(await read(actual), bits))
      return { jump: placeIn(symbolMap, address), target, actual };
  }
  return undefined;
}

export async function loadingOf(
  { registers }: Pick<Fault, 'registers'>,
  { memory, kernel, history }: Pick<Evidence, 'memory' | 'kernel' | 'history'>,
): Promise<Clues['loading']> {
  if (kernel?.kind !== 'disk' || !kernel.path || kernel.firmware !== 'bios') return undefined;
  const image = fileSource(kernel.path).read(0, MOST_IMAGE);
  const linear = new LinearMemory(memory, registers);
  const symbolMap = [
    ['code', linearIp(registers)],
    // A boot sector that is replaced before it has loaded a table leaves the CPU anywhere.
    ...(eventsOf(history, 'lgdt').length === 0 ? ([['code', 0x7c00n]] as const) : []),
    ['GDT', registers.gdtr.base + 8n],
    ...(hasNoIdt(registers) ? [] : ([['IDT', registers.idtr.base]] as const)),
  ] as const;
  for (const [what, address] of symbolMap) {
    const physical = (await linear.translate(address))?.physical;
    const found = physical !== undefined && physical < 1n << 32n && (await findLoading(physical, memory, image));
    if (found) return { ...found, what };
  }
  return undefined;
}

async function baseOf({ registers, instruction, cpu }: Fault, { memory, cpus, now }: Evidence): Promise<Clues['base']> {
  const access = instruction?.accesses?.find(({ register }) => register === 'fs' || register === 'gs');
  if (!access || registers.mode !== 'long') return undefined;
  const { base } = registers.segments[access.register];
  const linear = new LinearMemory(memory, registers);
  // The handler may have swapped the two again.
  const pair =
    access.register === 'gs'
      ? [cpus.find(({ index }) => index === cpu)?.msrs?.kernelGsBase, now?.segments.gs.base]
      : [];
  const candidates = [
    ...pair.map((value) => ({ from: 'swapped', value }) as const),
    ...[0xffff_ffff_0000_0000n, linearIp(registers) & ~0xffff_ffffn].map(
      (high) => ({ from: 'cut', value: base && base | high }) as const,
    ),
  ];
  for (const { from, value } of candidates)
    if (value && value !== base && (await linear.translate(linear.wrap(value + access.offset)))) return { from, value };
  return undefined;
}

async function entryBeyondLimit(
  { chain: [first], registers: { gdtr } }: Fault,
  memory: LinearMemory,
): Promise<bigint | undefined> {
  const selector = first && blamedSelector(first);
  if (selector === undefined || isLocal(selector) || (selector | 7) <= gdtr.limit) return undefined;
  return readNumber(await memory.read(memory.wrap(gdtr.base + BigInt(selector & ~7)), 8), 0, 8);
}
