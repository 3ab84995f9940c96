// The machine that a QEMU command line describes.

import { existsSync, readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Argument, Keys } from './syntax.ts';
import { has, isOn, keysOf, parseConfig, partsOf, valuesOf } from './syntax.ts';

export interface Drive {
  /** Empty where it is no file: a folder, a server, or a node that another option defines. */
  readonly file: string;
  readonly kind: 'disk' | 'cd' | 'floppy' | 'flash';
  readonly isWritable: boolean;
  /** Its place on the IDE buses, if it is a raw disk there. */
  readonly ideIndex?: number;
  /** Whether the command line puts it first in the boot order. */
  readonly isFirst: boolean;
}

/** isa-debug-exit. */
export interface ExitDevice {
  readonly port: number;
  readonly size: number;
}

/** What QEMU does when the guest resets the machine, and when it turns it off. */
export interface Actions {
  readonly reboot: 'reset' | 'shutdown';
  readonly shutdown: 'poweroff' | 'pause';
}

const HARDWARE = /\b(kvm|hvf|whpx|hax|nvmm|xen)\b/;
const DEFAULT_EXIT: ExitDevice = { port: 0x501, size: 2 };
const DRIVE_OPTIONS: Readonly<Record<string, Drive['kind']>> = {
  ...Object.fromEntries(['', 'hda', 'hdb', 'hdc', 'hdd'].map((name) => [name, 'disk'])),
  cdrom: 'cd',
  fda: 'floppy',
  fdb: 'floppy',
  pflash: 'flash',
};

/** With the options in the files of -readconfig, to be read and not to be passed on. */
export function withConfigFiles(all: readonly Argument[], cwd: string): Argument[] {
  return all.flatMap((each) => {
    const file = each.name === 'readconfig' && resolve(cwd, each.value ?? '');
    return file && statSync(file, { throwIfNoEntry: false })?.isFile() ? parseConfig(readFileSync(file, 'utf8')) : each;
  });
}

export const devicesOf = (all: readonly Argument[]): Keys[] =>
  valuesOf(all, 'device').map((value) => keysOf(value, 'driver'));

/** An option such as -kernel, or the property of -machine that it stands for. */
export function machineProperty(all: readonly Argument[], property: string, option = property): string | undefined {
  const own = valuesOf(all, 'machine', 'M').flatMap((value) => keysOf(value, 'type')[property] ?? []);
  return valuesOf(all, option).at(-1) ?? own.at(-1);
}

export function drivesOf(all: readonly Argument[]): Drive[] {
  const isKept = has(all, 'snapshot');
  return all.flatMap(({ name, value = '' }): Drive[] => {
    const kind = DRIVE_OPTIONS[name];
    if (!kind) return name === 'drive' || name === 'blockdev' ? driveOf(keysOf(value), name, all) : [];
    const ideIndex = kind === 'disk' ? Math.max(0, 'abcd'.indexOf(name.slice(2))) : undefined;
    return [{ file: fileIn(value), kind, isWritable: kind !== 'cd' && !isKept, ideIndex, isFirst: ideIndex === 0 }];
  });
}

const fileIn = (name = ''): string => (/^(fat|nbd|json|https?|ssh|null-co):/.test(name) ? '' : name);

function driveOf(keys: Keys, option: string, all: readonly Argument[]): Drive[] {
  const isDrive = option === 'drive';
  const named = (isDrive ? keys.file : undefined) ?? keys.filename ?? keys['file.filename'];
  // A format's node adds nothing to the node of its file, and a drive may be empty.
  if (named === undefined && (isDrive ? !keys['file.driver'] && !keys.driver : keys.file !== undefined)) return [];
  const own = keys['node-name'] ?? keys.id;
  const above = valuesOf(all, 'blockdev').flatMap((value) =>
    keysOf(value).file === own ? keysOf(value)['node-name'] : [],
  );
  const names = [own, ...above].filter(Boolean);
  const device = devicesOf(all).find(({ drive }) => names.includes(drive));
  const isFlash =
    keys.if === 'pflash' || ['pflash0', 'pflash1'].some((each) => names.includes(machineProperty(all, each)));
  const isCd = keys.media === 'cdrom' || /-cd$/.test(device?.driver ?? '');
  const kind = isCd
    ? 'cd'
    : isFlash
      ? 'flash'
      : keys.if === 'floppy' || device?.driver === 'floppy'
        ? 'floppy'
        : 'disk';
  const isLocked = [keys.readonly, keys['read-only'], keys.snapshot].some(isOn);
  const isRawIde = isDrive && kind === 'disk' && (keys.if ?? 'ide') === 'ide' && (keys.format ?? 'raw') === 'raw';
  return [
    {
      file: fileIn(named),
      kind,
      isWritable: kind !== 'cd' && !isLocked && !(isDrive && has(all, 'snapshot') && keys.snapshot === undefined),
      ideIndex: isRawIde ? Number(keys.index ?? 1) : undefined,
      isFirst: keys.index === '0' || Number(device?.bootindex) <= 1,
    },
  ];
}

