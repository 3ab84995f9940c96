// One step of the backward trace: from the bits that an instruction wrote to the bits that it made them from.

import { DEVICE_MEMORY } from '../../capture/execution-record.ts';
import type { DataFlow, Operand, RegisterPart } from '../../x86/data-flow.ts';
import { range } from '../../x86/numbers.ts';
import type { DecodedExecution } from './decoded-record.ts';
import { bytesOf, type FollowedBits, ones } from './followed-bits.ts';

export interface Effect {
  /** 'made' is a constant, or a value from a device or the CPU. */
  readonly how: 'copied' | 'computed' | 'made';
  /** The number in the instruction that went into the value. */
  readonly constant?: bigint;
  /** Whether it moved the bits to another place in the value. */
  readonly isShift?: boolean;
  /** Those of the bits whose value it decided by itself. */
  readonly birth?: Birth;
}

export interface Birth {
  /** A 'cut' is a mask, a shift or a narrower type that leaves zeros. A 'source' is the CPU or a device. */
  readonly by: 'constant' | 'cut' | 'arithmetic' | 'source';
  readonly bits: bigint;
}

const COPIES = /^(v?mov|cmov|lods|stos|push$|pop$|l[defgs]s$|ltr|lldt|lmsw)/;
const BITWISE = /^(xor|not|bts|btr|btc)$/;
const CARRIES = /^(add|adc|sub|sbb|inc|dec|neg|lea|imul)$/;
/** What comes out of these does not depend on a value that can be followed. */
const SOURCES = /^(cpuid|rdmsr|rdtscp?|rdrand|in|ins[bwd]|call|pushf[dq]?|s[gi]dt|str|sldt|set\w+|syscall)$/;
const STACK: RegisterPart = { kind: 'register', name: 'rsp', shift: 0n, bits: 32 };
const PUSHA_ORDER = ['rdi', 'rsi', 'rbp', 'rsp', 'rbx', 'rdx', 'rcx', 'rax'];

export const isStackPointer = (operand?: Operand): boolean => operand?.kind === 'register' && operand.name === 'rsp';

/** Whether it gives the stack pointer a new value, and does not just move it along. */
export function loadsStackPointer({ mnemonic, operands, writes, bits }: DataFlow): boolean {
  if (!writes.some(isStackPointer)) return false;
  if (mnemonic === 'leave' || (mnemonic === 'iretq' && bits === 64)) return true;
  const isMoved = /^(add|sub|and)$/.test(mnemonic) && operands[1]?.kind === 'constant';
  return !isMoved && mnemonic !== 'push' && operands.slice(0, mnemonic === 'xchg' ? 2 : 1).some(isStackPointer);
}

