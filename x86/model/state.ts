import type { Descriptor } from '../descriptor.ts';
import { type DescriptorTable, EMPTY } from '../descriptor-table.ts';
import { indexOf, isLocal } from '../selector.ts';
import type { TssBits } from '../tss.ts';

export type ProtectedMode = 'protected' | 'compatibility' | 'long';

export interface TaskRegister {
  readonly selector: number;
  readonly limit: number;
  readonly bits: TssBits;
  readonly bytes: Uint8Array;
}

/** All that the segmentation checks read. */
export interface Cpu {
  readonly mode: ProtectedMode;
  readonly cpl: number;
  readonly gdt: DescriptorTable;
  readonly ldt?: DescriptorTable;
  readonly tr?: TaskRegister;
  /** 57 with five-level paging. By default 48. */
  readonly addressWidth?: number;
}

/** Which check failed. */
export type Reason =
  | 'null-selector'
  | 'beyond-table'
  | 'local-selector'
  | 'not-code'
  | 'not-readable'
  | 'not-stack'
  | 'not-tss'
  | 'not-ldt'
  | 'invisible-type'
  | 'not-64-bit'
  | 'long-and-default'
  | 'not-present'
  | 'stack-not-present'
  | 'dpl'
  | 'rpl'
  | 'privileged'
  | 'busy'
  | 'upper-half-beyond-table'
  | 'upper-half-type'
  | 'non-canonical'
  | 'null-segment'
  | 'limit'
  | 'code-limit'
  | 'read-only'
  | 'execute-only'
  | 'tss-limit'
  | 'stack-room'
  | 'io-denied'
  | 'nested-task';

export interface Refusal {
  readonly ok: false;
  readonly vector: number;
  readonly errorCode: number;
  readonly reason: Reason;
  /** The selector at fault, with its RPL, even where the error code is 0. */
  readonly selector: number;
}

/** What an instruction leaves behind. Only the parts that it changes are present. */
export interface Success {
  readonly ok: true;
  readonly cs?: number;
  readonly ss?: number;
  readonly sp?: bigint;
  /** The linear address of the access or of the next instruction. */
  readonly linear?: bigint;
  /** LAR, LSL, VERR and VERW answer in ZF, and the first two give a value. */
  readonly zf?: boolean;
  readonly value?: number;
  /** Why ZF is clear. */
  readonly reason?: Reason;
  /** The TSS that a task switch entered. */
  readonly task?: number;
}

export type Outcome = Success | Refusal;

export const OK: Success = { ok: true };

/** An exception whose error code is the selector. */
export function refuse(vector: number, reason: Reason, selector: number): Refusal {
  return { ok: false, vector, errorCode: selector & 0xfffc, reason, selector };
}

/** An exception with error code 0. */
export function refuseZero(vector: number, reason: Reason, selector: number): Refusal {
  return { ok: false, vector, errorCode: 0, reason, selector };
}

export function tableOf(cpu: Cpu, selector: number): DescriptorTable | undefined {
  return isLocal(selector) ? cpu.ldt : cpu.gdt;
}

/** The descriptor that a selector names, if all of its first 8 bytes lie within the table's limit. */
export function lookUp(cpu: Cpu, selector: number): Descriptor | undefined {
  const table = tableOf(cpu, selector);
  return table && (selector | 7) <= table.limit ? (table.slots[indexOf(selector)] ?? EMPTY) : undefined;
}

/** The second half of a 16-byte descriptor lies within the limit, and has zero where a type and S would be. */
export function upperHalfProblem(cpu: Cpu, selector: number, descriptor: Descriptor): Reason | undefined {
  if (!descriptor.wide) return undefined;
  if ((selector | 7) + 8 > (tableOf(cpu, selector)?.limit ?? 0)) return 'upper-half-beyond-table';
  return descriptor.reserved & 0x1f00 ? 'upper-half-type' : undefined;
}

/** The TSS as it would be if its fields sat `shift` bytes earlier. */
export function shifted(tr: TaskRegister, shift: number): TaskRegister {
  const bytes = new Uint8Array(tr.bytes.length);
  if (shift > 0) bytes.set(tr.bytes.subarray(shift));
  else bytes.set(tr.bytes.subarray(0, shift), -shift);
  return { ...tr, bytes };
}

/** How far padding, or a field of the wrong width, moves the stacks. */
export const SHIFTS = [4, 8, -2, -4, 2] as const;
