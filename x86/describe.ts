import {
  bitsOf,
  byteLimit,
  type Descriptor,
  isBusy,
  isCode,
  isConforming,
  isData,
  isExpandDown,
  isGate,
  isReadable,
  isWritable,
} from './descriptor.ts';
import { hex } from './numbers.ts';
import { selectorHex } from './selector.ts';
import { hasErrorCode, isProtectionFault, PAGE_ERROR, SELECTOR_ERROR, vectors } from './vectors.ts';

/** What a descriptor is, in a few words: "64-bit code", "read-only data", "busy 32-bit TSS". */
export function kindName(d: Descriptor): string {
  const size = `${bitsOf(d)}-bit`;
  if (isCode(d)) return `${isReadable(d) ? '' : 'execute-only '}${isConforming(d) ? 'conforming ' : ''}${size} code`;
  if (isData(d)) return `${isWritable(d) ? '' : 'read-only '}${isExpandDown(d) ? 'expand-down ' : ''}data`;
  if (d.kind === 'tss') return `${isBusy(d) ? 'busy ' : ''}${size} TSS`;
  if (d.kind === 'ldt') return 'LDT';
  if (d.kind === 'task-gate') return 'task gate';
  if (isGate(d)) return `${size} ${d.kind.replace('-', ' ')}`;
  return d.kind === 'null' ? 'empty' : `reserved type ${hex(d.type)}`;
}

/** The same, to follow "entry 3 is". */
export function kindPhrase(d: Descriptor): string {
  if (d.kind === 'null') return 'empty';
  if (d.s) return `ring ${d.dpl} ${kindName(d)}`;
  return d.kind === 'reserved' ? `of ${kindName(d)}` : `${d.kind === 'ldt' ? 'an' : 'a'} ${kindName(d)}`;
}

/** The values that matter, on one line. */
export function details(d: Descriptor): string {
  if (d.kind === 'null') return '';
  const ring = `DPL ${d.dpl}${d.p ? '' : ', not present'}`;
  if (d.kind === 'task-gate') return `${ring}, to ${selectorHex(d.target)}`;
  if (isGate(d)) return `${ring}, to ${selectorHex(d.target)}:${hex(d.offset)}`;
  return `${ring}, base ${hex(d.base)}, limit ${hex(byteLimit(d))}`;
}

const exceptions = '#DE #DB NMI #BP #OF #BR #UD #NM #DF - #TS #NP #SS #GP #PF - #MF #AC #MC #XM #VE #CP'.split(' ');

/** "#GP(0x28)", "#UD", or "interrupt 0x20". */
export function exceptionName(vector: number, errorCode?: number): string {
  const name = exceptions[vector];
  if (!name || name === '-') return `interrupt ${hex(vector)}`;
  return errorCode !== undefined && hasErrorCode(vector) ? `${name}(${errorCode === 0 ? 0 : hex(errorCode)})` : name;
}

export function errorCodeMeaning(vector: number, code: number): string {
  if (vector === vectors.pageFault) {
    const access = code & PAGE_ERROR.fetch ? 'fetch from' : code & PAGE_ERROR.write ? 'write to' : 'read of';
    const page =
      code & PAGE_ERROR.reserved
        ? 'has a reserved bit set'
        : code & PAGE_ERROR.present
          ? 'forbids it'
          : 'is not present';
    return `${code & PAGE_ERROR.user ? 'user' : 'supervisor'} ${access} a page that ${page}`;
  }
  if (!isProtectionFault(vector)) return 'none';
  const external = code & SELECTOR_ERROR.external ? ', during an external event' : '';
  if (code >> 1 === 0) return `no selector${external}`;
  return `${code & SELECTOR_ERROR.idt ? 'IDT gate' : code & SELECTOR_ERROR.ldt ? 'LDT entry' : 'GDT entry'} ${code >> 3}${external}`;
}

/** "a, b and c", cut short after `most`. */
export function listed(items: readonly string[], most = 6): string {
  const shown = items.length > most ? [...items.slice(0, most), `${items.length - most} more`] : items;
  return shown.length < 2 ? shown.join('') : `${shown.slice(0, -1).join(', ')} and ${shown.at(-1)}`;
}

export function capitalised(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** The first and last of each run of consecutive numbers, for numbers in order. */
export function runsOf(numbers: readonly number[]): [first: number, last: number][] {
  const starts = numbers.filter((number, at) => numbers[at - 1] !== number - 1);
  const ends = numbers.filter((number, at) => numbers[at + 1] !== number + 1);
  return starts.map((start, at) => [start, ends[at] ?? start]);
}

/** "0-7,9", for numbers in order. */
export function rangesText(numbers: readonly number[], show: (number: number) => string = String): string {
  return runsOf(numbers)
    .map(([first, last]) => (first === last ? show(first) : `${show(first)}-${show(last)}`))
    .join(',');
}

/** "0x60,0x3f8-0x3ff", or "none". */
export const portRangesText = (ports: readonly number[]): string => rangesText(ports, (port) => hex(port)) || 'none';
