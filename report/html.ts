// The HTML report's contents. Every text that is not ours goes through `markup`.

import type { LoadedTable } from '../capture/loaded-tables.ts';
import type { Finding } from '../diagnosis/rule.ts';
import type { Difference } from '../tables/diff.ts';
import type { Table } from '../tables/table.ts';
import { details, kindName } from '../x86/describe.ts';
import { type Descriptor, isCode, isGate } from '../x86/descriptor.ts';
import { descriptorTable, EMPTY } from '../x86/descriptor-table.ts';
import { extent } from '../x86/model/access.ts';
import { attempt } from '../x86/model/operation.ts';
import { lookUp } from '../x86/model/state.ts';
import { hex, quadHex, range } from '../x86/numbers.ts';
import { cacheQuad } from '../x86/registers.ts';
import { indexOf, isLocal, isNull, selectorHex, selectorRegisters } from '../x86/selector.ts';
import { decodeTss, tssLayouts } from '../x86/tss.ts';
import { diagramRows } from './diagram.ts';
import { grid, paged, section } from './html-page.ts';
import { timelineHtml, wholeTimelineHtml } from './html-timeline.ts';
import { inWords, withCode } from './plain-words.ts';
import type { Result } from './result.ts';
import { markOf } from './result.ts';
import { standingLines } from './standing.ts';
import {
  type Annotated,
  annotated,
  backtraceText,
  counted,
  engineNames,
  headline,
  mainTable,
  originRows,
  placeLine,
  uncheckedText,
} from './summary.ts';
import { markup } from './text.ts';

const VERDICTS = { '✓': ['good', 'Passed'], '!': ['warning', 'Not vouched for'], '✗': ['error', 'Failed'] } as const;
const verdict = (mark: keyof typeof VERDICTS, input: string, text: string): string =>
  `<h1><span class="${VERDICTS[mark][0]}">${mark} ${VERDICTS[mark][1]}</span> ${markup(input)}: ${markup(text)}</h1>`;
const preformatted = (text: string): string => text.trim() && `<pre>${markup(text.replaceAll('\t', '  '))}</pre>`;
const label = ({ selector }: { selector: number }): string => selectorHex(selector);

export function resultHtml(result: Result): string {
  const { input, findings, serial = '', steps = [], probes = [], engine = 'qemu' } = result;
  const loadedTable = mainTable(result);
  const entries = loadedTable ? annotated(loadedTable, loadedTable.entries) : [];
  const marks = new Map<number, string[]>();
  const serious = findings.filter(({ severity }) => severity !== 'note');
  const notes = findings.filter(({ severity }) => severity === 'note');
  for (const { selector, also = [], fields = [] } of serious)
    for (const each of selector === null ? [] : [selector, ...also])
      marks.set(each & ~3, [...(marks.get(each & ~3) ?? []), ...fields]);
  // The entries at fault come first, so that they are never in a part that is closed.
  const ordered =
    entries.length > 64
      ? entries.toSorted((a, b) => Number(marks.has(b.selector)) - Number(marks.has(a.selector)))
      : entries;
  return `<article>${verdict(markOf(result), input, headline(result))}
${serious.map((finding) => findingHtml(finding, result)).join('')}
${section('Where it stands', preformatted(standingLines(result).join('\n')))}
${section('Last serial output', preformatted(serial))}
${section('On the screen', preformatted(result.capture.screen ?? (result.panic?.on === 'the screen' ? result.panic.text : '')))}
${result.unchecked.length > 0 ? `<p class="note">${markup(uncheckedText(result))}</p>` : ''}
${notes.length > 0 ? `<details><summary>${counted(notes.length, 'note')}</summary>${notes.map((finding) => findingHtml(finding, result)).join('')}</details>` : ''}
${section(
  'Descriptors',
  paged(ordered, label, (part) => part.map((entry) => entryHtml(entry, marks.get(entry.selector))).join('')),
)}
${section('Timeline', wholeTimelineHtml(result))}
${section('Registers', generalHtml(result) + (loadedTable ? registersHtml(result, loadedTable) : ''))}
${section(
  'What each segment covers',
  loadedTable
    ? paged(
        entries.filter(({ descriptor }) => descriptor.s),
        label,
        (part) => coverageHtml(part, loadedTable),
      )
    : '',
)}
${section('Which ring may load what', loadedTable && !loadedTable.partial ? paged(entries, label, (part) => ringsHtml(part, loadedTable)) : '')}
${section('TSS', loadedTable ? tssHtml(loadedTable) : '')}
${section(
  'Steps',
  grid(
    ['step', 'selector', 'outcome'],
    steps.map(({ name, selector, status }) => [name, selector === undefined ? '' : selectorHex(selector), status]),
  ),
)}
${section(
  'Probes',
  grid(
    ['group', `seen on ${engineNames[engine]}`, 'from the model'],
    probes.map((count) => [count.group, String(count.engine), String(count.model)]),
  ),
)}
</article>`;
}

