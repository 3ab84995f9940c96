// What the generated set-up holds for a table, in no language yet.

import { InputError, quoted } from '../../errors/errors.ts';
import { details, kindName, kindPhrase, listed, runsOf } from '../../x86/describe.ts';
import {
  bitsOf,
  byteLimit,
  type Descriptor,
  decode,
  encode,
  isCode,
  isGate,
  isWritable,
  type Segment,
} from '../../x86/descriptor.ts';
import { descriptorTable, EMPTY, entriesOf } from '../../x86/descriptor-table.ts';
import { hex, quadHex, range, toQuads } from '../../x86/numbers.ts';
import { indexOf, selectorHex } from '../../x86/selector.ts';
import { encodeTss, IO_BITMAP_BYTES, openPorts, tssField, tssSize, writeTssFields } from '../../x86/tss.ts';
import { commentedRows } from '../formats/source.ts';
import type { Listing } from '../formats/source-languages.ts';
import { type Roles, roleTitles } from '../roles.ts';
import { MAX_ENTRIES, namesOf, type Role, roleNames, type Table } from '../table.ts';

export const MOST_CPUS = 256;
/** With this alignment, the fixed part of a TSS never crosses a page, as Intel's manual asks. */
export const TSS_ALIGNMENT = 128;

export type SetupFunction =
  'load' | 'set_kernel_stack' | 'set_ist' | 'enable_syscall' | 'enable_sysenter' | 'enter_user';

export interface SetupTss {
  /** The whole TSS, up to its limit. */
  readonly bytes: Uint8Array;
  /** Where its I/O bitmap starts. Absent if it has none past its fields. */
  readonly bitmapAt?: number;
  /** The ports that the bitmap opens, each run by its first and last. */
  readonly openPorts: readonly (readonly [first: number, last: number])[];
}

export interface Setup {
  readonly isLong: boolean;
  readonly cpus: number;
  /** Selectors, by names such as KERNEL_CODE. */
  readonly constants: readonly { readonly name: string; readonly value: string }[];
  /** The name of the constant for each role that the table has. */
  readonly names: Readonly<Partial<Record<Role, string>>>;
  readonly rows: Listing['rows'];
  readonly limit: string;
  readonly tss?: SetupTss;
  readonly ldt?: Listing['rows'];
  readonly functions: readonly SetupFunction[];
  /** Sentences on the functions that this table cannot support. */
  readonly omissions: readonly string[];
  /** What the table asks for, and the set-up does not do. */
  readonly notices: readonly string[];
}

/** What each function does, for its comment in every language. */
export function descriptionOf(name: SetupFunction, { isLong, tss, ldt }: Setup): string {
  const loads = listed(['its table', 'CS', 'the data segments', ...(tss ? ['TR'] : []), ...(ldt ? ['LDTR'] : [])]);
  return {
    load: `Loads ${loads} on the calling CPU. Each CPU passes its own number, from 0, with interrupts off.${isLong ? ' FS and GS become null, so set their bases afterwards.' : ''}`,
    set_kernel_stack:
      "Sets the stack that an interrupt in ring 3 switches to. Call it before a task runs, with the end of that task's kernel stack.",
    set_ist: 'Sets the stack for the gates that name this IST number, from 1 to 7.',
    enable_syscall:
      'Turns SYSCALL on for the calling CPU. The entry starts on the stack of ring 3, so clear IF (0x200) among the flags.',
    enable_sysenter: 'Turns SYSENTER on for the calling CPU. The entry starts on this stack, with interrupts off.',
    enter_user: 'Goes to ring 3, and does not return. With 0x200 in the flags, interrupts are on there.',
  }[name];
}

