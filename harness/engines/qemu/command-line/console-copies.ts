// Has QEMU copy what the guest prints to a file, through a chardev's `logfile`. Where the output goes does not change.

import { join } from 'node:path';
import { devicesOf } from './machine-config.ts';
import type { Argument } from './syntax.ts';
import { escapeCommas, has, keysOf, valuesOf } from './syntax.ts';

export interface ConsoleCopy {
  readonly port: 'serial' | 'debugcon';
  /** Absent if QEMU cannot be made to copy it. */
  readonly path?: string;
  /** Whether the user asked for that copy, so that it is a plain file. */
  readonly isUsers?: boolean;
}

const DEVICES: Readonly<Record<string, ConsoleCopy['port']>> = {
  'isa-serial': 'serial',
  'pci-serial': 'serial',
  'isa-debugcon': 'debugcon',
};

export const hasDebugcon = (all: readonly Argument[]): boolean =>
  has(all, 'debugcon') || devicesOf(all).some(({ driver }) => driver === 'isa-debugcon');

/** The copies come in the order of the ports. Those that are not the user's are named pipes, for the caller to make. */
export function withConsoleCopies(
  all: readonly Argument[],
  folder: string,
  ownChardev?: string,
): { args: Argument[]; copies: ConsoleCopy[] } {
  const copies: ConsoleCopy[] = [];
  const pathOf = (port: ConsoleCopy['port']): string => {
    const path = join(folder, `console${copies.length}`);
    copies.push({ port, path });
    return path;
  };
  const logfiles = new Map<string | undefined, string>();
  const copyChardev = (port: ConsoleCopy['port'], id?: string): void => {
    const chardev = valuesOf(all, 'chardev')
      .map((value) => keysOf(value))
      .find((keys) => keys.id === id);
    if (!chardev || chardev.logfile) copies.push({ port, path: chardev?.logfile, isUsers: true });
    else if (!logfiles.has(id)) logfiles.set(id, pathOf(port));
  };
  let serials = 0;
  const translated = all.flatMap((each): Argument[] => {
    const { name, value = '' } = each;
    if ((name !== 'serial' && name !== 'debugcon') || value === 'none') return [each];
    // These are the names that QEMU gives them.
    const usual = name === 'serial' ? `serial${serials++}` : name;
    const id = valuesOf(all, 'chardev').some((other) => keysOf(other).id === usual) ? `gdtlab-${usual}` : usual;
    const backend = backendOf(value.replace(/^mon:/, ''));
    if (!backend && /^(mon:)?(unix|tcp|telnet):/.test(value))
      return [{ name, value: `${value},logfile=${pathOf(name)}` }];
    if (!backend) {
      copyChardev(name, /^chardev:(.*)/s.exec(value)?.[1]);
      return [each];
    }
    const hasMonitor = value.startsWith('mon:');
    const mux = hasMonitor ? `,mux=on${backend === 'stdio' ? ',signal=off' : ''}` : '';
    return [
      { name: 'chardev', value: `${backend},id=${id}${mux},logfile=${pathOf(name)}` },
      { name, value: `chardev:${id}` },
      ...(hasMonitor ? [{ name: 'monitor', value: `chardev:${id}` }] : []),
    ];
  });
  for (const { driver = '', chardev } of devicesOf(all))
    if (DEVICES[driver] && chardev !== ownChardev) copyChardev(DEVICES[driver], chardev);
  const args = translated.map((each) => {
    const logfile = each.name === 'chardev' && logfiles.get(keysOf(each.value ?? '').id);
    return logfile ? { ...each, value: `${each.value},logfile=${logfile}` } : each;
  });
  return { args, copies };
}

/** What -chardev calls the backend that -serial names like this. */
function backendOf(name: string): string | undefined {
  if (/^(null|stdio|pty|vc)$/.test(name)) return name;
  const [, kind, path = ''] = /^(file|pipe):(.*)$/s.exec(name) ?? [];
  if (kind) return `${kind},path=${escapeCommas(path)}`;
  const [, columns, rows] = /^vc:(\d+)Cx(\d+)C$/.exec(name) ?? [];
  if (columns) return `vc,cols=${columns},rows=${rows}`;
  return /^\/dev\/(?!parport)/.test(name) ? `serial,path=${escapeCommas(name)}` : undefined;
}
