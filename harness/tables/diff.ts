import type { ReadOptions } from '../../inputs/table-file.ts';
import { exactTableOf, type TableInput } from '../../inputs/table-input.ts';
import { type Difference, diffQuads } from '../../tables/diff.ts';
import type { Table } from '../../tables/table.ts';
import { hex } from '../../x86/numbers.ts';

/** Two tables, field by field. `expected` is the first's value, and `actual` the second's. */
export async function diff(first: TableInput, second: TableInput, options: ReadOptions = {}): Promise<Difference[]> {
  return diffTables(await exactTableOf(first, options), await exactTableOf(second, options));
}

export function diffTables(a: Table, b: Table): Difference[] {
  const differences = diffQuads(a.quads, b.quads, a.mode === 'long' || b.mode === 'long' ? 'long' : 'protected');
  const compare = (where: string, field: string, expected: string, actual: string): void => {
    if (expected !== actual) differences.push({ where, selector: null, field, expected, actual });
  };
  // A limit that only follows from the size says nothing new.
  if ([a, b].some(({ limit, quads }) => limit !== quads.length * 8 - 1))
    compare('GDTR', 'limit', hex(a.limit), hex(b.limit));
  if (a.base !== undefined && b.base !== undefined) compare('GDTR', 'base', hex(a.base), hex(b.base));
  compare('table', 'trailing bytes', a.trailing.join(' ') || 'none', b.trailing.join(' ') || 'none');
  for (const [selector, bytes] of Object.entries(a.contents)) {
    const other = b.contents[Number(selector)];
    const at = other
      ? Array.from({ length: Math.max(bytes.length, other.length) }).findIndex(
          (_, index) => bytes[index] !== other[index],
        )
      : -1;
    if (at >= 0)
      compare(
        hex(Number(selector), 2),
        `contents at byte ${hex(at)}`,
        ...([bytes, other].map((each) => (each?.[at] === undefined ? 'none' : hex(each[at]))) as [string, string]),
      );
  }
  return differences;
}
