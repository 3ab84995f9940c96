// The machine that `check` asks QEMU for.

import { existsSync } from 'node:fs';
import { InputError, quoted } from '../../../../errors/errors.ts';
import { required } from '../../../../host/programs.ts';
import type { Medium } from '../../../../images/media.ts';
import type { Firmware } from '../../../../inputs/kernel.ts';
import type { GuestSettings } from '../../machine.ts';
import type { Argument } from './syntax.ts';
import { escapeCommas, keysOf, parseArguments } from './syntax.ts';

const NETWORK = 'gdtlab gives an emulator no network device and no network port';

const refusals: readonly (readonly [pattern: RegExp, why: string])[] = [
  [/^-(nic|net|netdev) (?!none$)|^-(s|gdb|vnc|spice|incoming) |^-display .*(vnc|spice)/, NETWORK],
  [
    /^-(?!append |name ).*?(\b(tcp|telnet|udp|websocket|tn3270|nbd|https?|ftps?|ssh|iscsi):|[ ,.](host|port)=[\w.:]*[.:a-z])|^-chardev (udp|.*,port=)/,
    NETWORK,
  ],
  [/^-device (driver=)?(e1000|virtio-net|rtl8139|ne2k|pcnet|i8255|i82801|igb|vmxnet|usb-net|tulip|rocker)/, NETWORK],
  [/^-(d|D|daemonize|readconfig) /, "gdtlab needs QEMU's exception log and its process to itself"],
];

export function checkQemuArguments(all: readonly Argument[]): void {
  for (const { name, value = '' } of all) {
    const option = `-${name} ${value.startsWith('{') && name === 'device' ? keysOf(value).driver : value}`;
    const why = refusals.find(([pattern]) => pattern.test(option))?.[1];
    if (why) throw new InputError(`the QEMU argument ${quoted(`-${name} ${value}`.trim())} is refused: ${why}`);
  }
}

export function guestArguments(
  medium: Medium,
  firmware: Firmware,
  { append, cpus, memory, qemuArguments }: GuestSettings,
): Argument[] {
  return [
    ...parseArguments([
      // Each trip of the firmware through SMM would fill the log.
      ...['-machine', 'smm=off', '-m', String(memory), '-smp', String(cpus), '-vga', 'std', '-serial', 'null'],
      ...(firmware === 'uefi' ? flashArguments() : []),
      ...mediumArguments(medium),
      ...(append === undefined || medium.kind !== 'kernel' ? [] : ['-append', append]),
    ]),
    ...qemuArguments,
  ];
}

function flashArguments(): string[] {
  const code = required('ovmf');
  const variables = [code.replace(/_CODE(?!.*\/)/, '_VARS'), code.replace('x86_64-code', 'i386-vars')].find(
    (file) => file !== code && existsSync(file),
  );
  const drive = (file: string, how: string): string[] => [
    '-drive',
    `if=pflash,format=raw,${how},file=${escapeCommas(file)}`,
  ];
  return [...drive(code, 'readonly=on'), ...(variables ? drive(variables, 'snapshot=on') : [])];
}

function mediumArguments({ kind, file, initrd, floppy }: Medium): string[] {
  if (kind === 'kernel') return ['-kernel', file, ...(initrd ? ['-initrd', initrd] : [])];
  if (kind === 'rom') return ['-bios', file];
  if (kind === 'cd') return ['-drive', `file=${file},format=raw,media=cdrom,index=2,readonly=on`, '-boot', 'd'];
  // With snapshot=on, the guest's writes go to a file that is thrown away.
  const drive = (bus: string): string[] => ['-drive', `file=${file},format=raw,if=${bus},snapshot=on,file.locking=off`];
  return [...drive('ide'), ...(floppy ? drive('floppy') : []), '-boot', floppy === 'first' ? 'a' : 'c'];
}
