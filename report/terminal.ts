// The report that the command line and the matchers print.

import type { Finding } from '../diagnosis/rule.ts';
import { looksLikeOtherData } from '../tables/descriptor-heuristics.ts';
import { type Difference, differenceText } from '../tables/diff.ts';
import { details, kindName } from '../x86/describe.ts';
import { hex, quadHex } from '../x86/numbers.ts';
import type { Registers } from '../x86/registers.ts';
import { isNull, selectorHex, selectorRegisters } from '../x86/selector.ts';
import { diagramText } from './diagram.ts';
import { findingLines, timelineLines } from './finding-lines.ts';
import type { Result, Step } from './result.ts';
import { markOf } from './result.ts';
import { standingLines } from './standing.ts';
import {
  annotated,
  counted,
  engineNames,
  headline,
  KEEP_RUNNING,
  mainTable,
  nameOf,
  uncheckedText,
} from './summary.ts';
import { columns, type Paint, plain, printable } from './text.ts';

export interface TextOptions {
  readonly paint?: Paint;
  /** Notes, and every entry of a long table. */
  readonly verbose?: boolean;
  /** The verdict and the findings only. */
  readonly brief?: boolean;
  /** For one run of a suite: the findings that are told elsewhere, as is what was not checked. */
  readonly leavesOut?: (finding: Finding) => boolean;
}

const MARK_COLOURS = { '✓': 'green', '!': 'yellow', '✗': 'red' } as const;
const [MOST_ENTRIES, SERIAL_LINES] = [40, 8];

export function resultText(result: Result, { paint = plain, verbose, brief, leavesOut }: TextOptions = {}): string {
  const mark = markOf(result);
  const title = `${paint(MARK_COLOURS[mark], mark)} ${paint('bold', printable(nameOf(result)))}: ${printable(headline(result))}`;
  const shown = result.findings.filter(({ severity }) => verbose || severity !== 'note');
  const hidden = result.findings.length - shown.length;
  // The tables have no part in why a kernel hangs.
  const full = verbose || !(brief || result.capture.deadlock);
  const blocks = [
    panicLines(result, paint),
    ...shown.map((finding) => (leavesOut?.(finding) ? [] : findingLines(finding, result, paint))),
    standingLines(result),
    mark === '✓' || result.panic ? [] : lastLines('Last serial output:', result.serial, paint),
    mark === '✓' || result.panic ? [] : lastLines('On the screen:', result.capture.screen, paint),
    ...(full
      ? [
          tableLines(result, paint, verbose),
          stepLines(result, paint),
          ...registerBlocks(result, paint, verbose),
          probeLines(result, paint),
          verbose ? titled(['History:', ...timelineLines(result, [...result.history.keys()])], paint) : [],
        ]
      : []),
    mark !== '✓' && result.symbolsNote && result.capture.stop?.started ? [printable(result.symbolsNote)] : [],
    result.snapshotWritten === undefined ? [] : [`Wrote the snapshot ${printable(result.snapshotWritten)}.`],
    leavesOut
      ? []
      : [printable(uncheckedText(result)), result.endedGuest ? `gdtlab ended the guest. ${KEEP_RUNNING}` : ''].filter(
          Boolean,
        ),
    full && hidden > 0 ? [paint('dim', `--verbose shows ${counted(hidden, 'note')}.`)] : [],
  ];
  return withBlocks(title, blocks);
}

/** One descriptor, with its bit diagram. */
export function descriptorText(result: Result, { paint = plain, verbose }: TextOptions = {}): string {
  const descriptor = mainTable(result)?.cpu.gdt.slots[1];
  if (!descriptor) return resultText(result);
  const shown = result.findings.filter(({ severity }) => verbose || severity !== 'note');
  const title = `${result.ok ? paint('green', '✓') : paint('red', '✗')} ${paint('bold', printable(result.input))}: ${[kindName(descriptor), details(descriptor)].filter(Boolean).join(', ')}`;
  return withBlocks(title, [
    diagramText(
      descriptor,
      shown.flatMap(({ fields = [] }) => fields),
      paint,
    ),
    ...shown.map((finding) => findingLines(finding, result, paint)),
  ]);
}

export function differencesText(
  first: string,
  second: string,
  differences: readonly Difference[],
  { paint = plain }: TextOptions = {},
): string {
  const names = `${printable(first)} and ${printable(second)}`;
  if (differences.length === 0) return `${paint('green', '✓')} ${names} are the same\n`;
  return withBlocks(`${paint('red', '✗')} ${names} differ in ${counted(differences.length, 'field')}`, [
    differences.map((each) => printable(differenceText(each))),
  ]);
}

export const indented = (lines: readonly string[]): string =>
  `\n${lines.map((line) => `  ${line}`.trimEnd()).join('\n')}\n`;

function withBlocks(title: string, blocks: readonly (readonly string[])[]): string {
  return `${title}\n${blocks
    .filter((lines) => lines.length > 0)
    .map(indented)
    .join('')}`;
}

