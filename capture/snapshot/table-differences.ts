// How the tables and the CPUs differ from a snapshot.

import type { Difference } from '../../tables/diff.ts';
import { listed, portRangesText, rangesText } from '../../x86/describe.ts';
import type { Capture } from '../capture.ts';
import { ANY, numbersIn, type Row, type Rows } from './file.ts';
import { REGISTERS } from './table-rows.ts';

/** Field by field, which is all that format 1 asks for. */
export function diffRows(stored: Rows, live: Rows): Difference[] {
  return [...new Set([...stored.keys(), ...live.keys()])].flatMap((where): Difference[] => {
    const [before, after] = [stored.get(where), live.get(where)];
    const entry = / (0x[\da-f]+)$/.exec(where)?.[1];
    const place = { where, selector: entry ? Number(entry) : null };
    if (!before || !after) {
      const show = (row?: Row): string =>
        row
          ? (row.is ??
            Object.entries(row)
              .map((pair) => pair.join('='))
              .join(' '))
          : 'nothing';
      return where.endsWith(REGISTERS)
        ? []
        : [{ ...place, field: 'entry', expected: show(before), actual: show(after) }];
    }
    const changed = [...new Set([...Object.keys(before), ...Object.keys(after)])].filter(
      (field) => before[field] !== ANY && before[field] !== after[field],
    );
    return changed.map((field) => ({
      ...place,
      field,
      expected: before[field] ?? 'nothing',
      actual: after[field] ?? 'nothing',
    }));
  });
}

const GATES = /^(cpu\d+) (.+-gate)s\/(0x\w+)\/dpl(\d)(?:\/ist(\d))?$/;
/** The fields that hold a set, with the words for a member that is new and for one that is gone. */
const SETS: Readonly<Record<string, readonly [string, string]>> = {
  cr0: ['is now set', 'is now clear'],
  cr4: ['is now set', 'is now clear'],
  efer: ['is now set', 'is now clear'],
  stacks: ['is now set', 'is now 0'],
  ports: ['is now open', 'is now closed'],
};

/** Format 2: one sentence for each thing. What several CPUs share is said once. */
export function tableDifferences(stored: Rows, live: Rows, { controllers, cpus }: Capture): Difference[] {
  const isPlain = ([name]: [string, Row]): boolean =>
    !GATES.test(name) &&
    (!name.startsWith('run ') || (name === 'run pics' && controllers !== undefined && stored.has(name)));
  const plainOf = (rows: Rows): Rows => new Map([...rows].filter(isPlain));
  const all = [...diffRows(plainOf(stored), plainOf(live)).flatMap(sentencesOf), ...gateDifferences(stored, live)];
  const owners = new Map<string, Difference[]>();
  for (const each of all) owners.set(each.text ?? '', [...(owners.get(each.text ?? '') ?? []), each]);
  return [...owners].map(([text, same]) => {
    const names = same.flatMap(({ where }) => /^cpu(\d+)/.exec(where)?.[1] ?? []);
    const isOfAll =
      names.length === 0 ||
      (names.length === cpus.length && names.every((name) => cpus.some(({ index }) => String(index) === name)));
    return { ...(same[0] as Difference), text: isOfAll ? text : `CPU ${listed(names)}: ${text}` };
  });
}

function sentencesOf(difference: Difference): Difference[] {
  const { where, field, expected, actual, selector } = difference;
  const thing = where.slice(where.indexOf(' ') + 1);
  const subject = selector === null ? (SUBJECTS[thing] ?? thing.replace('tss/', 'TSS ')) : `entry ${thing}`;
  const said = (text: string): Difference => ({ ...difference, text });
  if (field === 'entry')
    return [said(actual === 'nothing' ? `${subject} is gone; it was ${expected}` : `${subject} is new: ${actual}`)];
  const words = SETS[field];
  if (!words)
    return [said(`${subject}: ${field === 'bases' ? 'vector bases' : field.toUpperCase()} ${expected} → ${actual}`)];
  const members = (text: string): Set<string> =>
    new Set(
      field === 'ports'
        ? numbersIn(text).map(String)
        : text.split(',').filter((name) => name !== 'none' && name !== 'nothing'),
    );
  const [old, now] = [members(expected), members(actual)];
  return [[...now].filter((name) => !old.has(name)), [...old].filter((name) => !now.has(name))].flatMap(
    (changed, side) => {
      if (field === 'ports')
        return changed.length > 0 ? said(`${subject}: port ${portRangesText(changed.map(Number))} ${words[side]}`) : [];
      return changed.map((name) =>
        said(`${field === 'stacks' ? `${subject}: ` : `${field.toUpperCase()}.`}${name.toUpperCase()} ${words[side]}`),
      );
    },
  );
}

const SUBJECTS: Readonly<Record<string, string>> = {
  gdt: 'the GDT',
  tss: 'the TSS',
  msrs: 'the MSRs',
  'system-calls': 'the MSRs',
  pics: 'the PICs',
  segments: 'the segment registers',
};

/** Vectors that have changed in the same way share a sentence. */
function gateDifferences(stored: Rows, live: Rows): Difference[] {
  const byVector = (rows: Rows): Map<string, string> =>
    new Map(
      [...rows].flatMap(([name, { vectors = '' }]) =>
        GATES.test(name)
          ? numbersIn(vectors).map((vector) => [`${GATES.exec(name)?.[1]} ${vector}`, name] as const)
          : [],
      ),
    );
  const [before, after] = [byVector(stored), byVector(live)];
  const changes = new Map<string, { old?: string; now?: string; vectors: number[] }>();
  for (const key of new Set([...before.keys(), ...after.keys()])) {
    const [old, now] = [before.get(key), after.get(key)];
    if (old === now || (old === undefined && stored.get(now ?? '')?.vectors === ANY)) continue;
    const change = changes.get(`${old} ${now}`) ?? { old, now, vectors: [] };
    change.vectors.push(Number(key.split(' ')[1]));
    changes.set(`${old} ${now}`, change);
  }
  return [...changes.values()].map(({ old, now, vectors }) => ({
    where: old ?? now ?? '',
    selector: null,
    field: old && now ? 'vectors' : 'entry',
    expected: old ?? 'nothing',
    actual: now ?? 'nothing',
    text: `${vectors.length > 1 ? 'vectors' : 'vector'} ${rangesText(vectors.sort((a, b) => a - b))}: ${gateChange(old, now)}`,
  }));
}

function gateChange(old?: string, now?: string): string {
  const [before, after] = [old, now].map((name) => {
    const [, , kind, selector, dpl, ist = '0'] = GATES.exec(name ?? '') ?? [];
    return kind ? [kind.replace('-', ' '), selector, dpl, ist] : undefined;
  });
  if (!before || !after) return before ? `the ${before[0]} is gone` : `a new ${after?.[0]}, with DPL ${after?.[2]}`;
  return ['', 'selector ', 'DPL ', 'IST ']
    .flatMap((label, at) => (before[at] === after[at] ? [] : `${label}${before[at]} → ${after[at]}`))
    .join(', ');
}