export function errorHtml(input: string, message: string): string {
  return `<article>${verdict('✗', input, 'could not be judged')}<pre>${markup(message)}</pre></article>`;
}

export function diffHtml(
  names: readonly [string, string],
  tables: readonly [Table, Table],
  differences: readonly Difference[],
): string {
  const slots = tables.map(({ quads, mode }) => descriptorTable(quads, mode).slots);
  const fields = new Map<number, string[]>();
  for (const { selector, field } of differences)
    if (selector !== null) fields.set(selector, [...(fields.get(selector) ?? []), field]);
  const pair = ([selector, marked]: [number, string[]]): string =>
    `<div class="entry"><b>${selectorHex(selector)}</b>${slots.map((each, side) => `<div>${markup(names[side] ?? '')}: ${kindName(each[indexOf(selector)] ?? EMPTY)}</div>${diagramHtml(each[indexOf(selector)] ?? EMPTY, marked)}`).join('')}</div>`;
  const rows = (part: readonly Difference[]): string =>
    grid(
      ['where', 'field', ...names.map(markup)],
      part.map(({ where, field, expected, actual }) => [where, field, expected, actual].map(markup)),
    );
  return `<article>${verdict(differences.length === 0 ? '✓' : '✗', names.join(' and '), differences.length > 0 ? `differ in ${counted(differences.length, 'field')}` : 'are the same')}
${paged(differences, ({ where }) => markup(where), rows)}${section(
  'Descriptors',
  paged(
    [...fields],
    ([selector]) => selectorHex(selector),
    (part) => part.map(pair).join(''),
  ),
)}</article>`;
}

const prose = (text: string): string => withCode(markup(text), (code) => `<code>${code}</code>`);

/** At the fault. */
function generalHtml({ capture: { fault } }: Result): string {
  if (!fault || fault.stateUnknown) return '';
  const { general, ip, flags, cr0, cr2, cr3, cr4, efer } = fault.registers;
  const all = Object.entries({ rip: ip, rflags: flags, ...general, cr0, cr2, cr3, cr4, efer });
  return grid(
    ['register', 'at the fault'],
    all.map(([name, value]) => [name.toUpperCase(), `<code>${hex(value)}</code>`]),
  );
}

function findingHtml(finding: Finding, result: Result): string {
  const { severity, rule, event, message, fix, trial, events = [] } = inWords(finding, result.findings);
  const line = (text: string): string => text && `<p><code>${markup(text)}</code></p>`;
  const origin = finding.origin?.length
    ? grid(
        ['', 'role', 'place', 'source'],
        originRows(finding).map((cells, row) => [finding.origin?.[row]?.blamed ? '→' : '', ...cells].map(markup)),
      )
    : line(placeLine(finding));
  const place = origin + (event ? line(backtraceText(result)) : '');
  return `<div class="finding ${severity}"><b>${severity}</b> <code>${rule}</code>${event ? `<p><code>${markup(event)}</code></p>` : ''}<p>${prose(message)}</p>${place}${events.length > 1 ? timelineHtml(result, events) : ''}${fix && `<p><b>Fix:</b> ${prose(fix)}.</p>`}${trial ? `<p>${prose(trial)}</p>` : ''}</div>`;
}

function diagramHtml(descriptor: Descriptor, marked: readonly string[] = []): string {
  const rows = diagramRows(descriptor).map((cells) => {
    const boxes = cells.map(({ field, label: name, position, bits }) => {
      const tag = marked.includes(field) ? 'mark' : 'span';
      return `<${tag} class="w${bits.length}"><small>${position}</small><i>${name}</i>${bits}</${tag}>`;
    });
    return `<div class="bits">${boxes.join('')}</div>`;
  });
  return `<div class="scroll">${rows.join('')}</div>`;
}

function entryHtml(
  { selector, quad, descriptor, name, roles, registers }: Annotated,
  marked?: readonly string[],
): string {
  const uses = [name ?? '', ...roles, registers.join(' ').toUpperCase()].filter(Boolean).join(', ');
  const title = `<b class="${marked ? 'error' : ''}">${selectorHex(selector)}</b> <code>${quadHex(quad)}</code> ${kindName(descriptor)}, ${details(descriptor)} <small>${markup(uses)}</small>`;
  return `<details class="entry" open><summary>${title}</summary>${diagramHtml(descriptor, marked)}</details>`;
}

