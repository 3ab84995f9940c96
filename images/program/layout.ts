// Where a program, its table and the stub lie in memory, and the page tables that put each at its linear address.

import { InputError } from '../../errors/errors.ts';
import type { ProgramPart, UserProgram } from '../../inputs/program.ts';
import type { ResolvedTable } from '../../inputs/table-input.ts';
import { tableBytes } from '../../tables/table.ts';
import { bitsOf, byteLimit, isCode, isGate } from '../../x86/descriptor.ts';
import { lookUp } from '../../x86/model/state.ts';
import { hex, isCanonical } from '../../x86/numbers.ts';
import { pageOf } from '../../x86/paging.ts';
import { isLocal } from '../../x86/selector.ts';
import type { TssBits } from '../../x86/tss.ts';
import { encodeTss, stackField, tssField, tssLayouts, writeTssFields } from '../../x86/tss.ts';
import { AddressSpace, PAGE } from '../stub/address-space.ts';
import type { Extent } from '../stub/landing.ts';
import { overlap } from '../stub/landing.ts';
import type { Structure } from '../stub/layout.ts';
import { structure } from '../stub/layout.ts';

export interface MemoryPiece {
  readonly physical: number;
  readonly bytes: Uint8Array;
  /** With the zeros that follow the bytes. */
  readonly size: number;
}

export interface ProgramLayout {
  /** Later ones are written over earlier ones. */
  readonly pieces: readonly MemoryPiece[];
  /** Where asm/program-entry.asm runs, and its constants. */
  readonly origin: number;
  readonly plan: Readonly<Record<string, bigint | number | string>>;
}

/** The RAM that any PC has: below the BIOS's data, and from 1 MiB up to what a default QEMU leaves beside the payload. */
export const [LOW_END, HIGH_START, HIGH_END] = [0x9_f000, 0x10_0000, 60 << 20];
/** A higher-half kernel that names no load address is loaded at its offset within such a window. */
const WINDOW = 0x1000_0000n;

const TSS_STACK = 0x4000;
/** Room above the stack of `_start` for the zeros that end its arguments, environment and auxiliary vector. */
const PROCESS_BLOCK = 64;

const isRam = (address: bigint, size: number): boolean =>
  address + BigInt(size) <= LOW_END || (address >= HIGH_START && address + BigInt(size) <= HIGH_END);
const ascending = (all: readonly bigint[]): bigint[] => all.toSorted((a, b) => Number(a - b));
const pageUp = (address: bigint): bigint => pageOf(address + 0xfffn);

