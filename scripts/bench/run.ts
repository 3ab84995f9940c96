// `run --keep-running`, beside the same command without gdtlab.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { commandLine } from '../../host/tools.ts';
import { range } from '../../x86/numbers.ts';
import { BIN } from '../compile.ts';
import { gdtlab, medians, ms, node, QEMU, report, withPeak } from './measure.ts';

const SUITE_TESTS = 20;
const MACHINE = [...QEMU, '-device', 'isa-debug-exit,iobase=0xf4,iosize=4', '-serial', 'stdio', '-kernel'];

/** It takes COUNT system calls, or with PAGE_FAULTS as many page faults, prints a line, and ends QEMU with status 33. */
const BUSY_KERNEL = `global _start
dd 0x1badb002, 0, -0x1badb002
_start: mov esp, 0x200000
lgdt [gdtr]
jmp 8:kmain
kmain: mov ax, 0x10
${['ds', 'es', 'fs', 'gs', 'ss'].map((register) => `mov ${register}, ax`).join('\n')}
%macro GATE 2
mov eax, %2
mov [idt + 8 * %1], ax
mov dword [idt + 8 * %1 + 2], 0x8e000008
shr eax, 16
mov [idt + 8 * %1 + 6], ax
%endmacro
GATE 14, page_fault
GATE 0x80, system_call
lidt [idtr]
mov dword [directory], 0x83
mov dword [directory + 4], table + 3
mov eax, 0x10
mov cr4, eax
mov eax, directory
mov cr3, eax
mov eax, cr0
bts eax, 31
mov cr0, eax
mov ebp, COUNT
again:
%ifdef PAGE_FAULTS
mov dword [table], 0
invlpg [0x400000]
mov [0x400000], ebp
%else
int 0x80
%endif
dec ebp
jnz again
mov esi, line
mov ecx, 7
mov dx, 0x3f8
rep outsb
mov al, 0x10
out 0xf4, al
page_fault: mov dword [table], 0x300003
add esp, 4
system_call: iretd
line: db "passed", 10
section .data
gdt: dq 0, 0x00cf9a000000ffff, 0x00cf92000000ffff
gdtr: dw 23
dd gdt
idtr: dw 2047
dd idt
section .bss align=4096
directory: resb 4096
table: resb 4096
idt: resb 2048
`;

async function busyKernel(cwd: string, count: number, ...defines: string[]): Promise<string> {
  const name = ['busy', count, ...defines].join('-');
  writeFileSync(join(cwd, 'busy.asm'), BUSY_KERNEL);
  await execa('nasm', ['-f', 'elf32', `-DCOUNT=${count}`, ...defines.map((each) => `-D${each}`), 'busy.asm'], { cwd });
  await execa('ld', ['-m', 'elf_i386', '-N', '-Ttext=0x100000', 'busy.o', '-o', name], { cwd });
  return join(cwd, name);
}

const watched = (kernel: string): string[] => [
  'run',
  '--keep-running',
  '--success-code',
  '33',
  '--',
  'qemu-system-x86_64',
  ...MACHINE,
  kernel,
];

/** The user and system time of a command and of all that it starts, in milliseconds. */
async function cpuTime(...command: string[]): Promise<number> {
  const { stdout } = await execa('bash', ['-c', '"$@" >/dev/null </dev/null && times', 'bash', ...command]);
  const times = [...stdout.matchAll(/(\d+)m([\d.]+)s/g)].map(
    ([, minutes, seconds]) => 60 * Number(minutes) + Number(seconds),
  );
  return 1000 * times.reduce((sum, each) => sum + each, 0);
}

export async function benchRun(folder: string): Promise<void> {
  for (const [name, ...defines] of [['system calls'], ['page faults', 'PAGE_FAULTS']]) {
    const kernel = await busyKernel(folder, 500_000, ...defines);
    const plain = async (): Promise<void> => {
      const { exitCode } = await execa('qemu-system-x86_64', [...MACHINE, kernel], { reject: false, stdin: 'ignore' });
      if (exitCode !== 33) throw new Error(`a plain QEMU exited with ${exitCode}`);
    };
    const [start = 0, bare = 0, run = 0] = await medians(11, () => node('-e', '0'), plain, gdtlab(...watched(kernel)));
    report(
      `\`run\` of 500,000 ${name}`,
      `${ms(run)}; \`node -e 0\` ${ms(start)}, plain QEMU ${ms(bare)}`,
      run / (start + bare),
    );
  }

  const test = commandLine('qemu-system-x86_64', [...MACHINE, await busyKernel(folder, 10)]);
  const suite = ['sh', '-c', `for test in $(seq ${SUITE_TESTS}); do ${test}; [ $? = 33 ] || exit 1; done`];
  const rounds: [number, number][] = [];
  for (const _ of range(5))
    rounds.push([
      await cpuTime(...suite),
      await cpuTime(process.execPath, BIN, 'run', '--keep-running', '--', ...suite),
    ]);
  const [plain = 0, run = 0] = rounds.sort(([a, b], [c, d]) => b / a - d / c)[2] ?? [];
  report(`CPU time of a suite of ${SUITE_TESTS} short tests`, `${ms(run)}; plain ${ms(plain)}`, run / plain);

  const peaks: number[] = [];
  for (const count of [5_000_000, 50_000_000]) {
    const { work, mib } = withPeak(folder, ...watched(await busyKernel(folder, count)));
    await work();
    peaks.push(mib());
  }
  const [short = 0, long = 0] = peaks;
  report(
    "Node's peak memory for 50 million system calls against 5 million",
    `${long.toFixed(0)} MiB against ${short.toFixed(0)} MiB`,
    long / short,
  );
}
