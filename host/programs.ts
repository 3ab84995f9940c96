// The programs and firmware that gdtlab needs from the system, and how to get them.

import { accessSync, constants, existsSync } from 'node:fs';
import { delimiter, dirname, join, resolve } from 'node:path';
import { EnvironmentError } from '../errors/errors.ts';

interface Requirement {
  readonly purpose: string;
  /** Names on the PATH, or files. A relative file is looked for beside each folder of the PATH. */
  readonly commands?: readonly string[];
  readonly files?: readonly string[];
  /** An environment variable that names it, in place of all those. */
  readonly variable?: string;
  readonly apt: readonly string[];
  readonly brew?: readonly string[];
  readonly dnf?: readonly string[];
  readonly pacman?: readonly string[];
  readonly required?: boolean;
  /** Only those who keep a table in its language need it, and they have it. */
  readonly isForSource?: boolean;
  /** Where to get it if the package manager does not have it. */
  readonly home?: string;
}

const WRAPPING = 'image, and check of a Multiboot 2 or 64-bit kernel';
const BOCHS_PACKAGES = ['bochs', 'bochs-term', 'bochsbios', 'vgabios'];
const shared = (...files: string[]): string[] =>
  ['../share', '/usr/share'].flatMap((folder) => files.map((file) => `${folder}/${file}`));

const packaged = (name: string) => ({ apt: [name], dnf: [name], pacman: [name], brew: [name], isForSource: true });

export const requirements = {
  qemu: {
    purpose: 'boot and check',
    commands: ['qemu-system-x86_64'],
    apt: ['qemu-system-x86'],
    dnf: ['qemu-system-x86'],
    pacman: ['qemu-system-x86'],
    brew: ['qemu'],
    required: true,
  },
  nasm: {
    purpose: 'boot and build',
    commands: ['nasm'],
    apt: ['nasm'],
    dnf: ['nasm'],
    pacman: ['nasm'],
    brew: ['nasm'],
    required: true,
  },
  cc: {
    purpose: 'the history of a run in check',
    commands: ['cc', 'gcc', 'clang'],
    apt: ['gcc', 'libc6-dev'],
    dnf: ['gcc'],
    pacman: ['gcc'],
  },
  gcc: { purpose: 'a table in C or GAS', commands: ['gcc'], ...packaged('gcc'), brew: [] },
  clang: { purpose: 'a table in C or GAS', commands: ['clang'], ...packaged('clang'), brew: ['llvm'] },
  fasm: {
    purpose: 'a table in FASM',
    commands: ['fasm'],
    ...packaged('fasm'),
    brew: [],
    home: 'https://flatassembler.net',
  },
  rustc: { purpose: 'a table in Rust', commands: ['rustc'], ...packaged('rust'), apt: ['rustc'] },
  zig: {
    purpose: 'a table in Zig',
    commands: ['zig'],
    ...packaged('zig'),
    apt: [],
    home: 'https://ziglang.org/download',
  },
  addr2line: {
    purpose: 'source lines in findings',
    commands: ['addr2line', 'llvm-addr2line'],
    apt: ['binutils'],
    dnf: ['binutils'],
    pacman: ['binutils'],
    brew: ['binutils'],
  },
  'c++filt': {
    purpose: 'the names of C++ and Rust symbols',
    commands: ['c++filt', 'llvm-cxxfilt'],
    apt: ['binutils'],
    dnf: ['binutils'],
    pacman: ['binutils'],
    brew: ['binutils'],
  },
  'grub-mkrescue': {
    purpose: WRAPPING,
    commands: ['grub-mkrescue', 'grub2-mkrescue', 'i686-elf-grub-mkrescue'],
    apt: ['grub-common'],
    dnf: ['grub2-tools-extra'],
    pacman: ['grub'],
    brew: ['i686-elf-grub'],
  },
  'grub-pc': {
    purpose: WRAPPING,
    files: ['/usr/lib/grub/i386-pc/cdboot.img', '../opt/i686-elf-grub/lib/i686-elf/grub/i386-pc/cdboot.img'],
    apt: ['grub-pc-bin'],
    dnf: ['grub2-pc-modules'],
    pacman: ['grub'],
    brew: ['i686-elf-grub'],
  },
  xorriso: {
    purpose: WRAPPING,
    commands: ['xorriso'],
    apt: ['xorriso'],
    dnf: ['xorriso'],
    pacman: ['libisoburn'],
    brew: ['xorriso'],
  },
  'grub-efi': {
    purpose: 'a command line for a UEFI application',
    files: ['/usr/lib/grub/x86_64-efi/kernel.img', '../opt/x86_64-elf-grub/lib/x86_64-elf/grub/x86_64-efi/kernel.img'],
    apt: ['grub-efi-amd64-bin'],
    dnf: ['grub2-efi-x64-modules'],
    pacman: ['grub'],
    brew: ['x86_64-elf-grub'],
  },
  gdb: {
    purpose: 'debug',
    variable: 'GDTLAB_GDB',
    commands: ['gdb-multiarch', 'gdb', 'x86_64-elf-gdb'],
    // Elsewhere the plain gdb knows only its own host's CPU.
    apt: [process.arch === 'x64' ? 'gdb' : 'gdb-multiarch'],
    dnf: ['gdb'],
    pacman: ['gdb'],
    brew: ['x86_64-elf-gdb'],
  },
  ovmf: {
    purpose: 'check under UEFI',
    variable: 'GDTLAB_OVMF',
    // Debian's, Fedora's, Arch's, and QEMU's own.
    files: shared(
      'OVMF/OVMF_CODE.fd',
      'OVMF/OVMF_CODE_4M.fd',
      'edk2/ovmf/OVMF_CODE.fd',
      'edk2/x64/OVMF_CODE.4m.fd',
      'edk2-ovmf/x64/OVMF_CODE.fd',
      'qemu/edk2-x86_64-code.fd',
    ),
    apt: ['ovmf'],
    dnf: ['edk2-ovmf'],
    pacman: ['edk2-ovmf'],
    brew: ['qemu'],
  },
  bochs: {
    purpose: 'limits and rights in check, and --engine bochs',
    commands: ['bochs-bin', 'bochs-debugger', 'bochs'],
    dnf: ['bochs', 'bochs-debugger'],
    apt: BOCHS_PACKAGES,
  },
  'bochs-term': {
    purpose: '--engine bochs',
    files: ['lib/x86_64-linux-gnu', 'lib/aarch64-linux-gnu', 'lib64', 'lib'].map(
      (folder) => `/usr/${folder}/bochs/plugins/libbx_term_gui.so`,
    ),
    apt: ['bochs-term'],
  },
  'bochs-bios': {
    purpose: 'check --engine bochs',
    files: shared('bochs/BIOS-bochs-latest'),
    dnf: ['bochs-bios'],
    apt: ['bochsbios'],
  },
  'bochs-vga': {
    purpose: '--engine bochs',
    files: shared('bochs/VGABIOS-lgpl-latest', 'bochs/VGABIOS-lgpl-latest.bin', 'vgabios/vgabios.bin'),
    dnf: ['bochs-bios'],
    apt: ['vgabios'],
  },
} satisfies Record<string, Requirement>;

