// Where the statements of C, Rust or Zig write to a variable. This serves where there is no machine code to follow.

import { demangle } from '../../host/demangler.ts';
import { sourceLiteral, withoutComments } from '../../tables/formats/literals.ts';
import type { Binary, Store } from '../locating/binary.ts';

export function withStatements(binary: Binary, source: string): Binary {
  const storesInto = async (from: bigint, to: bigint): Promise<Store[]> => {
    const name = /\w+$/.exec(demangle(binary.labels.find(({ address }) => address === from)?.name ?? ''))?.[0];
    const own = name ? storesIn(withoutComments(source, /\/\//), name, from) : [];
    return [...own, ...((await binary.storesInto?.(from, to)) ?? [])];
  };
  return { ...binary, storesInto };
}

function storesIn(text: string, name: string, from: bigint): Store[] {
  // A constant table is often copied to a variable of a like name, and completed there.
  const part = String.raw`\b(?:${name}|(?:\w+\.)+gdt(?=\[)|self\.entries(?=\[))(?:\.\w+)*(?:\[([^\]\n]{1,80})\])?(?:\.\w+)*`;
  const patterns = [
    String.raw`(?:^|[;{}):]|=>)[ \t]*${part}\s*(?:[|&^+-]|<<|>>)?=(?!=)`,
    String.raw`${part}\.(?:set|add|append|push|write|init|update)\w*\(`,
    String.raw`(?:&mut |&raw mut |addr_of_mut!\(|mem(?:cpy|set)\(&?)${part}`,
    String.raw`&(?:${name}|self\.entries)\[(?!0\])([^\]\n]{1,80})\]`,
  ];
  // An index counts entries only if the elements are not narrower.
  const isNarrow = new RegExp(
    String.raw`(short|int|char|int(8|16|32)_t|u(8|16|32))\s+${name}\b|\b${name}\s*:\s*\[\w*\]?u(8|16|32)`,
  ).test(text);
  return patterns.flatMap((pattern) =>
    [...text.matchAll(new RegExp(pattern, 'gm'))].map(({ 1: index = '', index: at }) => {
      const constant =
        /^\w+$/.test(index) &&
        new RegExp(String.raw`(?:const|#define)\s+${index}\b(?:\s*:\s*\w+)?[\s=]+(\w+)\s*[;\n]`).exec(text);
      const entry = isNarrow ? undefined : sourceLiteral(constant ? (constant[1] ?? '') : index.trim());
      const line = text.slice(0, at + 1).split('\n').length;
      return { address: from + 8n * (entry ?? 0n), isIndexed: entry === undefined, by: `line ${line}` };
    }),
  );
}
