// A user's QEMU command line, changed only as far as recording it needs.

import { type Argument, keysOf, partsOf, valuesOf } from '../engines/qemu/command-line.ts';

export const CHARDEVS = ['gdtlab-serial', 'gdtlab-gdb'] as const;
const HARDWARE = /\b(kvm|hvf|whpx|hax|nvmm|xen)\b/;

const has = (all: readonly Argument[], ...names: string[]): boolean => all.some(({ name }) => names.includes(name));
const without = (all: readonly Argument[], ...names: string[]): Argument[] =>
  all.filter(({ name }) => !names.includes(name));

export const hasOwnDebugger = (all: readonly Argument[]): boolean => has(all, 's', 'gdb');

export const asksForHardware = (all: readonly Argument[]): boolean =>
  has(all, 'enable-kvm') ||
  [...valuesOf(all, 'accel'), ...valuesOf(all, 'machine', 'M').map((value) => keysOf(value).accel ?? '')].some(
    (value) => HARDWARE.test(value),
  );

/** Only the software CPU shows exceptions and takes the plugin. */
function onSoftware(all: readonly Argument[]): Argument[] {
  const kept = without(all, 'enable-kvm').flatMap((each): Argument[] => {
    const { name, value = '' } = each;
    if (name === 'accel') return value.startsWith('tcg') ? [each] : [];
    if (name === 'cpu')
      return [{ name, value: value.replace(/^host\b/, 'max').replace(/,(migratable|host-[\w-]+)(=\w+)?/g, '') }];
    if (name !== 'machine' && name !== 'M') return [each];
    const rest = value.replace(/(^|,)(accel|kernel[-_]irqchip)=[^,]*/g, '').replace(/^,/, '');
    return rest ? [{ name, value: rest }] : [];
  });
  return has(kept, 'accel') ? kept : [...kept, { name: 'accel', value: 'tcg' }];
}

/** A QEMU that cannot open a window would start a VNC server. */
function withDisplay(all: readonly Argument[], canOpenWindow: boolean): Argument[] {
  if (canOpenWindow) return [...all];
  const kept = without(all, 'sdl', 'full-screen').filter(
    ({ name, value = '' }) => name !== 'display' || !/^(gtk|sdl|cocoa|default|spice-app)/.test(value),
  );
  return has(kept, 'display', 'nographic', 'curses', 'vnc', 'spice')
    ? kept
    : [...kept, { name: 'display', value: 'none' }];
}

/** gdtlab's own monitor turns off the one that QEMU would make, so that is asked for in words. */
function withConsoles(all: readonly Argument[], canOpenWindow: boolean): Argument[] {
  const own: Argument = { name: 'serial', value: `chardev:${CHARDEVS[0]}` };
  const first = all.find(({ name }) => name === 'serial');
  const kept = all.map((each) => (each === first && each.value === 'null' ? own : each));
  if (has(all, 'nodefaults')) return kept;
  const hasSerial = first !== undefined || valuesOf(all, 'device').some((value) => value.startsWith('isa-serial'));
  const hasMonitor =
    has(all, 'monitor', 'qmp', 'qmp-pretty', 'mon') ||
    valuesOf(all, 'serial', 'parallel').some((value) => value.startsWith('mon:'));
  if (!has(all, 'nographic'))
    return [
      ...kept,
      ...(hasSerial ? [] : [canOpenWindow ? { name: 'serial', value: 'vc' } : own]),
      ...(canOpenWindow && !hasMonitor ? [{ name: 'monitor', value: 'vc' }] : []),
    ];
  if (!hasSerial) return [...kept, { name: 'serial', value: hasMonitor ? 'stdio' : 'mon:stdio' }];
  return hasMonitor ? kept : [...kept, { name: 'monitor', value: 'stdio' }];
}

export function rewritten(all: readonly Argument[], canOpenWindow: boolean): Argument[] {
  const plain = without(all, 'd', 'D', 'S', 'no-reboot', 'no-shutdown', 'action');
  return withConsoles(withDisplay(onSoftware(plain), canOpenWindow), canOpenWindow);
}

/** For a second run, which must leave no trace and open no port that the first had. */
export function quiet(all: readonly Argument[]): Argument[] {
  const kept = without(
    all,
    's',
    'gdb',
    'vnc',
    'spice',
    'display',
    'nographic',
    'curses',
    'monitor',
    'qmp',
    'pidfile',
    'snapshot',
    'trace',
  );
  const first = kept.find(({ name }) => name === 'serial');
  const muted = kept.map((each): Argument => {
    const { name, value = '' } = each;
    if (name === 'chardev')
      return { name, value: ['null', ...partsOf(value).filter((part) => /^(id|mux)=/.test(part))].join() };
    if (name === 'serial' && each === first) return { name, value: 'null' };
    return /^(serial|parallel|debugcon)$/.test(name) && !value.startsWith('chardev:') ? { name, value: 'null' } : each;
  });
  return [...muted, { name: 'snapshot' }];
}

/** Where the first serial port's output can be read: from gdtlab's own chardev, standard output, or a file. */
export function serialOf(all: readonly Argument[]): 'own' | 'stdout' | { file: string } | undefined {
  const device = valuesOf(all, 'device').find((value) => value.startsWith('isa-serial'));
  const [value = device ? `chardev:${keysOf(device).chardev}` : ''] = valuesOf(all, 'serial');
  if (value === `chardev:${CHARDEVS[0]}`) return 'own';
  const chardev = valuesOf(all, 'chardev').find((each) => value === `chardev:${keysOf(each).id}`) ?? '';
  if (/^(mon:)?stdio|^file:\/dev\/stdout/.test(value) || chardev.startsWith('stdio')) return 'stdout';
  const file = value.startsWith('file:')
    ? value.slice(5)
    : chardev.startsWith('file')
      ? keysOf(chardev).path
      : keysOf(chardev).logfile;
  return file === undefined ? undefined : { file };
}