function panicLines({ capture: { panic } }: Result, paint: Paint): string[] {
  if (!panic) return [];
  const lines = [...(panic.before?.split('\n') ?? []), ...panic.text.split('\n').slice(0, 2 * SERIAL_LINES)];
  return [paint('dim', `On ${panic.on}:`), ...lines.map((line) => `│ ${printable(line.slice(0, 200))}`)];
}

function lastLines(title: string, text: string | undefined, paint: Paint): string[] {
  const lines = (text ?? '')
    .split('\n')
    .filter((line) => line.trim())
    .slice(-SERIAL_LINES);
  return lines.length === 0 ? [] : [paint('dim', title), ...lines.map((line) => `│ ${printable(line.slice(-200))}`)];
}

function titled([title = '', ...rest]: readonly string[], paint: Paint): string[] {
  return rest.length === 0 ? [] : [paint('dim', title), ...rest];
}

function tableLines(result: Result, paint: Paint, verbose?: boolean): string[] {
  const loadedTable = mainTable(result);
  if (
    !loadedTable ||
    result.capture.stop?.started === false ||
    result.findings.some(({ rule }) => rule === 'gdt-overwritten' || rule === 'lgdt-operand') ||
    (loadedTable.live &&
      2 * loadedTable.entries.filter(({ quad }) => looksLikeOtherData(quad)).length > loadedTable.entries.length)
  )
    return [];
  // A long table is cut short, but never of an entry that is in use.
  const entries = annotated(loadedTable, loadedTable.entries).filter(
    ({ roles, registers }, index) => verbose || index < MOST_ENTRIES || roles.length + registers.length > 0,
  );
  const rows = entries.map(({ selector, quad, descriptor, name, roles, registers }) => {
    const written = result.cpuWrites?.find((write) => write.selector === selector);
    const uses = [
      name === undefined ? '' : printable(name),
      ...roles,
      loadedTable.live ? registers.join(' ').toUpperCase() : '',
      written ? `the CPU set its ${written.bit} bit` : '',
    ];
    return [
      selectorHex(selector),
      quadHex(quad),
      kindName(descriptor),
      details(descriptor),
      uses.filter(Boolean).join(', '),
    ];
  });
  const more = loadedTable.entries.length - entries.length;
  const heading = [
    '',
    loadedTable.partial ? 'cached' : loadedTable.live ? 'in guest memory' : 'generated',
    '',
    '',
    loadedTable.live ? 'held by' : 'role',
  ];
  return [
    ...titled(columns([heading, ...rows]), paint),
    ...(more > 0 ? [`--verbose shows ${more} more entries.`] : []),
  ];
}

function stepLines({ steps = [] }: Result, paint: Paint): string[] {
  const words: Record<Step['status'], [string, string]> = {
    proved: [paint('green', '✓'), ''],
    failed: [paint('red', '✗'), 'faulted'],
    scaffold: ['-', "on the stub's own descriptor: the table has none that suits"],
    skipped: ['-', 'skipped: no selector has this role'],
    'not reached': ['-', 'not reached'],
  };
  const lines = columns(
    steps.map(({ name, status, selector }) => [
      name,
      `${selector === undefined ? '' : `${selectorHex(selector)} `}${words[status][1]}`,
    ]),
  );
  return steps.map(({ status }, index) => `${words[status][0]} ${lines[index]}`);
}

function registerBlocks({ capture, command }: Result, paint: Paint, verbose?: boolean): string[][] {
  const { cpus, fault, readBack, stop } = capture;
  if (fault?.stateUnknown || (!verbose && (fault || stop?.started === false))) return [];
  const blocks = cpus.slice(0, verbose ? undefined : 2).map(({ index, registers }) => {
    const { mode, cpl, gdtr } = registers;
    return [
      paint('dim', `CPU ${index}: ${mode} mode, CPL ${cpl}, GDTR base ${hex(gdtr.base)}, limit ${hex(gdtr.limit)}`),
      ...columns(cacheRows(registers)),
    ];
  });
  return command === 'boot' && !fault && readBack?.length === 0
    ? [...blocks, ['Guest memory and the hidden caches match the generated bytes.']]
    : blocks;
}

/** Registers with the same contents share a row. */
function cacheRows({ segments, mode }: Registers): string[][] {
  const rows = new Map<string, string[]>();
  for (const register of selectorRegisters) {
    const { selector, base, limit, flags } = segments[register];
    const unused = isNull(selector) && (mode !== 'real' || register === 'tr' || register === 'ldtr');
    const text = unused
      ? 'null'
      : [selectorHex(selector), `base ${hex(base)}`, `limit ${hex(limit)}`, `flags ${hex(flags >> 8, 4)}`].join('\n');
    rows.set(text, [...(rows.get(text) ?? []), register.toUpperCase()]);
  }
  return [...rows].map(([text, names]) => [names.join(' '), ...text.split('\n')]);
}

function probeLines({ probes = [], engine = 'qemu' }: Result, paint: Paint): string[] {
  const rows = probes.map((count) => [count.group, String(count.engine), String(count.model)]);
  return titled(columns([['probes', `seen on ${engineNames[engine]}`, 'from the model'], ...rows]), paint);
}