function registersHtml({ capture }: Result, { cpu }: LoadedTable): string {
  const { generated } = capture;
  return capture.cpus
    .map(({ index, registers: { segments, mode, cpl, gdtr }, table = [] }) => {
      const rows = selectorRegisters.map((register) => {
        const cache = segments[register];
        const name = register.toUpperCase();
        if (isNull(cache.selector) || mode === 'real')
          return [name, selectorHex(cache.selector), ...(generated ? [''] : []), '', '', '', ''];
        const quadIn = (quads: readonly bigint[]): string =>
          isLocal(cache.selector) || indexOf(cache.selector) >= quads.length
            ? ''
            : quadHex(quads[indexOf(cache.selector)] ?? 0n);
        return [
          name,
          selectorHex(cache.selector),
          ...(generated ? [quadIn(cpu.gdt.quads)] : []),
          quadIn(table),
          quadHex(cacheQuad(cache)),
          hex(cache.base),
          hex(cache.limit),
        ];
      });
      const heads = [
        'register',
        'selector',
        ...(generated ? ['generated'] : []),
        'in guest memory',
        'hidden cache',
        'base',
        'limit',
      ];
      return `<p>CPU ${index}: ${mode} mode, CPL ${cpl}, GDTR base <code>${hex(gdtr.base)}</code>, limit <code>${hex(gdtr.limit)}</code></p>${grid(heads, rows)}`;
    })
    .join('');
}

function coverageHtml(entries: readonly Annotated[], { mode }: LoadedTable): string {
  const SPACE = 2 ** 32;
  const rows = entries.flatMap(({ selector, descriptor: d }) => {
    if (isGate(d)) return [];
    const { first, last } = extent(d);
    const flat = mode === 'long' && isCode(d) && d.l === 1;
    const [start, size] = flat ? [0, SPACE] : [(Number(d.base) + first) % SPACE, last - first + 1];
    const bar = (from: number): string =>
      `<rect x="${((100 * from) / SPACE).toFixed(2)}%" width="${Math.max(0.6, (100 * size) / SPACE).toFixed(2)}%" height="100%"/>`;
    const text = flat
      ? 'everything: 64-bit code has no base or limit'
      : size > 0
        ? `${hex(start)} to ${hex((start + size - 1) % SPACE)}`
        : '<mark>nothing</mark>';
    return [
      [
        selectorHex(selector),
        kindName(d),
        `<svg aria-hidden="true">${size > 0 ? bar(start) + (start + size > SPACE ? bar(start - SPACE) : '') : ''}</svg>`,
        text,
      ],
    ];
  });
  return grid(
    ['selector', 'kind', '0 to 4 GiB', `linear addresses${mode === 'long' ? ', outside 64-bit code' : ''}`],
    rows,
  );
}

function ringsHtml(entries: readonly Annotated[], { cpu }: LoadedTable): string {
  const rows = entries.map(({ selector: slot, descriptor }) => {
    const cells = range(4).map((cpl) => {
      const [here, selector] = [{ ...cpu, cpl }, slot | cpl];
      const may = {
        [descriptor.s ? 'CS' : 'CALL']: attempt(here, { op: 'call', selector, offset: 0n }),
        SS: attempt(here, { op: 'load', register: 'ss', selector }),
        'DS ES FS GS': attempt(here, { op: 'load', register: 'ds', selector }),
        TR: attempt(here, { op: 'ltr', selector }),
        LDTR: attempt(here, { op: 'lldt', selector }),
      };
      return (
        Object.entries(may)
          .flatMap(([name, { ok }]) => (ok ? name : []))
          .join(' ') || '–'
      );
    });
    return [selectorHex(slot), kindName(descriptor), ...cells];
  });
  return grid(['selector', 'kind', ...range(4).map((ring) => `ring ${ring}`)], rows);
}

function tssHtml({ cpu, roles }: LoadedTable): string {
  const { tr } = cpu;
  const descriptor = lookUp(cpu, roles.tss ?? 0);
  if (!tr)
    return roles.tss && descriptor
      ? `<p>${selectorHex(roles.tss)} is a ${kindName(descriptor)}: ${details(descriptor)}. The table does not give its contents.</p>`
      : '';
  const fields = Object.entries(decodeTss(tr.bits, tr.bytes)).filter(
    ([name, value]) => value !== 0n || /^([er]?sp0|ss0|ioMapBase)$/.test(name),
  );
  const rows = fields.map(([name, value]) => [hex(tssLayouts[tr.bits][name]?.[0] ?? 0, 2), name, hex(value)]);
  return `<p>${selectorHex(tr.selector)}, ${tr.bits}-bit, limit <code>${hex(tr.limit)}</code>. Fields that are not shown are 0.</p>${grid(['byte', 'field', 'value'], rows)}`;
}