/** Nothing if it wrote none of the bits. With `isExact`, bits are followed only for as long as they stay as they are. */
export function undo(execution: DecodedExecution, followed: FollowedBits, isExact = false): Effect | undefined {
  const { cpu, flow, loads, stores } = execution;
  const { mnemonic, operands } = flow;
  // Only on its way to an outer ring does a 32-bit IRET read the fourth slot.
  const outer =
    mnemonic === 'iretd' &&
    followed.has(cpu, STACK) &&
    loads.find(({ physical }) => physical === (loads[0]?.physical ?? 0) + 12);
  if (outer) {
    followed.addMemory(bytesOf([outer], 4), followed.takeRegister(cpu, STACK));
    return { how: 'copied' };
  }
  const writes = flow.writes.filter(
    (part) => followed.has(cpu, part) && (!isStackPointer(part) || loadsStackPointer(flow)),
  );
  if (writes.length === 0 && !(flow.stored > 0 && followed.touches(stores))) return undefined;
  const [loaded, stored] = [bytesOf(loads, flow.loaded), bytesOf(stores, flow.stored)];
  const take = (operand?: Operand): bigint =>
    operand?.kind === 'register' ? followed.takeRegister(cpu, operand) : followed.takeMemory(stored);
  const give = (operand: Operand | undefined, mask: bigint): void => {
    if (operand?.kind === 'memory') followed.addMemory(loaded, mask);
    // The address of a local variable is where its value starts.
    else if (operand?.kind === 'register' && !isStackPointer(operand)) followed.addRegister(cpu, operand, mask);
  };
  const memory: Operand = { kind: 'memory', bits: 8 * Math.max(flow.loaded, flow.stored) };
  const constant = operands.flatMap((each) => (each.kind === 'constant' ? each.value : []))[0];

  if (/^(pusha|popa)/.test(mnemonic)) return undoAll(execution, followed);
  if (mnemonic === 'xchg') {
    const masks = operands.map(take);
    for (const [at, operand] of operands.entries()) give(operand, masks[1 - at] ?? 0n);
    return { how: 'copied' };
  }
  if (mnemonic === 'leave' || mnemonic === 'iretq') {
    const isStack = writes.some(isStackPointer);
    const mask = writes.reduce((all, part) => all | take(part), 0n);
    if (mnemonic === 'leave' && isStack) followed.addRegister(cpu, { name: 'rbp', shift: 0n, bits: flow.bits });
    else
      followed.addMemory(
        range(8).map((at) => (loaded[0] ?? 0) + (isStack ? 24 : 0) + at),
        mask,
      );
    return { how: isStack && mnemonic === 'iretq' ? 'computed' : 'copied' };
  }
  if (COPIES.test(mnemonic)) {
    const [target, source] =
      mnemonic === 'push' ? [memory, operands[0]] : mnemonic === 'pop' ? [operands[0], memory] : operands;
    const mask = take(target);
    // A string instruction's pointers and count only move along.
    if (mask === 0n) return undefined;
    // A conditional move may have left what was there.
    if (mnemonic.startsWith('cmov')) give(target, mask);
    if (source?.kind === 'constant' || isStackPointer(source))
      return { how: 'made', constant, birth: { by: constant === undefined ? 'source' : 'constant', bits: mask } };
    const width = Math.min(...[source, target].map((each) => (each && 'bits' in each && each.bits) || 64));
    give(source, mask & ones(width));
    const isFromDevice = source?.kind === 'memory' && (loaded[0] ?? 0) >= DEVICE_MEMORY;
    if (isFromDevice) return { how: 'made', birth: { by: 'source', bits: mask } };
    return mask & ones(width) ? { how: 'copied' } : { how: 'computed', birth: { by: 'cut', bits: mask } };
  }

  const mask = writes.reduce((all, part) => all | take(part), followed.takeMemory(stored));
  if (mask === 0n) return undefined;
  const [first, second] = operands;
  const isZeroing =
    /^(p?xor|xorp[sd]|sub)$/.test(mnemonic) &&
    first?.kind === 'register' &&
    second?.kind === 'register' &&
    first.name === second.name;
  if (isZeroing) return { how: 'made', constant: 0n, birth: { by: 'constant', bits: mask } };
  if (SOURCES.test(mnemonic)) return { how: 'made', birth: { by: 'source', bits: mask } };
  if (/^(sh[lr]|sa[lr])$/.test(mnemonic) && constant !== undefined) {
    const width = first && 'bits' in first ? first.bits : 64;
    const before = (mnemonic.endsWith('l') ? mask >> constant : mask << constant) & ones(width);
    give(first, before);
    return { how: 'computed', constant, isShift: true, birth: before ? undefined : { by: 'cut', bits: mask } };
  }
  if (mnemonic === 'or' || mnemonic === 'and') {
    const forced = constant === undefined ? 0n : mask & (mnemonic === 'or' ? constant : ~constant);
    for (const operand of operands) give(operand, mask & ~forced);
    // The constant of an OR has a say in each bit, also in those that it leaves clear.
    const birth =
      mnemonic === 'or' && constant !== undefined
        ? ({ by: 'constant', bits: mask } as const)
        : forced
          ? ({ by: 'cut', bits: forced } as const)
          : undefined;
    return { how: 'computed', constant, birth };
  }
  // A carry only goes upwards.
  const reach = BITWISE.test(mnemonic) ? mask : CARRIES.test(mnemonic) ? ones(mask.toString(2).length) : -1n;
  const isAddressing = (part: RegisterPart): boolean =>
    mnemonic !== 'lea' &&
    flow.addressing.some(({ name }) => name === part.name) &&
    !operands.some((each) => each.kind === 'register' && each.name === part.name);
  if (!isExact) {
    for (const part of flow.reads) if (/^(r|zmm)/.test(part.name) && !isAddressing(part)) give(part, reach);
    give(memory, reach);
  }
  const birth = { by: 'arithmetic', bits: mask } as const;
  if (mnemonic !== 'lea') return { how: 'computed', constant, birth };
  if (flow.addressing.length === 0)
    return { how: 'made', constant: flow.displacement, birth: { by: 'constant', bits: mask } };
  return flow.addressing.every(({ name }) => name === 'rsp')
    ? { how: 'made', constant: flow.displacement, birth }
    : { how: 'computed', constant: flow.displacement || undefined, birth };
}

/** PUSHA and POPA. QEMU makes their accesses in an order of its own. */
function undoAll({ cpu, flow, loads, stores }: DecodedExecution, followed: FollowedBits): Effect {
  const isPush = flow.mnemonic.startsWith('push');
  const slots = (isPush ? stores : loads).slice(0, PUSHA_ORDER.length).toSorted((a, b) => a.physical - b.physical);
  for (const [at, slot] of slots.entries()) {
    const part = { kind: 'register', name: PUSHA_ORDER[at] ?? '', shift: 0n, bits: 8 * slot.size } as const;
    const bytes = bytesOf([slot], slot.size);
    const mask = isPush ? followed.takeMemory(bytes) : isStackPointer(part) ? 0n : followed.takeRegister(cpu, part);
    if (!isPush) followed.addMemory(bytes, mask);
    else if (!isStackPointer(part)) followed.addRegister(cpu, part, mask);
  }
  return { how: 'copied' };
}
