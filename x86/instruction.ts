// A decoded instruction, as plain data.

import type { Access } from './model/access.ts';
import type { Operation } from './model/operation.ts';

export interface ControlWrite {
  readonly register: 'cr0' | 'cr3' | 'cr4' | 'efer';
  readonly value: bigint;
}

export interface Instruction {
  readonly text: string;
  readonly length?: number;
  /** What it asks of the table, with the operands' values. */
  readonly operation?: Operation;
  readonly accesses?: readonly Access[];
  /** In lower case. */
  readonly mnemonic?: string;
  /** The extensions that it belongs to: "SSE2", "XSAVE". */
  readonly features?: readonly string[];
  /** For IRET and RETF: the size of a slot, and the stack from its linear address up. */
  readonly frame?: { readonly size: number; readonly address: bigint; readonly bytes: Uint8Array };
  /** For a write to a control register. */
  readonly control?: ControlWrite;
}
