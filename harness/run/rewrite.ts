// A user's QEMU command line, changed only as far as recording it needs.

import { asksForHardware, devicesOf, machineProperty } from '../engines/qemu/command-line/machine-config.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { has, valuesOf, without } from '../engines/qemu/command-line/syntax.ts';

/** Only the software CPU shows exceptions and takes the plugin. */
function onSoftware(all: readonly Argument[]): Argument[] {
  if (!asksForHardware(all)) return [...all];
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

/** gdtlab's own monitor turns off the one that QEMU would make, and its copy of the serial port needs that named. */
function withConsoles(all: readonly Argument[], described: readonly Argument[]): Argument[] {
  if (has(all, 'nodefaults')) return [...all];
  const hasSerial = has(all, 'serial') || devicesOf(described).some(({ driver }) => driver === 'isa-serial');
  const hasMonitor =
    has(all, 'monitor', 'qmp', 'qmp-pretty', 'mon') ||
    valuesOf(all, 'serial', 'parallel').some((value) => value.startsWith('mon:'));
  const isNographic = has(all, 'nographic') || machineProperty(described, 'graphics') === 'off';
  const isShown = !valuesOf(all, 'display').includes('none') || has(all, 'vnc', 'spice');
  const place = isNographic ? 'stdio' : isShown ? 'vc:80Cx24C' : undefined;
  if (isNographic && !hasSerial && !hasMonitor) return [...all, { name: 'serial', value: 'mon:stdio' }];
  return [
    ...all,
    ...(hasSerial ? [] : [{ name: 'serial', value: place ?? 'null' }]),
    ...(hasMonitor || !place ? [] : [{ name: 'monitor', value: place }]),
  ];
}

/** `described` has the options of any -readconfig too. */
export function rewritten(
  all: readonly Argument[],
  described: readonly Argument[],
  canOpenWindow: boolean,
): Argument[] {
  return withConsoles(withDisplay(onSoftware(without(all, 'd', 'D', 'S')), canOpenWindow), described);
}
