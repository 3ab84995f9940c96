// QEMU's arguments for a user's kernel.

import { existsSync } from 'node:fs';
import { InputError, quoted } from '../../../gdt/errors.ts';
import { required } from '../../../host/programs.ts';
import type { Medium } from '../../../images/media.ts';
import type { Firmware } from '../../../inputs/kernel.ts';
import { DEFAULT_MEMORY, type GuestOptions } from '../machine.ts';

const NETWORK = 'gdtlab gives an emulator no network device and no network port';

const refusals: readonly (readonly [pattern: RegExp, why: string])[] = [
  [/^-(nic|net|netdev) (?!none$)|^-(s|gdb|vnc|spice|incoming) |^-display .*(vnc|spice)/, NETWORK],
  [
    /^-(?!append |name ).*?(\b(tcp|telnet|udp|websocket|tn3270|nbd|https?|ftps?|ssh|iscsi):|[ ,.](host|port)=[\w.:]*[.:a-z])|^-chardev (udp|.*,port=)/,
    NETWORK,
  ],
  [/^-device (driver=)?(e1000|virtio-net|rtl8139|ne2k|pcnet|i8255|i82801|igb|vmxnet|usb-net|tulip|rocker)/, NETWORK],
  [/^-(d|D|daemonize|readconfig) /, "gdtlab needs QEMU's exception log and its process to itself"],
  [
    /^-device .*isa-debug-exit/,
    'that device ends QEMU before gdtlab can look; without it, the kernel runs on to its halt',
  ],
];

export function checkQemuArguments(args: readonly string[]): void {
  for (const [index, argument] of args.entries()) {
    const option = `${argument.replace(/^--/, '-')} ${args[index + 1] ?? ''}`;
    const why = args[index - 1] === '-append' ? undefined : refusals.find(([pattern]) => pattern.test(option))?.[1];
    if (why) throw new InputError(`the QEMU argument ${quoted(option.trim())} is refused: ${why}`);
  }
}

export function guestArguments(
  medium: Medium,
  firmware: Firmware,
  log: string,
  { append, smp = 1, memory = DEFAULT_MEMORY, accel, qemuArgs = [] }: GuestOptions,
): string[] {
  return [
    // Each trip of the firmware through SMM would fill the log.
    ...['-machine', 'smm=off', '-m', String(memory), '-smp', String(smp), '-vga', 'std'],
    ...['-serial', 'chardev:serial', '-gdb', 'chardev:gdb', '-no-reboot', '-no-shutdown'],
    ...(accel === 'kvm' ? [] : ['-d', 'int,cpu_reset', '-D', log]),
    ...(firmware === 'uefi' ? flashArguments() : []),
    ...mediumArguments(medium),
    ...(append === undefined || medium.kind !== 'kernel' ? [] : ['-append', append]),
    ...qemuArgs,
  ];
}

function flashArguments(): string[] {
  const code = required('ovmf');
  const variables = [code.replace('_CODE', '_VARS'), code.replace('x86_64-code', 'i386-vars')].find(
    (file) => file !== code && existsSync(file),
  );
  const drive = (file: string, how: string): string[] => [
    '-drive',
    `if=pflash,format=raw,${how},file=${file.replaceAll(',', ',,')}`,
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