export function setupOf(table: Table, roles: Roles, cpus: number): Setup {
  if (!Number.isInteger(cpus) || cpus < 1 || cpus > MOST_CPUS)
    throw new InputError(`--cpus is a whole number from 1 to ${MOST_CPUS}, not ${cpus}`);
  const isLong = table.mode === 'long';
  const gdt = descriptorTable(table.quads, table.mode);
  const at = (selector?: number): Descriptor => gdt.slots[indexOf(selector ?? 0)] ?? EMPTY;
  checkKernelSegments(table, roles, at);
  const quads = [...table.quads];
  const notices: string[] = [];
  for (const { selector, descriptor } of entriesOf(gdt)) {
    if (descriptor.kind !== 'tss' && descriptor.kind !== 'ldt') continue;
    const isLoaded = indexOf(selector) === indexOf(roles[descriptor.kind] ?? 0);
    if (isLoaded) quads.splice(indexOf(selector), isLong ? 2 : 1, ...encode({ ...descriptor, base: 0n }));
    if (!isLoaded)
      notices.push(
        `${entryText(table, selector)} is not the ${roleTitles[descriptor.kind]} that is loaded, so only its descriptor is generated`,
      );
    else if (descriptor.base !== 0n)
      notices.push(
        `the base of ${entryText(table, selector)} is left out: the linker places it, and gdt_load fills it in`,
      );
  }
  const lacks = lacksOf(isLong, roles, at);
  const wanted = Object.keys(lacks) as SetupFunction[];
  return {
    isLong,
    cpus,
    ...constantsOf(table, roles),
    rows: commentedRows({ ...table, quads }),
    limit: hex(table.limit),
    tss: roles.tss === undefined ? undefined : tssOf(table, roles, at(roles.tss) as Segment),
    ldt: roles.ldt === undefined ? undefined : ldtOf(table, roles.ldt, at(roles.ldt) as Segment),
    functions: wanted.filter((name) => !lacks[name]),
    omissions: wanted.flatMap((name) => (lacks[name] ? `${name} is left out: ${lacks[name]}.` : [])),
    notices,
  };
}

function entryText(table: Table, selector: number): string {
  const name = namesOf(table).get(selector & ~3);
  return name === undefined ? `entry ${selectorHex(selector & ~3)}` : `entry ${quoted(name)}`;
}

/** The generated code runs on these segments, with the addresses that the linker has given it. */
function checkKernelSegments(table: Table, roles: Roles, at: (selector?: number) => Descriptor): void {
  const bits = table.mode === 'long' ? 64 : 32;
  for (const [role, needed] of [
    ['code', `${bits}-bit code`],
    ['data', 'writable data'],
  ] as const) {
    const [selector, d] = [roles[role], at(roles[role])];
    if (selector === undefined)
      throw new InputError(
        `the table has no ${roleTitles[role]}: add ${needed} with DPL 0${role === 'data' ? ", for the kernel's stack" : ''}`,
      );
    const isRight =
      role === 'code' ? isCode(d) && bitsOf(d) === bits : isWritable(d) && (bits === 64 || bitsOf(d) === 32);
    if (!isRight || d.dpl !== 0)
      throw new InputError(
        `${entryText(table, selector)} is ${kindPhrase(d)} with DPL ${d.dpl}, and as ${roleTitles[role]} the set-up needs ${role === 'data' && bits === 32 ? '32-bit ' : ''}${needed} with DPL 0`,
      );
    if (bits === 32 && !isGate(d) && d.base !== 0n)
      throw new InputError(
        `${entryText(table, selector)} has the base ${hex(d.base)}, and the set-up needs ${roleTitles[role]} with base 0`,
      );
  }
  if (roles.tss !== undefined && bitsOf(at(roles.tss)) === 16)
    throw new InputError(`${entryText(table, roles.tss)} is a 16-bit TSS, and the set-up needs a 32-bit one`);
}

/** For each function of this mode, why the table cannot support it. Empty where it can. */
function lacksOf(
  isLong: boolean,
  roles: Roles,
  at: (selector?: number) => Descriptor,
): Partial<Record<SetupFunction, string>> {
  const [code, data, userCode, userData] = [roles.code, roles.data, roles.userCode, roles.userData].map(
    (selector = 0) => selector & ~3,
  ) as [number, number, number, number];
  const noTss = roles.tss === undefined ? 'the table has no TSS' : '';
  const noUser = userCode && userData ? '' : 'the table lacks code or data for ring 3';
  const isFlat = (d: Descriptor): boolean =>
    !isGate(d) && d.base === 0n && byteLimit(d) === 0xffff_ffff && bitsOf(d) === 32;
  const common = { load: '', set_kernel_stack: noTss };
  const unless = (holds: boolean, reason: string): string => noUser || (holds ? '' : reason);
  if (isLong) {
    const isInOrder = data === code + 8 && userCode === userData + 8 && bitsOf(at(userCode)) === 64;
    const reason =
      'SYSCALL needs kernel data right after kernel code, and SYSRET 64-bit user code right after user data';
    return { ...common, set_ist: noTss, enable_syscall: unless(isInOrder, reason), enter_user: noUser || noTss };
  }
  const isInOrder = [code, data, userCode, userData].every(
    (selector, index) => selector === code + 8 * index && isFlat(at(selector)),
  );
  const reason = 'SYSENTER and SYSEXIT need flat kernel code, kernel data, user code and user data in a row';
  return { ...common, enable_sysenter: unless(isInOrder, reason), enter_user: noUser || noTss };
}

