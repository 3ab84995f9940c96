import { execa } from 'execa';
import { expect, test } from 'vitest';
import { asmKernel, caseKernel, cKernel, originKernel, workingKernel } from '../../kernels/cases.ts';
import { BIN, file, gdtlab } from '../../support.ts';

async function session(args, ...commands) {
  const { all, exitCode } = await gdtlab(['debug', ...args], { input: `${commands.join('\n')}\nquit\n`, all: true });
  expect(exitCode, all).toBe(0);
  return all;
}

test.concurrent('gdb stands just before the fault, with 32-bit frames and the tables decoded', async () => {
  const text = await session(
    [originKernel('helper-given-read-only-data.c')],
    'x/i $pc',
    'bt',
    'show architecture',
    'gdt',
    'tss',
    'idt',
  );
  expect(text).toMatch(/=> 0x\w+ <\w+\+\d+>:\s+mov\s+%e?ax,%ss.*#1 .* in \w+ \(\).*"i386"/s);
  expect(text).toMatch(/0x10 +0x00cf9[01]000000ffff +read-only.*has not run LTR.*no gates/s);
});

test.concurrent('the command that the report names stops at the run of the line that made the value', async () => {
  const kernel = cKernel(`u64 gdt[4];
    struct table_register gdtr = {sizeof gdt - 1, gdt};
    void set(int index) {
      gdt[index] = 0x00cf1a000000ffff;
    }
    void kmain(void) { for (int index = 3; index >= 0; index--) set(index); __asm__ volatile("lgdt gdtr"); reload_segments(); }`);
  const [, command] = /To look around: gdtlab debug (.*)/.exec((await gdtlab(['check', kernel])).stdout);
  expect(command).toBe(`${kernel} --at origin`);
  expect(await session(command.split(' '), 'print index')).toMatch(/\$1 = 1/);
});

test.concurrent('64-bit code has its architecture, its gates and its TSS', async () => {
  const text = await session([caseKernel('iret-not-iretq.asm')], 'x/i $pc', 'print $r15', 'idt', 'tss');
  expect(text).toMatch(/iret\s.*\$1 = .*interrupt-gate +DPL \d +0x08:0x\w+ +\w+.*rsp0 +0x\w+/s);
});

test.concurrent('Ctrl-C goes to gdb, and quitting ends QEMU', async () => {
  const kernel = workingKernel('prompt.c');
  const pidFile = `${kernel}.pid`;
  const args = [
    BIN,
    'debug',
    kernel,
    '--until',
    'kmain',
    '--ex',
    `shell cat ${pidFile}`,
    '--ex',
    'continue',
    '--',
    '-pidfile',
    pidFile,
  ];
  const child = execa(process.execPath, args, { detached: true, all: true });
  let text = '';
  child.all.on('data', (bytes) => (text += bytes));
  await expect.poll(() => text, { timeout: 60_000 }).toMatch(/booted/);
  process.kill(-child.pid, 'SIGINT');
  await expect.poll(() => text, { timeout: 60_000 }).toMatch(/SIGINT/);
  child.stdin.end('bt\nquit\n');
  expect((await child).all).toMatch(/in kmain/);
  expect(() => process.kill(Number(/^\d+$/m.exec(text)[0]), 0)).toThrow('ESRCH');
});

test.concurrent('under run, the command that the report names has each disk once', async () => {
  const [image, first, second] = [
    caseKernel('too-few-sectors.asm'),
    file('a.img', '\0'.repeat(512)),
    file('b.img', '\0'.repeat(512)),
  ];
  const drives = [image, first, second].flatMap((disk) => ['-drive', `file=${disk},format=raw,snapshot=on`]);
  const { all } = await gdtlab(['run', '--', 'qemu-system-i386', '-nic', 'none', '-display', 'none', ...drives], {
    all: true,
  });
  const [, further] = /To look around: gdtlab debug .* -- (.*)/.exec(all);
  expect(further).toBe(`-drive file=${first},index=1,snapshot=on -drive file=${second},index=2,snapshot=on`);
});

test.concurrent('a higher-half kernel has its symbols before paging', async () => {
  const text = await session([asmKernel('HIGH_ENTRY\nmov ax, 0x40\nmov ds, ax')], 'info symbol $pc');
  expect(text).toMatch(/_start\S* \+ \d+ in section/);
});

test.concurrent('in real mode, `here` shows the instruction', async () => {
  const text = await session([asmKernel('SECTOR_START\njmp $\nSECTOR_END'), '--until', '0x7c00'], 'here');
  expect(text).toMatch(/This is 16-bit code.*\(0x7c00\) {2}\w+/s);
});

test.concurrent('under run, the command that the report names has the type of the machine, and stops there', async () => {
  const qemu = ['qemu-system-x86_64', '-M', 'q35', '-nic', 'none', '-display', 'none'];
  const { all } = await gdtlab(['run', '--', ...qemu, '-kernel', caseKernel('mov-to-cs.asm')], { all: true });
  const words = /To look around: gdtlab debug (.*)/.exec(all)[1].split(' ');
  expect(words.slice(-3)).toEqual(['--', '-machine', 'q35']);
  expect(await session(words, 'here')).toMatch(/mov cs/);
});

test.concurrent('gdb stands before the fault although the stack lies elsewhere in each run, as under Limine', async () => {
  const kernel = asmKernel('PROTECTED_MODE\nrdrand esp\nand esp, 0x7fff000\nmov ax, 0x78\nmov ds, ax');
  const text = await session([kernel, '--', '-cpu', 'max'], 'here');
  expect(text).toMatch(/The guest stands just before the fault.*mov ds, 0x78/s);
});
