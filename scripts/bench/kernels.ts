// `check`, beside a bare QEMU that runs to the same point.

import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { required, requiredFolder } from '../../host/programs.ts';
import { BIN } from '../compile.ts';
import { fetchRealKernels, realKernel } from '../real-kernels.ts';
import { gdtlab, medians, ms, node, QEMU, report, type Work, withPeak } from './measure.ts';

const PANIC = 'end Kernel panic';
const PC = [...QEMU, '-vga', 'std', '-m', '256', '-serial', 'stdio', '-no-reboot'];

/** It loads a GDT and a TSS, and shows a # on the serial port just before its halt or its crash. */
const SMALL_KERNEL = `global _start
dd 0x1badb002, 0, -0x1badb002
_start: mov eax, tss
mov [gdt + 0x1a], ax
shr eax, 16
mov [gdt + 0x1c], al
lgdt [gdtr]
jmp 8:kmain
kmain: mov ax, 0x10
${['ds', 'es', 'fs', 'gs', 'ss'].map((register) => `mov ${register}, ax`).join('\n')}
mov bx, 0x18
ltr bx
mov dx, 0x3f8
mov al, '#'
out dx, al
%ifdef CRASHING
ltr bx
%endif
hlt
section .data
gdt: dq 0, 0x00cf9a000000ffff, 0x00cf92000000ffff, 0x0000890000000067
gdtr: dw 31
dd gdt
tss: times 0x66 db 0
dw 0x68
`;

/** It is killed as soon as it shows the text. */
export async function bareQemu(text: string, ...args: string[]): Promise<void> {
  const qemu = execa('qemu-system-x86_64', [...PC, ...args], { reject: false, timeout: 120_000 });
  let serial = '';
  qemu.stdout.on('data', (bytes: Buffer) => {
    serial += bytes;
    if (serial.includes(text, serial.length - bytes.length - text.length)) qemu.kill('SIGKILL');
  });
  await qemu;
  if (!serial.includes(text)) throw new Error(`a bare QEMU did not show "${text}"`);
}

async function smallKernel(cwd: string, name: string): Promise<string> {
  writeFileSync(join(cwd, 'small.asm'), SMALL_KERNEL);
  await execa('nasm', ['-f', 'elf32', '-g', '-F', 'dwarf', `-D${name}`, 'small.asm'], { cwd });
  await execa('ld', ['-m', 'elf_i386', '-N', '-Ttext=0x100000', 'small.o', '-o', name], { cwd });
  return join(cwd, name);
}

async function grubCd(cwd: string): Promise<string> {
  mkdirSync(join(cwd, 'boot/grub'), { recursive: true });
  await smallKernel(cwd, 'kernel');
  writeFileSync(join(cwd, 'boot/grub/grub.cfg'), 'multiboot /kernel\nboot\n');
  const only = ['--locales=', '--fonts=', '--themes='];
  await execa(required('grub-mkrescue'), ['-d', requiredFolder('grub-pc'), ...only, '-o', `${cwd}.iso`, cwd]);
  return `${cwd}.iso`;
}

export async function benchSmall(folder: string): Promise<void> {
  const [correct, crashing] = [await smallKernel(folder, 'CORRECT'), await smallKernel(folder, 'CRASHING')];
  const cd = await grubCd(join(folder, 'cd'));
  for (const [name, status, option, image, ...flags] of [
    ['a small kernel', 0, '-kernel', correct],
    ['a small kernel that crashes, with `--no-origin`', 1, '-kernel', crashing, '--no-origin'],
    ['a small kernel on a GRUB CD', 0, '-cdrom', cd],
  ] as const) {
    const check: Work = async () => {
      const { exitCode, stderr } = await execa(process.execPath, [BIN, 'check', image, '--engine', 'qemu', ...flags], {
        reject: false,
      });
      if (exitCode !== status) throw new Error(`\`check\` of ${name} exited with ${exitCode}: ${stderr}`);
    };
    const [start = 0, bare = 0, checked = 0] = await medians(
      21,
      () => node('-e', '0'),
      () => bareQemu('#', option, image),
      check,
    );
    const figures = `${ms(checked)}; \`node -e 0\` ${ms(start)}, bare QEMU ${ms(bare)}`;
    report(`\`check\` of ${name}`, figures, checked / (start + bare));
  }
  const failing =
    (...flags: string[]): Work =>
    () =>
      execa(process.execPath, [BIN, 'check', crashing, '--engine', 'qemu', ...flags], { reject: false });
  const [traced = 0, untraced = 0] = await medians(11, failing(), failing('--no-origin'));
  report('that crash with its origin', `${ms(traced)}; without it ${ms(untraced)}`, traced / untraced);
}

export async function benchLinux(folder: string): Promise<void> {
  await fetchRealKernels();
  const linux = realKernel(/^vmlinuz/);
  const args = ['check', linux, '--smp', '2', '--append', 'console=ttyS0', '--until-serial', PANIC];
  const { work, mib } = withPeak(folder, ...args);
  const [plain = 0, recorded = 0, checked = 0] = await medians(
    7,
    () => bareQemu(PANIC, '-smp', '2', '-kernel', linux, '-append', 'console=ttyS0'),
    work,
    gdtlab(...args, '--no-history'),
  );
  report('`check` of Linux', `${ms(recorded)}; bare QEMU ${ms(plain)}`, recorded / plain);
  report("Node's peak memory for that, in hundreds of MiB", `${mib().toFixed(0)} MiB`, mib() / 100);
  report('the same with `--no-history`', ms(checked), checked / plain);
}