/** Names that the generated code uses itself. */
const RESERVED = /^(H|CPUS|LIMIT|ENTRIES|TABLE|TABLES|TASKS|LOCAL_TABLE|INITIAL_TSS|OPEN_PORTS|MSR_\w+|EFER_SCE)$/;

function constantsOf(table: Table, roles: Roles): Pick<Setup, 'constants' | 'names'> {
  const constants = new Map<string, number>();
  for (const [given, selector] of Object.entries(table.selectors)) {
    if (!/^[A-Za-z][\w -]*$/.test(given))
      throw new InputError(
        `the name ${quoted(given)} cannot become a constant; start with a letter, and use letters, digits, - and _`,
      );
    const name = given
      .replace(/([a-z\d])([A-Z])/g, '$1_$2')
      .replace(/[ -]/g, '_')
      .toUpperCase();
    if (constants.has(name) || RESERVED.test(name))
      throw new InputError(
        `the name ${quoted(given)} would give the constant GDT_${name}, which is taken; rename that entry`,
      );
    constants.set(name, selector);
  }
  const names: Partial<Record<Role, string>> = {};
  for (const role of roleNames) {
    const selector = roles[role];
    if (selector === undefined) continue;
    let name =
      [...constants].find(([, value]) => value === selector)?.[0] ?? roleTitles[role].toUpperCase().replace(' ', '_');
    while ((constants.get(name) ?? selector) !== selector) name += '_SELECTOR';
    constants.set(name, selector);
    names[role] = name;
  }
  return { constants: [...constants].map(([name, selector]) => ({ name, value: selectorHex(selector) })), names };
}

function tssOf({ mode, contents }: Table, roles: Roles, descriptor: Segment): SetupTss {
  const bits = mode === 'long' ? 64 : 32;
  const limit = byteLimit(descriptor);
  if (limit > 0xffff + IO_BITMAP_BYTES)
    throw new InputError(
      `the TSS at ${selectorHex(roles.tss ?? 0)} has the limit ${hex(limit)}, which is more than a TSS can use`,
    );
  const given = contents[(roles.tss ?? 0) & ~7] ?? encodeTss(bits, {});
  const mapBase = Number(tssField(bits, given, 'ioMapBase'));
  const bitmapAt = mapBase >= tssSize(bits) && mapBase <= limit ? mapBase : undefined;
  // Where the limit reaches past the given bitmap, the further ports are closed.
  const bytes = new Uint8Array(limit + 1).fill(0xff, bitmapAt ?? limit + 1);
  bytes.set(given.subarray(0, limit + 1));
  if (bits === 32 && tssField(bits, bytes, 'ss0') === 0n) writeTssFields(bits, bytes, { ss0: roles.data ?? 0 });
  const ports = bitmapAt === undefined ? [] : openPorts(bits, bytes, limit);
  return { bytes, bitmapAt, openPorts: runsOf(ports) };
}

function ldtOf(table: Table, selector: number, descriptor: Segment): Listing['rows'] {
  const given = toQuads(table.contents[selector & ~7] ?? new Uint8Array());
  const quads = range(Math.min(MAX_ENTRIES, (byteLimit(descriptor) + 8) >> 3)).map((index) => given[index] ?? 0n);
  return quads.map((quad, index) => {
    const d = decode(quad, table.mode, quads[index + 1]);
    return {
      quad: quadHex(quad),
      comment: `${selectorHex(8 * index + 4)}: ${[kindName(d), details(d)].filter(Boolean).join(', ')}`,
    };
  });
}