export type Need = keyof typeof requirements;
export const requirementOf = (need: Need): Requirement => requirements[need];
/** What the set-up installs, and `doctor` asks for. */
export const needs = (Object.keys(requirements) as Need[]).filter((need) => !requirementOf(need).isForSource);

export function findCommand(name: string): string | undefined {
  return searchPath()
    .map((folder) => resolve(folder, name))
    .find(isExecutable);
}

export function locate(need: Need): string | undefined {
  const { commands = [], files = [], variable = '' } = requirementOf(need);
  const chosen = process.env[variable];
  if (chosen && !existsSync(chosen))
    throw new EnvironmentError(`${variable} names ${chosen}, and there is no such file`);
  if (chosen) return resolve(chosen);
  const beside = searchPath().flatMap((folder) =>
    files.flatMap((file) => (file.startsWith('/') ? [] : join(folder, file))),
  );
  const places = [...beside, ...files.filter((file) => file.startsWith('/'))];
  return commands.map(findCommand).find(Boolean) ?? places.find((file) => existsSync(file));
}

/** The path of something that must be there. */
export function required(need: Need): string {
  const path = locate(need);
  if (path) return path;
  const { commands, purpose } = requirementOf(need);
  const cause = `${commands?.[0] ?? need} is not installed, and ${purpose} cannot do without it`;
  throw new EnvironmentError(`${cause}. Install it with:\n  ${installCommand([need])}`, { cause });
}

export const requiredFolder = (need: Need): string => dirname(required(need));

/** Each with the program that shows it is there, and its command. */
const managers = {
  apt: ['apt-get', 'sudo apt-get install'],
  dnf: ['dnf', 'sudo dnf install'],
  pacman: ['pacman', 'sudo pacman -S'],
  brew: ['brew', 'brew install'],
} as const;
type Manager = keyof typeof managers;

export function packagesFor(missing: readonly Need[], manager: Manager): string[] {
  return [...new Set(missing.flatMap((need) => requirementOf(need)[manager] ?? []))];
}

export function installCommand(missing: readonly Need[]): string {
  const usual = process.platform === 'darwin' ? 'brew' : 'apt';
  const manager = (Object.keys(managers) as Manager[]).find((each) => findCommand(managers[each][0])) ?? usual;
  const packages = packagesFor(missing, manager);
  const homes = missing.flatMap((need) => requirementOf(need).home ?? []).map((home) => `; see ${home}`);
  return packages.length > 0
    ? `${managers[manager][1]} ${packages.join(' ')}`
    : `# ${manager} has no package for ${missing.join(', ')} that gdtlab knows of${homes.join('')}`;
}

const searchPath = (): string[] => (process.env.PATH ?? '').split(delimiter).filter(Boolean);

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
