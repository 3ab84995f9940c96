// The log that the user asked QEMU for, picked out of the one that gdtlab reads.

import { appendFileSync, writeFileSync } from 'node:fs';
import { fileError } from '../../host/byte-source.ts';
import { type Argument, valuesOf } from '../engines/qemu/command-line.ts';

/** The lines that each of gdtlab's own items starts an entry with. */
const HEADS = {
  int: /^(check_exception old|\s*\d+: v=[\da-f]{2} |Servicing (hardware|virtual)|SMM: )/,
  cpu_reset: /^(CPU Reset|Triple fault)/,
};
const DUMP =
  /^([ER][A-DS][XI]=|R8 =|R12=|[ER]IP=|[CDEFGS]S =|(LDT|TR |GDT|IDT|CR0|DR[06]|CCS|EFER|FCW|FPR\d|[XYZ]MM\d\d)=)/;

export const logItems = (all: readonly Argument[]): string[] =>
  (valuesOf(all, 'd').at(-1) ?? '').split(',').filter(Boolean);

/** Nothing if the user wants no log. */
export function userLog(all: readonly Argument[]): ((text: string) => void) | undefined {
  const [items, file] = [logItems(all), valuesOf(all, 'D').at(-1)];
  if (items.length === 0 && file === undefined && valuesOf(all, 'trace').length === 0) return undefined;
  try {
    if (file !== undefined) writeFileSync(file, '');
  } catch (error) {
    throw fileError('write', file ?? '', error);
  }
  const unwanted = Object.entries(HEADS).flatMap(([item, head]) =>
    items.includes(item) || items.includes('all') ? [] : head,
  );
  let [partial, isDropping] = ['', false];
  return (text) => {
    const lines = (partial + text).split('\n');
    partial = lines.pop() ?? '';
    const kept = lines.filter((line) => {
      isDropping = (isDropping && DUMP.test(line)) || unwanted.some((head) => head.test(line));
      return !isDropping;
    });
    const bytes = Buffer.from(kept.map((line) => `${line}\n`).join(''), 'latin1');
    if (file === undefined) process.stderr.write(bytes);
    else if (bytes.length > 0) appendFileSync(file, bytes);
  };
}
