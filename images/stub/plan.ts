// The plan: the data that drives the stub. One list of fields gives both its bytes and its NASM source.

import { hex, writeNumber } from '../../x86/numbers.ts';

export const PLAN_OFFSET = 0x1000;

type Size = 1 | 2 | 4 | 8;

const fields = {
  scaffold: [[8, 8, 8, 8, 8], "the stub's own table: null, 16-bit code and data, 32-bit code, 64-bit code"],
  scaffold_gdtr: [[2, 4], 'limit and base'],
  to_16_bit: [[4, 2], 'offset and selector'],
  to_real_mode: [[2, 2], 'offset and segment'],
  no_idt: [[2, 4], 'limit 0'],
  origin: [[4], 'where the stub runs'],
  cr0: [[4], 'PE, and for a protected-mode table PG'],
  cr3: [[4], 'the page tables'],
  first_gdtr: [[2, 4], 'loaded in real mode'],
  first_jump: [[4, 2], 'into protected mode'],
  second_gdtr: [[2, 4], 'loaded in compatibility mode'],
  second_jump: [[4, 2], 'into 64-bit mode'],
  final_gdtr: [[2, 8], 'loaded in 64-bit mode'],
  final_jump: [[4, 2], 'to the landing'],
  data: [[2], 'for DS, ES, FS, GS and SS; 0 skips them'],
  tss: [[2], 'for LTR; 0 skips it'],
  ldt: [[2], 'for LLDT'],
  loads_first: [[1], '1 if the code segment has no room for the loads'],
  copy_from: [[2], 'the landing, if the code segment cannot reach it'],
  copy_to: [[2, 2], 'offset and segment'],
  copy_count: [[2], 'bytes'],
  copy_rest_to: [[2, 2], 'the piece on the next page'],
  copy_rest_count: [[2], 'bytes'],
} as const satisfies Record<string, readonly [readonly Size[], string]>;

/** A field that is left out is zero. */
export type Plan = { readonly [Name in keyof typeof fields]?: readonly (number | bigint)[] };

export const SCAFFOLD = { code16: 0x08, code32: 0x18, code64: 0x20 } as const;

const named = Object.entries(fields) as [keyof Plan, readonly [readonly Size[], string]][];

export function writePlan(bytes: Uint8Array, plan: Plan): void {
  let offset = PLAN_OFFSET;
  for (const [name, [sizes]] of named) {
    for (const [index, size] of sizes.entries()) {
      writeNumber(bytes, offset, size, BigInt(plan[name]?.[index] ?? 0));
      offset += size;
    }
  }
}

export function planSource(plan: Plan): string {
  const directives = { 1: 'db', 2: 'dw', 4: 'dd', 8: 'dq' };
  const lines = named.flatMap(([name, [sizes, meaning]]) => [
    `${`.${name}:`.padEnd(20)}; ${meaning}`,
    ...sizes.map((size, index) => `    ${directives[size]} ${hex(plan[name]?.[index] ?? 0, size * 2)}`),
  ]);
  return `plan:\n${lines.join('\n')}\n`;
}

export const blankPlanSource = (): string => planSource({});
