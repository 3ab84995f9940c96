// The file of a snapshot: one thing to a line, as an owner, a name and fields.

import { InputError, lineError, quoted } from '../../errors/errors.ts';
import { linesOf } from '../../tables/formats/literals.ts';
import { range } from '../../x86/numbers.ts';

export const NEWEST_FORMAT = 2;
export const ANY = '*';

export type Row = Readonly<Record<string, string>>;
/** By their names, such as "cpu0 0x10". */
export type Rows = ReadonlyMap<string, Row>;

export interface Snapshot {
  readonly format: number;
  readonly rows: Rows;
  /** The function that did what a row tells of. It is shown, and never compared. */
  readonly comments: ReadonlyMap<string, string>;
  /** Where each row stands in its file. */
  readonly lines?: ReadonlyMap<string, number>;
}

/** Fields that `stored` has as `*` stay so. */
export function snapshotText({ format, rows, comments }: Snapshot, stored?: Snapshot): string {
  const all = new Map(rows);
  for (const [name, row] of stored?.rows ?? []) {
    const open = Object.entries(row).filter(([, value]) => value === ANY);
    // A TSS that the CPUs load on demand has one row for all of them.
    const shared = name.replace(/^cpu\d+/, 'any');
    const target = !all.has(name) && all.has(shared) ? shared : name;
    const mayBeAbsent = name.startsWith('run ') || 'vectors' in row;
    if (open.length > 0 && (all.has(target) || mayBeAbsent))
      all.set(target, { ...all.get(target), ...Object.fromEntries(open) });
  }
  const lines = [...all].map(([name, row]) => {
    const comment = comments.get(name)?.replace(/\s+/g, ' ');
    return `${name} ${fieldsText(row)}${comment ? ` # ${comment}` : ''}`;
  });
  return `gdtlab snapshot ${format}\n# Written by gdtlab check --update. Replace a value with * to let it vary.\n${lines.join('\n')}\n`;
}

export const fieldsText = (row: Row): string =>
  Object.entries(row)
    .map((pair) => pair.join('='))
    .join(' ');

export function parseSnapshot(text: string): Snapshot {
  const [first, ...rest] = linesOf(text).filter((line) => !line.text.startsWith('#'));
  const version = /^gdtlab snapshot (\d+)$/.exec(first?.text ?? '')?.[1];
  if (!version) throw new InputError(`it is not a snapshot, which starts with "gdtlab snapshot ${NEWEST_FORMAT}"`);
  const format = Number(version);
  if (format < 1 || format > NEWEST_FORMAT)
    throw lineError(
      first?.number ?? 1,
      `format ${version} needs a newer gdtlab; this one reads formats 1 and ${NEWEST_FORMAT}`,
    );
  const [rows, comments, lines] = [new Map<string, Row>(), new Map<string, string>(), new Map<string, number>()];
  for (const { number, text: line } of rest) {
    const [content = '', ...comment] = format === 1 ? [line] : line.split(/\s+#\s*/);
    const [owner = '', thing, ...fields] = content.split(/\s+/);
    const isOwner = /^cpu\d+$/.test(owner) || (format > 1 && (owner === 'run' || owner === 'any'));
    if (!isOwner || fields.length === 0 || fields.some((field) => !/^\w+=\S+$/.test(field)))
      throw lineError(number, `${quoted(line)} is not a line of a snapshot, such as "cpu0 gdt limit=0x27"`);
    const name = `${owner} ${thing}`;
    if (rows.has(name)) throw lineError(number, `${quoted(name)} stands twice`);
    rows.set(
      name,
      Object.fromEntries(
        fields.map((field) => [field.slice(0, field.indexOf('=')), field.slice(field.indexOf('=') + 1)]),
      ),
    );
    lines.set(name, number);
    if (comment.length > 0) comments.set(name, comment.join(' '));
  }
  return { format, rows, comments, lines };
}

/** The other way round. What is no vector or port is left out. */
export function numbersIn(ranges: string): number[] {
  return ranges.split(',').flatMap((part) => {
    const [first = Number.NaN, last = first] = part.split('-').map(Number);
    return Number.isInteger(last - first) && last >= first && last <= 0xffff
      ? range(last - first + 1).map((step) => first + step)
      : [];
  });
}
