// What a QEMU command line says.

import { existsSync } from 'node:fs';

export interface Argument {
  /** Without its dashes. Empty for a disk that is given with no option. */
  readonly name: string;
  readonly value?: string;
}

/** QEMU's options that take no value. */
const FLAGS =
  /^(h|help|version|snapshot|nographic|curses|sdl|no-frame|alt-grab|ctrl-grab|no-quit|portrait|full-screen|win2k-hack|no-fd-bootchk|no-acpi|no-hpet|usb|singlestep|one-insn-per-tb|preconfig|S|s|enable-kvm|no-kvm|xen-attach|xen-domid-restrict|no-reboot|no-shutdown|daemonize|nodefaults|no-user-config|nodefconfig|mem-prealloc|only-migratable|enable-fips|enable-sync-profile|old-param|semihosting|async-teardown|perfmap|jitdump|show-cursor|localtime)$/;

export function parseArguments(words: readonly string[]): Argument[] {
  const all: Argument[] = [];
  for (let at = 0; at < words.length; at++) {
    const word = words[at] ?? '';
    const name = word.replace(/^--?/, '');
    if (name === word) all.push({ name: '', value: word });
    else all.push(FLAGS.test(name) ? { name } : { name, value: words[++at] });
  }
  return all;
}

export const wordsOf = (all: readonly Argument[]): string[] =>
  all.flatMap(({ name, value }) => [...(name ? [`-${name}`] : []), ...(value === undefined ? [] : [value])]);

export const valuesOf = (all: readonly Argument[], ...names: string[]): string[] =>
  all.filter(({ name }) => names.includes(name)).map(({ value = '' }) => value);

/** The parts of a value. Two commas stand for one. */
export const partsOf = (value: string): string[] =>
  (value.match(/(?:[^,]|,,)+/g) ?? []).map((part) => part.replaceAll(',,', ','));

export function keysOf(value: string): Record<string, string | undefined> {
  return Object.fromEntries(partsOf(value).map((part) => /^([^=]*)=?(.*)$/s.exec(part)?.slice(1) ?? []));
}

/** Whether it only asks QEMU something, and runs no guest. */
export const isQuestion = (all: readonly Argument[]): boolean =>
  all.some(
    ({ name, value = '' }) =>
      /^(h|help|version)$/.test(name) || (!/^(append|name|)$/.test(name) && /(^|,)(help|\?)$/.test(value)),
  );

export interface Drive {
  readonly file: string;
  readonly kind: 'disk' | 'cd' | 'floppy' | 'flash';
  readonly isWritable: boolean;
}

export function drivesOf(all: readonly Argument[]): Drive[] {
  const isKept = all.some(({ name }) => name === 'snapshot');
  return all.flatMap(({ name, value = '' }): Drive[] => {
    const plain = /^(hd[a-d]|)$/.test(name)
      ? 'disk'
      : ({ cdrom: 'cd', fda: 'floppy', fdb: 'floppy', pflash: 'flash' } as const)[name];
    if (plain) return [{ file: value, kind: plain, isWritable: plain !== 'cd' && !isKept }];
    const keys = name === 'drive' || name === 'blockdev' ? keysOf(value) : {};
    const file = keys.file && name === 'drive' ? keys.file : (keys.filename ?? keys['file.filename']);
    const kind =
      keys.media === 'cdrom' ? 'cd' : keys.if === 'pflash' ? 'flash' : keys.if === 'floppy' ? 'floppy' : 'disk';
    const isLocked = [keys.readonly, keys['read-only'], keys.snapshot].some((each) => each === 'on' || each === '');
    return file ? [{ file, kind, isWritable: kind !== 'cd' && !isLocked && !(isKept && name === 'drive') }] : [];
  });
}

export function isUefi(all: readonly Argument[]): boolean {
  const firmware = [
    ...valuesOf(all, 'bios'),
    ...drivesOf(all).flatMap(({ kind, file }) => (kind === 'flash' ? file : [])),
  ];
  return firmware.some((file) => /ovmf|edk2|efi|code\.fd/i.test(file));
}

/** The files of a Multiboot kernel's modules, without their own arguments. */
export const modulesOf = (all: readonly Argument[]): string[] =>
  partsOf(valuesOf(all, 'initrd').at(-1) ?? '').map((module) =>
    existsSync(module) ? module : (module.split(' ')[0] ?? ''),
  );

/** In MiB. */
export function memoryOf(all: readonly Argument[]): number {
  const [, digits = '128', unit = 'M'] = /^(?:size=)?([\d.]+)([KMGT])?/i.exec(valuesOf(all, 'm').at(-1) ?? '') ?? [];
  return Math.max(1, Math.round(Number(digits) * 1024 ** ('KMGT'.indexOf(unit.toUpperCase()) - 1)));
}