export function isUefi(all: readonly Argument[]): boolean {
  const flash = drivesOf(all).flatMap(({ kind, file }) => (kind === 'flash' ? file : []));
  return [machineProperty(all, 'firmware', 'bios') ?? '', ...flash].some((file) =>
    /ovmf|edk2|efi|code\.fd/i.test(file),
  );
}

/** The files of a Multiboot kernel's modules, without their own arguments. */
export const modulesOf = (all: readonly Argument[], cwd: string): string[] =>
  partsOf(machineProperty(all, 'initrd') ?? '').map((module) =>
    resolve(cwd, existsSync(resolve(cwd, module)) ? module : (module.split(' ')[0] ?? '')),
  );

/** In MiB. */
export function memoryOf(all: readonly Argument[]): number {
  const size = keysOf(valuesOf(all, 'm').at(-1) ?? '', 'size').size ?? '';
  const [, digits = '128', unit = 'M'] = /^([\d.]+)([KMGT])?/i.exec(size) ?? [];
  return Math.max(1, Math.round(Number(digits) * 1024 ** ('KMGT'.indexOf(unit.toUpperCase()) - 1)));
}

/** Nothing if the command line does not say. */
export function cpuCount(all: readonly Argument[]): number | undefined {
  const value = valuesOf(all, 'smp').at(-1);
  if (value === undefined) return undefined;
  const { cpus, maxcpus, sockets, dies, cores, threads } = keysOf(value, 'cpus');
  return Number(
    cpus ?? maxcpus ?? [sockets, dies, cores, threads].reduce((count, each) => count * Number(each ?? 1), 1),
  );
}

export const asksForHardware = (all: readonly Argument[]): boolean =>
  has(all, 'enable-kvm') ||
  [...valuesOf(all, 'accel'), machineProperty(all, 'accel') ?? ''].some((value) => HARDWARE.test(value));

/** Whether the command line asks for one, beyond the card that QEMU adds by default. */
export const hasNetwork = (all: readonly Argument[]): boolean =>
  has(all, 'netdev') || valuesOf(all, 'net', 'nic').some((value) => value !== 'none');

export const hasOwnDebugger = (all: readonly Argument[]): boolean => has(all, 's', 'gdb');

/** Whether gdtlab may make the guest's clock count instructions. QEMU refuses that beside a thread for each CPU. */
export function allowsOwnClock(all: readonly Argument[]): boolean {
  const isThreaded = valuesOf(all, 'accel').some((value) => keysOf(value).thread === 'multi');
  return !has(all, 'icount', 'rtc') && !isThreaded && !asksForHardware(all);
}

export function exitDeviceOf(all: readonly Argument[]): ExitDevice | undefined {
  const device = devicesOf(all).find(({ driver }) => driver === 'isa-debug-exit');
  const global = (key: string): string | undefined =>
    valuesOf(all, 'global')
      .flatMap((value) => keysOf(value)[`isa-debug-exit.${key}`] ?? [])
      .at(-1);
  return (
    device && {
      port: Number(device.iobase ?? global('iobase') ?? DEFAULT_EXIT.port),
      size: Number(device.iosize ?? global('iosize') ?? DEFAULT_EXIT.size),
    }
  );
}

export function actionsOf(all: readonly Argument[]): Actions {
  const flags: Keys = { 'no-reboot': 'reboot=shutdown', 'no-shutdown': 'shutdown=pause' };
  const said = all.flatMap(({ name, value }) => (name === 'action' ? (value ?? []) : (flags[name] ?? [])));
  const { reboot, shutdown } = keysOf(said.join());
  return { reboot: reboot === 'shutdown' ? reboot : 'reset', shutdown: shutdown === 'pause' ? shutdown : 'poweroff' };
}
