// Captures made by hand: a correct kernel, with whatever a case changes. The bit layouts are those of Intel's SDM,
// volume 3, chapters 3, 6 and 8.

import { resolveRoles } from '../../tables/roles.ts';
import { fromQuads } from '../../tables/table.ts';
import { descriptorTable, entriesOf } from '../../x86/descriptor-table.ts';

export const [GDT, IDT, TSS, LDT, STACK, IP, HANDLER] = [
  0x1000n,
  0x2000n,
  0x3000n,
  0x4000n,
  0x9000n,
  0x100100n,
  0x101000n,
];
export const HIGH = 0xffffffff80000000n;
export const [CODE32, CODE64, DATA] = [0x00cf9b000000ffffn, 0x00af9b000000ffffn, 0x00cf93000000ffffn];
export const [USER32, USER64, USER_DATA] = [0x00cffb000000ffffn, 0x00affb000000ffffn, 0x00cff3000000ffffn];
export const [FREE_TSS, BUSY_TSS, LDT_ENTRY] = [0x0000890030000067n, 0x00008b0030000067n, 0x000082004000000fn];
export const FLAT = [0n, CODE32, DATA];
export const [IF, VM] = [0x202, 0x20002];
export const [UD, NM, DF, TS, NP, SS, GP, PF] = [6, 7, 8, 10, 11, 12, 13, 14];
/** TR and LDTR as a reset leaves them. */
export const NONE = { selector: 0, base: 0n, limit: 0xffff, flags: 0x8200 };
export const NO_IDT = { base: 0n, limit: 0x3ff };
/** What takes ring 3 and the TSS out of the table. */
export const [NO_USER, NO_TSS] = [{ 3: 0n, 4: 0n }, { 5: 0n }];

export const realSegment = (selector, limit = 0xffff) => ({
  selector,
  base: BigInt(selector) << 4n,
  limit,
  flags: 0x9300,
});

/** A register that was loaded from this descriptor. */
export function cached(selector, quad, upper = 0n) {
  const limit = Number((quad & 0xffffn) | ((quad >> 32n) & 0xf0000n));
  return {
    selector,
    base: ((quad >> 16n) & 0xffffffn) | ((quad >> 56n) << 24n) | ((upper & 0xffffffffn) << 32n),
    limit: (quad >> 55n) & 1n ? limit * 0x1000 + 0xfff : limit,
    flags: Number(quad >> 32n) & 0xf0ff00,
  };
}

export function gate({ selector = 8, attributes = 0x8e, ist = 0, offset = HANDLER } = {}) {
  const middle = (BigInt(selector) << 16n) | (BigInt(ist) << 32n) | (BigInt(attributes) << 40n);
  return (offset & 0xffffn) | middle | ((offset >> 16n) << 48n);
}

/** Bytes with numbers at these offsets: [offset, size, value]. */
export function bytesWith(length, ...fields) {
  const bytes = new Uint8Array(length);
  for (const [offset, size, value] of fields)
    for (let at = 0; at < size; at++) bytes[offset + at] = Number((BigInt(value) >> BigInt(8 * at)) & 0xffn);
  return bytes;
}

export const tss32 = (esp0, ss0, ...more) => bytesWith(0x68, [4, 4, esp0], [8, 2, ss0], [0x66, 2, 0x68], ...more);
export const tss64 = (rsp0, ...more) => bytesWith(0x68, [4, 8, rsp0], [0x66, 2, 0x68], ...more);
export const ist = (slot, top) => [0x1c + 8 * slot, 8, top];

/**
 * Kernel code 0x08 and data 0x10, user data 0x1b and code 0x23, a loaded TSS 0x28, two free slots from 0x30 (in long
 * mode, 0x30 is the TSS's upper half), and gates for #GP and #PF. A segment register is a selector, or a whole cache.
 */
export function cpu(bits, changes = {}) {
  const { gdt = {}, gates = {}, pages = {}, live, general, sp = STACK, ...rest } = changes;
  const { cpl = 0, limit = 0x3f, base = GDT, cs = cpl ? 0x23 : 8, data = cpl ? 0x1b : 0x10, ...others } = rest;
  const { ss = data, ds = data, es = data, fs = 0, gs = 0, tr = 0x28, ldtr = NONE, ...more } = others;
  const isLong = bits === 64;
  const { tss = isLong ? tss64(STACK) : tss32(STACK, 0x10), star = 0n, sysenterCs = 0, ...registers } = more;
  const usual = [0n, isLong ? CODE64 : CODE32, DATA, USER_DATA, isLong ? USER64 : USER32, BUSY_TSS, 0n, 0n];
  const table = Object.assign(usual, gdt);
  const load = (given, isSystem) => {
    if (typeof given !== 'number') return given;
    return cached(given, given > 3 ? (table[given >> 3] ?? 0n) : 0n, isLong && isSystem ? table[(given >> 3) + 1] : 0n);
  };
  const segments = Object.fromEntries(
    Object.entries({ cs, ss, ds, es, fs, gs, tr, ldtr }).map(([name, given]) => [name, load(given, /tr/.test(name))]),
  );
  const all = { [GP]: gate(), [PF]: gate(), ...gates };
  const idt = Array.from({ length: 0x40 }, (_, vector) => all[vector] ?? 0n).flatMap((whole) =>
    isLong ? [BigInt.asUintN(64, whole), whole >> 64n] : [whole],
  );
  return {
    index: 0,
    registers: {
      mode: isLong ? (segments.cs.flags & 0x200000 ? 'long' : 'compatibility') : 'protected',
      ...{ cpl, halted: false, smm: false, a20: true, ip: IP, flags: 2, general: { rsp: sp, ...general }, segments },
      gdtr: { base, limit },
      idtr: { base: IDT, limit: idt.length * 8 - 1 },
      ...{ cr0: 0x80010011n, cr2: 0n, cr3: 0x5000n, cr4: isLong ? 0x20n : 0n, efer: isLong ? 0x500n : 0n },
      ...registers,
    },
    table: table.slice(0, (limit + 8) >> 3),
    idt,
    tss,
    pages: new Map(Object.entries(pages).map(([page, access]) => [BigInt(page), access])),
    msrs: { star, sysenterCs },
    ...live,
  };
}