export function layOutProgram(program: UserProgram, subject: ResolvedTable): ProgramLayout {
  const { table, cpu, roles } = subject;
  const { base, reach, bits } = segmentsOf(subject, program);
  const linearOf = (offset: bigint): bigint => (bits === 64 ? offset : BigInt.asUintN(32, base + offset));
  const parts = placed(program, linearOf);
  const stackSize = bits === 16 ? 0x2000 : 0x1_0000;
  const end = pageUp(ascending(program.parts.map(({ address, size }) => address + BigInt(size))).at(-1) ?? 0n);
  // A flat segment reaches the stub's own memory. In any other, the landing and the stacks follow the program.
  const isFlat = base === 0n && reach >= 1n << 32n;
  const homeSize = PAGE + 2 * stackSize;
  if (bits !== 64 && end + BigInt(isFlat ? 0 : homeSize) > reach)
    throw new InputError(
      `it does not fit: with its stack it ends at ${hex(end + BigInt(homeSize))}, and the table's kernel segments end at ${hex(reach - 1n)}`,
    );
  const tables = [...structure(table, cpu, roles.tss, 'the TSS'), ...structure(table, cpu, roles.ldt, 'the LDT')];
  const gdtBytes = tableBytes(table);
  const gdt = { name: 'the GDT', size: Math.max(gdtBytes.length, table.limit + 1), bytes: gdtBytes };
  const fixed = [
    ...tables,
    ...tables.flatMap((each) => stacksOf(each, subject, linearOf)),
    ...(table.base === undefined ? [] : [{ ...gdt, base: table.base }]),
  ];
  const taken: Extent[] = [
    ...fixed,
    ...parts.flatMap(({ linear, physical, size }) => [
      { base: linear, size },
      { base: BigInt(physical), size },
    ]),
  ];
  const top = Math.max(HIGH_START, ...parts.map(({ physical, size }) => physical + size));
  for (const origin of [0x2_0000, 0x5_0000, Number(pageUp(BigInt(top))) + 0x10_0000]) {
    const space = new AddressSpace(table.mode, origin + PAGE);
    const home = isFlat ? BigInt(space.start) : end;
    space.provide(linearOf(home), homeSize, 'the landing and the stacks');
    const gdtBase = table.base ?? BigInt(space.end);
    if (table.base === undefined) space.provide(gdtBase, gdt.size, gdt.name);
    for (const { linear, physical, size } of parts)
      for (const [index, page] of space.span(linear, size).entries())
        space.map(page, (physical & ~0xfff) + index * PAGE);
    for (const { base: at, size, name } of fixed) {
      const isFree = (page: bigint): boolean =>
        isRam(page, PAGE) &&
        !parts.some(({ physical, size: length }) =>
          overlap({ base: page, size: PAGE }, { base: BigInt(physical), size: length }),
        );
      for (const page of space.span(at, size))
        if (space.physical(page) === undefined && isFree(page)) space.map(page, Number(page));
      space.provide(at, size, name);
    }
    const isIdentity = [
      ...parts.map(({ linear, size }) => ({ base: linear, size })),
      ...fixed,
      { base: linearOf(home), size: 1 },
    ].every(({ base: at, size }) => space.span(at, size).every((page) => space.physical(page) === Number(page)));
    const isPaged = table.mode === 'long' || !isIdentity;
    if (isPaged) space.mapIdentity();
    const own = { base: BigInt(origin), size: space.end - origin };
    if (
      !isRam(own.base, own.size) ||
      [...taken, ...(isFlat ? [] : [{ base: linearOf(home), size: homeSize }])].some((each) => overlap(each, own))
    )
      continue;
    // A structure that lies in the program's own memory stays as the program has it.
    const outside = [
      ...tables.map((each) => withRingStack(each, subject, home + BigInt(homeSize))),
      { ...gdt, base: gdtBase },
    ].filter(
      (each) => each.name === gdt.name || !parts.some(({ linear, size }) => overlap(each, { base: linear, size })),
    );
    const structures = outside.flatMap(({ base: at, bytes, size }) => {
      const whole = Buffer.concat([bytes], size);
      return space.span(at, size).map((page) => {
        const from = page === pageOf(at) ? at : page;
        const piece = whole.subarray(Number(from - at), Number(page - at) + PAGE);
        return { physical: space.physical(from) ?? 0, bytes: piece, size: piece.length };
      });
    });
    const plan = {
      ORIGIN: origin,
      LANDING: home,
      CR3_VALUE: isPaged ? space.root : 0,
      IS_LONG: Number(table.mode === 'long'),
      BITS_OF_CODE: String(bits),
      GDT_BASE: gdtBase,
      GDT_LIMIT: table.limit,
      CODE: roles.code ?? 0,
      DATA: roles.data ?? 0,
      TSS: roles.tss ?? 0,
      LDT: roles.ldt ?? 0,
      // One slot is still to be pushed: the return address, or argc.
      STACK: home + BigInt(PAGE + stackSize - (program.startCode ? PROCESS_BLOCK - bits / 8 : 0)),
      ENTRY: program.entry,
      GETS_ARGC: Number(program.getsArgc === true),
    };
    const memory = space.render();
    return {
      origin,
      plan,
      pieces: [{ physical: space.start, bytes: memory, size: memory.length }, ...parts, ...structures],
    };
  }
  throw new InputError('it does not fit: with the GDT, the TSS and the LDT it leaves the stub no room');
}

