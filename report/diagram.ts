// A descriptor as the manual draws it: one row for each dword, the highest first.

import { type Descriptor, encode, layoutOf } from '../x86/descriptor.ts';
import { range } from '../x86/numbers.ts';
import type { Paint } from './text.ts';

export interface Cell {
  readonly field: string;
  readonly label: string;
  /** Such as "63-56". */
  readonly position: string;
  readonly bits: string;
}

const LABELS: Readonly<Record<string, string>> = {
  s: 'S',
  p: 'P',
  dpl: 'DPL',
  avl: 'AVL',
  l: 'L',
  db: 'D/B',
  g: 'G',
  target: 'selector',
};

export function diagramRows(descriptor: Descriptor): Cell[][] {
  const quads = encode(descriptor);
  const value = (quads[0] ?? 0n) | ((quads[1] ?? 0n) << 64n);
  const cells = Object.entries(layoutOf(descriptor)).flatMap(([field, runs]) =>
    runs.map(({ from, width }, index) => {
      const low = runs.slice(0, index).reduce((sum, run) => sum + run.width, 0);
      const label = runs.length > 1 ? `${field} ${low + width - 1}:${low}` : (LABELS[field] ?? field);
      const bits = BigInt.asUintN(width, value >> BigInt(from))
        .toString(2)
        .padStart(width, '0');
      return { from, field, label, position: width > 1 ? `${from + width - 1}-${from}` : String(from), bits };
    }),
  );
  cells.sort((a, b) => b.from - a.from);
  return range(quads.length * 2)
    .reverse()
    .map((dword) => cells.filter(({ from }) => from >> 5 === dword));
}

/** `marked` are the fields at fault. */
export function diagramText(descriptor: Descriptor, marked: readonly string[], paint: Paint): string[] {
  return diagramRows(descriptor).flatMap((cells) => {
    const widths = cells.map(({ label, bits, position }) => Math.max(label.length, bits.length, position.length, 3));
    const row = (edge: string, text: (cell: Cell) => string): string => {
      const shown = cells.map((cell, index) => {
        const padded = text(cell)
          .padStart(((widths[index] ?? 0) + text(cell).length) >> 1)
          .padEnd(widths[index] ?? 0);
        return marked.includes(cell.field) ? paint('red', padded) : padded;
      });
      return `${edge}${shown.join(edge)}${edge}`.trimEnd();
    };
    const rule = (left: string, middle: string, right: string): string =>
      left + widths.map((width) => '─'.repeat(width)).join(middle) + right;
    const marks = cells.some(({ field }) => marked.includes(field))
      ? [row(' ', ({ field, bits }) => (marked.includes(field) ? '^'.repeat(bits.length) : ''))]
      : [];
    return [
      row(' ', ({ position }) => position),
      rule('┌', '┬', '┐'),
      row('│', ({ label }) => label),
      row('│', ({ bits }) => bits),
      rule('└', '┴', '┘'),
      ...marks,
    ];
  });
}
