import type { CpuCapture } from '../../capture/cpu-state.ts';
import { gateLayout, segmentLayout, writeField } from '../../x86/descriptor-layout.ts';
import { tableMode } from '../../x86/registers.ts';
import { indexOf, isLocal, isNull } from '../../x86/selector.ts';
import type { Finding } from '../rule.ts';

export type CheckInput =
  | MemoryInput
  | Neighbours
  /** The variable at this linear address. */
  | { readonly kind: 'declaration'; readonly address: bigint }
  | { readonly kind: 'msr'; readonly number: number; readonly mask: bigint }
  | { readonly kind: 'flags'; readonly mask: bigint }
  | { readonly kind: 'register'; readonly name: string; readonly mask?: bigint }
  /** Of the instruction at the check: its register operands, or the registers in its address, or both and where it goes. */
  | { readonly kind: 'operands' | 'address' | 'target'; readonly mask?: bigint };

/** An entry that holds nothing, in its table. */
export interface Neighbours {
  readonly kind: 'neighbours';
  readonly table: MemoryInput;
  readonly own: MemoryInput;
  readonly hasNullEntry?: boolean;
}

export interface MemoryInput {
  readonly kind: 'linear' | 'physical';
  readonly address: bigint;
  readonly size: number;
  /** The bits at fault, from the first byte up. */
  readonly mask?: bigint;
}

export const isMemory = (input: CheckInput): input is MemoryInput =>
  input.kind === 'linear' || input.kind === 'physical';

export function entryInputs(
  { selector, fields }: Pick<Finding, 'selector' | 'fields'>,
  { registers, table = [], ldt = [] }: CpuCapture,
): CheckInput[] {
  if (selector === null || isNull(selector) || indexOf(selector) >= (isLocal(selector) ? ldt : table).length) return [];
  const { base } = isLocal(selector) ? registers.segments.ldtr : registers.gdtr;
  const [entries, address] = [isLocal(selector) ? ldt : table, base + BigInt(selector & ~7)];
  if (entries[indexOf(selector)] === 0n)
    return [emptyEntry('linear', base, 8 * entries.length, address, 8, !isLocal(selector))];
  const layouts: Readonly<Record<string, Parameters<typeof writeField>[1] | undefined>> = {
    ...gateLayout,
    ...segmentLayout,
  };
  const mask = fields?.reduce((all, field) => (layouts[field] ? writeField(all, layouts[field], -1n) : all), 0n);
  return [{ kind: 'linear', address, size: 8, mask: mask || ACCESS_BYTE }];
}

export const emptyEntry = (
  kind: MemoryInput['kind'],
  base: bigint,
  length: number,
  address: bigint,
  size: number,
  hasNullEntry = false,
): Neighbours => ({
  kind: 'neighbours',
  table: { kind, address: base, size: Math.min(length, 0x1000) },
  own: { kind, address, size },
  hasNullEntry,
});

const ACCESS_BYTE = 0xffn << 40n;

/** The stack pointer that the TSS gives ring 0. */
export function ringStackOf({ registers }: CpuCapture): MemoryInput {
  return { kind: 'linear', address: registers.segments.tr.base + 4n, size: tableMode(registers) === 'long' ? 8 : 4 };
}

/** Bits that a check has refused, and that the fix changes. Only their trace can earn an arrow. */
export interface Refused {
  /** What they are, as far as that is known: all ones that should be zeros, or the reverse. */
  readonly are?: 'ones' | 'zeros';
  /** For a selector or a pointer, its whole value. */
  readonly selector?: number;
  readonly isPointer?: boolean;
  /** Whether they are code, which nothing should have written to. */
  readonly isCode?: boolean;
  /** The address that belongs there. */
  readonly rightAddress?: bigint;
}

export function refusedBits(before: bigint, after: bigint): Refused {
  const wrong = before ^ after;
  return { are: (before & wrong) === wrong ? 'ones' : (before & wrong) === 0n ? 'zeros' : undefined };
}