/** The base that the kernel's code and data share, and the first offset that one of them does not reach. */
function segmentsOf(
  { name, cpu, roles }: ResolvedTable,
  program: UserProgram,
): { base: bigint; reach: bigint; bits: number } {
  const [code, data] = [roles.code, roles.data].map((selector) =>
    selector === undefined ? undefined : lookUp(cpu, selector),
  );
  if (!code || !isCode(code) || [roles.code, roles.data].some((selector) => isLocal(selector ?? 0)))
    throw new InputError(`${name} has no kernel code segment in its GDT to run it on`);
  const bits = cpu.mode === 'protected' ? (code.db ? 32 : 16) : bitsOf(code);
  if (program.bits !== undefined && (program.bits === 64) !== (bits === 64))
    throw new InputError(
      `it is a ${program.bits}-bit program, and the kernel code segment of ${name} is ${bits}-bit code. Build it for ${bits} bits, or use a table for ${program.bits === 64 ? 'long' : 'protected'} mode`,
    );
  if (bits === 64) return { base: 0n, reach: 1n << 64n, bits };
  if (!data || isGate(data)) throw new InputError(`${name} has no kernel data segment for its stack`);
  if (data.base !== code.base)
    throw new InputError(`the kernel code and data of ${name} have different bases, and a program needs one`);
  return {
    base: code.base,
    reach: BigInt(Math.min(byteLimit(code), byteLimit(data), bits === 16 ? 0xffff : 2 ** 32 - 1) + 1),
    bits,
  };
}

/** Each part goes to the load address in its file, if there is RAM. */
function placed(
  { parts }: UserProgram,
  linearOf: (offset: bigint) => bigint,
): (MemoryPiece & { readonly linear: bigint })[] {
  const [lowest = 0n] = ascending(parts.map(({ address }) => address));
  const ways: ((part: ProgramPart) => bigint)[] = [
    ({ address, physical }) => (physical === address ? linearOf(address) : physical),
    ({ address }) => linearOf(address) % WINDOW,
    ({ address }) => linearOf(address) - pageOf(linearOf(lowest)) + BigInt(HIGH_START),
  ];
  for (const [index, way] of ways.entries()) {
    const all = parts.map((part) => ({ ...part, linear: linearOf(part.address), physical: Number(way(part)) }));
    const suits = all.every(
      ({ linear, physical, size }) =>
        physical >= (index === 1 ? HIGH_START : 0) &&
        isRam(BigInt(physical), size) &&
        Number(linear & 0xfffn) === physical % PAGE &&
        isCanonical(linear),
    );
    if (suits) return all;
  }
  const odd = parts.find(({ address }) => !isCanonical(address));
  throw new InputError(
    odd
      ? `its address ${hex(odd.address)} is not canonical`
      : `it does not fit: its parts must lie within ${(HIGH_END - HIGH_START) >> 20} MiB of memory`,
  );
}

/** The memory below each stack pointer that the table gives its TSS. */
function stacksOf(
  { name, bytes }: Structure,
  { cpu, roles }: ResolvedTable,
  linearOf: (offset: bigint) => bigint,
): Structure[] {
  const descriptor = lookUp(cpu, roles.tss ?? 0);
  if (name !== 'the TSS' || !descriptor || bytes.length === 0) return [];
  const bits = bitsOf(descriptor) as TssBits;
  return Object.keys(tssLayouts[bits])
    .filter((field) => /^([er]?sp|ist)\d$/.test(field))
    .map((field) => tssField(bits, bytes, field))
    .filter((top) => top >= TSS_STACK && isCanonical(top))
    .map((top) => ({
      name: 'a stack of the TSS',
      base: linearOf(top - BigInt(TSS_STACK)),
      size: TSS_STACK,
      bytes: new Uint8Array(),
    }));
}

/** A TSS that the table leaves blank gets a stack for ring 0, and no open port. */
function withRingStack(each: Structure, { cpu, roles }: ResolvedTable, top: bigint): Structure {
  const descriptor = lookUp(cpu, roles.tss ?? 0);
  if (each.name !== 'the TSS' || !descriptor) return each;
  const bits = bitsOf(descriptor) as TssBits;
  const bytes = Buffer.concat([each.bytes.length > 0 ? each.bytes : encodeTss(bits, {})], each.size);
  if (tssField(bits, bytes, stackField(bits, 0)) === 0n)
    writeTssFields(bits, bytes, {
      [stackField(bits, 0)]: BigInt.asUintN(bits, top),
      ...(bits !== 64 && { ss0: roles.data ?? 0 }),
    });
  return { ...each, bytes };
}
