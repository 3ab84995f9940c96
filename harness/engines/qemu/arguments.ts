// QEMU's arguments for a user's kernel.

import { existsSync } from 'node:fs';
import { InputError, quoted } from '../../../errors/errors.ts';
import { required } from '../../../host/programs.ts';
import type { Medium } from '../../../images/media.ts';
import type { Firmware } from '../../../inputs/kernel.ts';
import { DEFAULT_MEMORY, type GuestOptions, type Recording } from '../machine.ts';

const NETWORK = 'gdtlab gives an emulator no network device and no network port';

/** 128 ns an instruction: quick enough for a timer of 1000 Hz, and a loop that spins gets through its seconds soon. */
export const OWN_CLOCK = ['-icount', 'shift=7,sleep=off', '-rtc', 'clock=vm'];

/** Whether the user's own arguments leave the clock to gdtlab. */
export function allowsOwnClock({ accel, qemuArgs = [] }: GuestOptions): boolean {
  return accel !== 'kvm' && !qemuArgs.some((word) => /^--?(icount|rtc|accel|enable-kvm)$|accel=/.test(word));
}

/** How many CPUs QEMU gets, at the least. */
export function cpuCount({ smp = 1, qemuArgs = [] }: GuestOptions): number {
  const own = qemuArgs.findLast((_, index) => /^--?smp$/.test(qemuArgs[index - 1] ?? ''));
  return own === undefined ? smp : Number(/^(?:cpus=)?(\d+)/.exec(own)?.[1] ?? 2);
}

/** The raw IDE disks among the user's arguments, but for the first, which is the image's own place. */
export function hardDisks({ qemuArgs = [] }: GuestOptions): NonNullable<Medium['disks']> {
  return qemuArgs.flatMap((value, at) => {
    const option = qemuArgs[at - 1] ?? '';
    const letter = /^--?hd([b-d])$/.exec(option)?.[1];
    if (letter) return { file: value, index: 'abcd'.indexOf(letter) };
    const keys = new Map(value.split(',').map((pair) => pair.split('=') as [string, string]));
    const [file, index] = [keys.get('file'), Number(keys.get('index') ?? 1)];
    const isPlain = Object.entries({ if: 'ide', media: 'disk', format: 'raw' }).every(
      ([key, usual]) => (keys.get(key) ?? usual) === usual,
    );
    return /^--?drive$/.test(option) && file && isPlain && index > 0 && index < 4 ? { file, index } : [];
  });
}

const refusals: readonly (readonly [pattern: RegExp, why: string])[] = [
  [/^-(nic|net|netdev) (?!none$)|^-(s|gdb|vnc|spice|incoming) |^-display .*(vnc|spice)/, NETWORK],
  [
    /^-(?!append |name ).*?(\b(tcp|telnet|udp|websocket|tn3270|nbd|https?|ftps?|ssh|iscsi):|[ ,.](host|port)=[\w.:]*[.:a-z])|^-chardev (udp|.*,port=)/,
    NETWORK,
  ],
  [/^-device (driver=)?(e1000|virtio-net|rtl8139|ne2k|pcnet|i8255|i82801|igb|vmxnet|usb-net|tulip|rocker)/, NETWORK],
  [/^-(d|D|daemonize|readconfig) /, "gdtlab needs QEMU's exception log and its process to itself"],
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
  { plugin, ownClock }: Recording,
): string[] {
  return [
    // Each trip of the firmware through SMM would fill the log.
    ...['-machine', 'smm=off', '-m', String(memory), '-smp', String(smp), '-vga', 'std'],
    ...['-serial', 'chardev:serial', '-gdb', 'chardev:gdb', '-no-reboot', '-no-shutdown'],
    ...(accel === 'kvm' ? [] : ['-d', `int,cpu_reset${plugin ? ',plugin' : ''}`, '-D', log]),
    ...(ownClock ? OWN_CLOCK : []),
    ...(firmware === 'uefi' ? flashArguments() : []),
    ...mediumArguments(medium),
    ...(append === undefined || medium.kind !== 'kernel' ? [] : ['-append', append]),
    ...qemuArgs,
  ];
}

function flashArguments(): string[] {
  const code = required('ovmf');
  const variables = [code.replace(/_CODE(?!.*\/)/, '_VARS'), code.replace('x86_64-code', 'i386-vars')].find(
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