export const HALT = { kind: 'halt', text: 'when the kernel halted', started: true };

/** `fault` is raised by this CPU. */
export function kernel(bits, { fault, history, others = [], capture, ...changes } = {}) {
  const own = cpu(bits, changes);
  return {
    cpus: [own, ...others.map((other, index) => ({ ...other, index: index + 1 }))],
    fault: fault && faultOn(own, fault),
    history: history?.map((event, index) => ({ cpu: 0, count: 1, latest: index + 1, ...event })),
    stop: HALT,
    isComplete: true,
    ...capture,
  };
}

export const faultOn = ({ registers }, fault) => ({ end: 'handler', cpu: 0, chain: [], registers, ...fault });
export const k32 = (changes) => kernel(32, changes);
export const k64 = (changes) => kernel(64, changes);

const ZERO = realSegment(0);
export const REAL = {
  mode: 'real',
  cr0: 0x10n,
  ip: 0x7c20n,
  cs: ZERO,
  data: ZERO,
  fs: ZERO,
  gs: ZERO,
  tr: NONE,
  idtr: NO_IDT,
  gdt: NO_USER,
};
/** All that a saved log holds is the registers. */
export const LOG = {
  live: { table: undefined, idt: undefined, tss: undefined, pages: undefined, msrs: undefined },
  capture: { stop: undefined },
};

/** A table that never ran. `extra` holds what its file adds. */
export function table(quads, options, extra) {
  const made = { ...fromQuads(quads, options), ...extra };
  return {
    cpus: [],
    generated: { table: made, roles: resolveRoles(made, entriesOf(descriptorTable(quads, made.mode))) },
  };
}

export const raised = (vector, errorCode, cr2) => ({ vector, errorCode, cr2 });
/** An instruction that raises one exception. */
export const crash = (instruction, vector, errorCode, more) => ({
  instruction,
  chain: [raised(vector, errorCode)],
  ...more,
});
export const mov = (register, selector) => ({
  text: `mov ${register}, ax`,
  operation: { op: 'load', register, selector },
});
export const load = (op, selector) => ({ text: `${op} ax`, operation: { op, selector } });
export const far = (op, selector, offset = IP) => ({ text: `${op} far`, operation: { op, selector, offset } });
export const touch = (kind, register, offset, size = 4) => ({
  text: 'mov',
  length: 3,
  accesses: [{ kind, register, offset, size }],
});

/** IRET or RETF with slots of `size` bytes, on a stack that holds `slots` of `pushed` bytes. */
export function back(op, size, slots, pushed = size, more = {}) {
  const bytes = bytesWith(400, ...slots.map((value, index) => [index * pushed, pushed, value]));
  const slot = (index) =>
    bytes.subarray(index * size, (index + 1) * size).reduceRight((all, byte) => (all << 8n) | BigInt(byte), 0n);
  const operation = {
    op,
    offset: slot(0),
    selector: Number(slot(1) & 0xffffn),
    stack: Number(slot(op === 'iret' ? 4 : 3) & 0xffffn),
  };
  return { text: op, operation: { ...operation, ...more }, frame: { size, address: STACK, bytes } };
}

/** An interrupt that could not be delivered. */
export const undelivered = (interrupt, first, more) => ({
  end: 'triple-fault',
  interrupt,
  chain: [first, raised(DF, 0)],
  ...more,
});
export const place = (symbol, address = 0x100050n) => ({ address, symbol });
export const lgdt = (more) => ({
  kind: 'lgdt',
  ...place('load_gdt'),
  operand: 0x800n,
  register: { base: GDT, limit: 0x3f },
  ...more,
});

/** `words` are looked for in the message and the fix. `beside` lists the other errors and warnings; the rest are fields. */
export const fires = (name, capture, severity, words, { beside = [], ...fields } = {}) => ({
  name,
  capture,
  severity,
  words,
  beside,
  fields,
});
export const quiet = (name, capture, ...beside) => ({ name, capture, beside });
