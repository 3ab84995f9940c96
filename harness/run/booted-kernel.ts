// What a user's command line boots.

import { resolve } from 'node:path';
import { InputError } from '../../errors/errors.ts';
import { openElf } from '../../inputs/elf.ts';
import type { Kernel } from '../../inputs/kernel.ts';
import { recognise } from '../../inputs/kernel.ts';
import { devicesOf, drivesOf, isUefi, machineProperty } from '../engines/qemu/command-line/machine-config.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { keysOf, valuesOf } from '../engines/qemu/command-line/syntax.ts';

/** The files that the machine may boot, likeliest first, as the command line names them. */
export function bootedBy(all: readonly Argument[], cwd: string): string[] {
  const { once = '', order: given = '' } = keysOf(valuesOf(all, 'boot').at(-1) ?? '', 'order');
  const order = `${once}${given}cad`;
  const rank = { disk: order.indexOf('c'), floppy: order.indexOf('a'), cd: order.indexOf('d'), flash: order.length };
  const drives = drivesOf(all)
    .filter(({ kind }) => kind !== 'flash' || !isUefi(all))
    .sort((a, b) => rank[a.kind] - rank[b.kind] || Number(b.isFirst) - Number(a.isFirst));
  const files = [
    machineProperty(all, 'kernel'),
    ...drives.map(({ file }) => file),
    isUefi(all) ? undefined : machineProperty(all, 'firmware', 'bios'),
    ...devicesOf(all).map(({ driver, file }) => (driver === 'loader' ? file : undefined)),
  ].filter((file) => file !== undefined);
  // A disk that holds only data boots nothing.
  const isKnown = new Map(
    files.map((file) => [file, files.length === 1 || (file !== '' && known(resolve(cwd, file)) !== undefined)]),
  );
  return files.toSorted((a, b) => Number(isKnown.get(b)) - Number(isKnown.get(a)));
}

function known(path: string, symbols?: string, firmware?: Kernel['firmware']): Kernel | undefined {
  try {
    return recognise(path, symbols, firmware);
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** `file` is the first of `bootedBy`. */
export function kernelOf(all: readonly Argument[], file: string, cwd: string, symbols?: string): Kernel {
  const firmware = isUefi(all) ? 'uefi' : 'bios';
  const elf = symbols === undefined ? undefined : openElf(symbols);
  const kernel = file === '' ? undefined : known(resolve(cwd, file), symbols, firmware);
  const isDirect = machineProperty(all, 'kernel') === file;
  return kernel
    ? { ...kernel, direct: isDirect && kernel.kind !== 'uefi' }
    : { path: '', size: 0, kind: isDirect ? 'linux' : 'disk', firmware, direct: false, elf, entries: [] };
}
