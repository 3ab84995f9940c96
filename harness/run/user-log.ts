// The log that the user asked QEMU for, picked out of the one that gdtlab reads.

import { closeSync, openSync, statSync, writeFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { join, resolve } from 'node:path';
import { fileError } from '../../host/byte-source.ts';
import { makePipes, openPipe } from '../../host/pipe.ts';
import { findCommand } from '../../host/programs.ts';
import { commandLine } from '../../host/tools.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { has, valuesOf } from '../engines/qemu/command-line/syntax.ts';
import type { Request } from './stand-in.ts';

/** The lines that each of gdtlab's own items starts an entry with. */
const HEADS = {
  int: /^(check_exception old|\s*\d+: v=[\da-f]{2} |Servicing (hardware|virtual)|SMM: )/,
  cpu_reset: /^(CPU Reset|Triple fault)/,
};
const DUMP =
  /^([ER][A-DS][XI]=|R8 =|R12=|[ER]IP=|[CDEFGS]S =|(LDT|TR |GDT|IDT|CR0|DR[06]|CCS|EFER|FCW|FPR\d|[XYZ]MM\d\d)=)/;

export const logItems = (all: readonly Argument[]): string[] =>
  (valuesOf(all, 'd').at(-1) ?? '').split(',').filter(Boolean);

export interface UserLog {
  /** Lines of shell for the stand-in. */
  readonly before: readonly string[];
  readonly write: (text: string) => void;
  readonly close: () => void;
}

/** Nothing if the user wants no log. */
export async function userLog(
  all: readonly Argument[],
  { pid, cwd }: Request,
  folder: string,
): Promise<UserLog | undefined> {
  const [items, name] = [logItems(all), valuesOf(all, 'D').at(-1)?.replace('%d', String(pid))];
  if (items.length === 0 && name === undefined && !has(all, 'trace')) return undefined;
  const unwanted = Object.entries(HEADS).flatMap(([item, head]) =>
    items.includes(item) || items.includes('all') ? [] : head,
  );
  const { before, stream } = await destination(name, cwd, folder);
  let [partial, isDropping] = ['', false];
  const write = (text: string): void => {
    const lines = (partial + text).split('\n');
    partial = lines.pop() ?? '';
    const kept = lines.filter((line) => {
      isDropping = (isDropping && DUMP.test(line)) || unwanted.some((head) => head.test(line));
      return !isDropping;
    });
    if (kept.length > 0) stream.write(Buffer.from(`${kept.join('\n')}\n`, 'latin1'));
  };
  return { before, write, close: () => stream.end(Buffer.from(partial, 'latin1')) };
}

interface Destination {
  readonly before: readonly string[];
  readonly stream: { write(bytes: Buffer): unknown; end(bytes: Buffer): unknown };
}

/** Standard error and the files in /dev are QEMU's own, so the stand-in leaves a `cat` there. */
async function destination(name: string | undefined, cwd: string, folder: string): Promise<Destination> {
  const path = name === undefined ? undefined : resolve(cwd, name);
  if (path === undefined || /^\/(dev|proc)\//.test(path) || statSync(path, { throwIfNoEntry: false })?.isFIFO()) {
    const pipe = join(folder, 'user-log');
    await makePipes([pipe]);
    const cat = `(trap '' INT; exec ${commandLine(findCommand('cat') ?? '/bin/cat', [pipe])}) >${path === undefined ? '&2' : commandLine(path, [])} &`;
    const stream = new Socket({ fd: openPipe(pipe), readable: false, writable: true }).on('error', () => {});
    const end = (bytes: Buffer): unknown => stream.write(bytes, () => stream.destroy());
    return { before: [cat], stream: { write: (bytes) => stream.write(bytes), end } };
  }
  try {
    const descriptor = openSync(path, 'w');
    const write = (bytes: Buffer): void => writeFileSync(descriptor, bytes);
    const end = (bytes: Buffer): void => {
      write(bytes);
      closeSync(descriptor);
    };
    return { before: [], stream: { write, end } };
  } catch (error) {
    throw fileError('write', path, error);
  }
}
