// Text from users and guests stays text, wherever it is shown.

export type Paint = (style: 'bold' | 'dim' | 'red' | 'green' | 'yellow', text: string) => string;

const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 } as const;

export const plain: Paint = (_, text) => text;
export const coloured: Paint = (style, text) => `\x1b[${CODES[style]}m${text}\x1b[0m`;

// biome-ignore lint/suspicious/noControlCharactersInRegex: \p{Cc} is slow to compile
const UNPRINTABLE = /[\0-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069\ufffe\uffff]/gu;

/** One line with no control characters and nothing that reorders text, and no marker that a CI runner obeys. */
export function printable(text: string): string {
  const escaped = (character: string): string =>
    `\\${character > '\xff' ? 'u' : 'x'}${character.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return text
    .replace(UNPRINTABLE, escaped)
    .replace(/^(\s*):(?=:)/, '$1\\x3a')
    .replaceAll('##[', '#\\x23[');
}

export const printableLines = (text: string): string => text.split('\n').map(printable).join('\n');

/** For HTML and XML, in text and in attributes. */
export function markup(text: string): string {
  return printableLines(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function wrapped(text: string, width: number): string[] {
  return text
    .split('\n')
    .flatMap((paragraph) => paragraph.match(new RegExp(`.{1,${width}}(?: |$)|\\S+ ?`, 'gs')) ?? [''])
    .map((line) => printable(line.trimEnd()));
}

/** Pads each column to its widest cell. */
export function columns(rows: readonly (readonly string[])[]): string[] {
  const widths: number[] = [];
  for (const row of rows)
    for (const [index, cell] of row.entries()) widths[index] = Math.max(widths[index] ?? 0, cell.length);
  return rows.map((row) =>
    row
      .map((cell, index) => cell.padEnd(widths[index] ?? 0))
      .join('  ')
      .trimEnd(),
  );
}
