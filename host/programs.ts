// The programs and firmware that gdtlab needs from the system, and how to get them.

import { accessSync, constants, existsSync } from 'node:fs';
import { delimiter, dirname, join, resolve } from 'node:path';
import { EnvironmentError } from '../gdt/errors.ts';

interface Requirement {
  readonly purpose: string;
  /** Names on the PATH, or files. A relative file is looked for beside each folder of the PATH. */
  readonly commands?: readonly string[];
  readonly files?: readonly string[];
  readonly apt: readonly string[];
  readonly brew?: readonly string[];
  readonly required?: boolean;
}

const WRAPPING = 'check of a Multiboot 2 or 64-bit Multiboot kernel';
const BOCHS_PACKAGES = ['bochs', 'bochs-term', 'bochsbios', 'vgabios'];

export const requirements = {
  qemu: {
    purpose: 'boot and check',
    commands: ['qemu-system-x86_64'],
    apt: ['qemu-system-x86'],
    brew: ['qemu'],
    required: true,
  },
  nasm: { purpose: 'boot and build', commands: ['nasm'], apt: ['nasm'], brew: ['nasm'], required: true },
  cc: { purpose: 'the history of a run in check', commands: ['cc', 'gcc', 'clang'], apt: ['gcc', 'libc6-dev'] },
  addr2line: {
    purpose: 'source lines in findings',
    commands: ['addr2line', 'llvm-addr2line'],
    apt: ['binutils'],
    brew: ['binutils'],
  },
  'c++filt': {
    purpose: 'the names of C++ and Rust symbols',
    commands: ['c++filt', 'llvm-cxxfilt'],
    apt: ['binutils'],
    brew: ['binutils'],
  },
  'grub-mkrescue': {
    purpose: WRAPPING,
    commands: ['grub-mkrescue', 'grub2-mkrescue', 'i686-elf-grub-mkrescue'],
    apt: ['grub-common'],
    brew: ['i686-elf-grub'],
  },
  'grub-pc': {
    purpose: WRAPPING,
    files: ['/usr/lib/grub/i386-pc/cdboot.img', '../opt/i686-elf-grub/lib/i686-elf/grub/i386-pc/cdboot.img'],
    apt: ['grub-pc-bin'],
    brew: ['i686-elf-grub'],
  },
  xorriso: { purpose: WRAPPING, commands: ['xorriso'], apt: ['xorriso'], brew: ['xorriso'] },
  mtools: { purpose: 'check of a UEFI application', commands: ['mformat'], apt: ['mtools'], brew: ['mtools'] },
  ovmf: {
    purpose: 'check under UEFI',
    files: ['/usr/share/OVMF/OVMF_CODE.fd', '/usr/share/OVMF/OVMF_CODE_4M.fd', '../share/qemu/edk2-x86_64-code.fd'],
    apt: ['ovmf'],
    brew: ['qemu'],
  },
  bochs: {
    purpose: 'limits and rights in check, and --engine bochs',
    commands: ['bochs-bin', 'bochs'],
    apt: BOCHS_PACKAGES,
  },
  'bochs-term': {
    purpose: '--engine bochs',
    files: ['x86_64', 'aarch64'].map((cpu) => `/usr/lib/${cpu}-linux-gnu/bochs/plugins/libbx_term_gui.so`),
    apt: ['bochs-term'],
  },
  'bochs-bios': { purpose: 'check --engine bochs', files: ['/usr/share/bochs/BIOS-bochs-latest'], apt: ['bochsbios'] },
  'bochs-vga': {
    purpose: 'check --engine bochs',
    files: ['/usr/share/bochs/VGABIOS-lgpl-latest', '/usr/share/vgabios/vgabios.bin'],
    apt: ['vgabios'],
  },
} satisfies Record<string, Requirement>;

export type Need = keyof typeof requirements;
export const needs = Object.keys(requirements) as Need[];
export const requirementOf = (need: Need): Requirement => requirements[need];

export function findCommand(name: string): string | undefined {
  return searchPath()
    .map((folder) => resolve(folder, name))
    .find(isExecutable);
}

export function locate(need: Need): string | undefined {
  const { commands = [], files = [] } = requirementOf(need);
  const places = files.flatMap((file) =>
    file.startsWith('/') ? file : searchPath().map((folder) => join(folder, file)),
  );
  return commands.map(findCommand).find(Boolean) ?? places.find((file) => existsSync(file));
}

/** The path of something that must be there. */
export function required(need: Need): string {
  const path = locate(need);
  if (path) return path;
  const { commands, purpose } = requirementOf(need);
  throw new EnvironmentError(
    `${commands?.[0] ?? need} is not installed, and ${purpose} cannot do without it. Install it with:\n  ${installCommand([need])}`,
  );
}

export const requiredFolder = (need: Need): string => dirname(required(need));

export function packagesFor(missing: readonly Need[], manager: 'apt' | 'brew'): string[] {
  return [...new Set(missing.flatMap((need) => requirementOf(need)[manager] ?? []))];
}

export function installCommand(missing: readonly Need[]): string {
  const formulas = process.platform === 'darwin' ? packagesFor(missing, 'brew') : [];
  return formulas.length > 0
    ? `brew install ${formulas.join(' ')}`
    : `sudo apt-get install ${packagesFor(missing, 'apt').join(' ')}`;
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
