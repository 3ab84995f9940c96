import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { kernel } from '../../kernels/build.ts';
import { originKernel } from '../../kernels/cases.ts';
import '../../../harness/vitest.ts';
import { realKernel } from '../../../scripts/real-kernels.ts';
import { gdtlab, LINUX, scratch, serious } from '../../support.ts';

test.concurrent('Linux passes under --strict on two CPUs, and twice against one snapshot', async () => {
  const options = {
    smp: 2,
    append: 'console=ttyS0',
    untilSerial: 'end Kernel panic',
    strict: true,
    timeout: 100,
    snapshot: join(scratch(), 'linux.snap'),
  };
  const first = await check(realKernel(/^vmlinuz/), { ...options, update: true });
  expect(first).toPassAudit();
  expect(first.cpus.map(({ table }) => table.slice(0, 8))).toEqual([LINUX.slice(0, 8), LINUX.slice(0, 8)]);
  expect(first.capture.cpus[1].msrs).toMatchObject({ star: 0x0023001000000000n, sysenterCs: 0x10 });
  // Each CPU goes from real mode through several tables, to the alias in the entry area (Documentation/x86/x86_64/mm).
  for (const cpu of [0, 1]) {
    const loads = first.history.filter((event) => event.cpu === cpu && event.kind === 'lgdt');
    expect(loads.length).toBeGreaterThan(2);
    expect(loads.at(-1).text).toMatch(/^LGDT 0xfffffe0000/);
  }
  expect(await check(realKernel(/^vmlinuz/), options)).toPassAudit();
}, 300_000);

test.concurrent.for([
  [/x64\.bin$/, 'long'],
  // On a 64-bit CPU, the 32-bit build turns long mode on to reach all memory.
  [/ia32\.bin$/, /protected|compatibility/],
])('memtest86+ %s passes', async ([pattern, mode]) => {
  // It tests memory before it writes to the serial port, which takes half a minute at the default size.
  const options = { memory: 16, append: 'console=ttyS0', untilSerial: 'Memtest86+', timeout: 100 };
  const result = await check(realKernel(pattern), options);
  expect(result).toPassAudit();
  expect(result.cpus[0].mode).toMatch(mode);
});

test.concurrent.for([
  ['BIOS', 'protected', ['grub-mkrescue', '-d', '/usr/lib/grub/i386-pc', '-o', 'grub', 'cd']],
  ['OVMF', 'long', ['grub-mkstandalone', '-O', 'x86_64-efi', '-o', 'grub', 'boot/grub/grub.cfg=cd/boot/grub/grub.cfg']],
])('GRUB under %s passes, with a warning that it is only a loader', async ([, mode, [tool, ...args]]) => {
  const cwd = scratch();
  mkdirSync(join(cwd, 'cd/boot/grub'), { recursive: true });
  writeFileSync(join(cwd, 'cd/boot/grub/grub.cfg'), 'serial\nterminal_output serial\necho GRUB is up\n');
  await execa(tool, ['--locales=', '--fonts=', '--themes=', ...args], { cwd });
  const result = await check(join(cwd, 'grub'), { untilSerial: 'GRUB is up', timeout: 100 });
  expect(serious(result)).toEqual(['warning loader-table']);
  // Newer OVMF has a TSS in its table.
  expect(mode === 'long' ? [0x47, 0x57] : [0x27]).toContain(result.cpus[0].gdtr.limit);
});

async function grubCd(entry, files = {}) {
  const cwd = scratch();
  mkdirSync(join(cwd, 'cd/boot/grub'), { recursive: true });
  writeFileSync(join(cwd, 'cd/boot/grub/grub.cfg'), `menuentry "os" {\n  ${entry}\n}\n`);
  for (const [name, path] of Object.entries(files)) copyFileSync(path, join(cwd, 'cd', name));
  const small = ['--locales=', '--fonts=', '--themes=', '-d', '/usr/lib/grub/i386-pc'];
  await execa('grub-mkrescue', [...small, '-o', 'os.iso', 'cd'], { cwd });
  return join(cwd, 'os.iso');
}

test.concurrent.for(['qemu', 'bochs'])("a kernel behind GRUB's menu with no time-out boots on %s", async (engine) => {
  const cd = await grubCd('multiboot /kernel', { kernel: originKernel('helper-omits-present-bit.c') });
  const { capture, findings } = await check(cd, { engine, timeout: 100 });
  expect(capture.fault.end).toBe('triple-fault');
  if (engine === 'qemu') expect(findings[0].at.source).toContain('MISTAKE');
});

test.concurrent('a GRUB that does not find the kernel fails, with its words', async () => {
  const result = await check(await grubCd('multiboot /missing'), { timeout: 30 });
  expect(serious(result)).toEqual(['error kernel-never-started']);
  expect(result.capture.screen).toContain("`/missing' not found");
});

test.concurrent("under run, GRUB's menu is left to the user, and a run that stays there fails", async () => {
  const cd = await grubCd('multiboot /kernel', { kernel: kernel(32) });
  const qemu = ['qemu-system-x86_64', '-cdrom', cd, '-nic', 'none', '-display', 'none'];
  const { stdout, exitCode } = await gdtlab(['run', '--timeout', '8', '--', ...qemu]);
  expect([exitCode, stdout]).toEqual([1, expect.stringContaining('kernel-never-started')]);
});
