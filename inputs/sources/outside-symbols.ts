// A fragment of assembly may use symbols that it does not define. It is assembled with two sets of stand-in values, and
// its table counts only if both give the same.

import { InputError } from '../../errors/errors.ts';
import { listed } from '../../x86/describe.ts';
import type { Binary } from '../locating/binary.ts';
import type { Complaint, Product } from './compile-folder.ts';

const MOST_ROUNDS = 100;
/** The first sets a bit in every field. A count of repeats or a byte operand needs a smaller one. */
const OTHER_VALUES = [0x1111_1111, 0x1111, 0x11, 1];

export type Assembler = (values: ReadonlyMap<string, number>) => Promise<Binary | Complaint[]>;

/** `pattern` finds the symbol's name in a complaint. */
export async function withOutsideSymbols(assemble: Assembler, pattern: RegExp): Promise<Product | Complaint[]> {
  const names = new Set<string>();
  const all = (value: number) => assemble(new Map([...names].map((name) => [name, value])));
  let made = await all(0);
  const first = made;
  for (let round = 0; Array.isArray(made) && round < MOST_ROUNDS; round++) {
    const missing = made.flatMap(({ message }) => pattern.exec(message)?.[1] ?? []).filter((name) => !names.has(name));
    if (missing.length === 0) return made.some(({ message }) => pattern.test(message)) ? (first as Complaint[]) : made;
    for (const name of missing) names.add(name);
    made = await all(0);
  }
  if (Array.isArray(made) || names.size === 0) return Array.isArray(made) ? made : { readings: [made] };
  const list = [...names];
  const ifTheyDiffer = `the table depends on what the file does not define: ${listed(list)}. Pass ${list.length > 1 ? 'their values' : 'its value'}, as in -D ${list[0]}=VALUE`;
  for (const value of OTHER_VALUES) {
    const other = await all(value).catch((error: unknown) =>
      error instanceof InputError ? [] : Promise.reject(error),
    );
    if (!Array.isArray(other)) return { readings: [made, other], ifTheyDiffer };
  }
  return first as Complaint[];
}
