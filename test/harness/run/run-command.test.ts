import { truncateSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { check, run } from '../../../harness/index.ts';
import { findCommand } from '../../../host/programs.ts';
import { kernel, sector } from '../../kernels/build.ts';
import { asmKernel, caseKernel } from '../../kernels/cases.ts';
import { serious } from '../../support.ts';
import { AFTER_EXIT, EXIT_DEVICE, inProject, QEMU, say, shell } from './project.ts';

/** Says "hi", ends QEMU with status 33, and would crash if it ran on. */
const exiting = (before = '') =>
  asmKernel(`PROTECTED_MODE\n${before}\n${say('hi')}\nmov eax, 0x10\nout 0xf4, eax\n${AFTER_EXIT}`);

describe.concurrent('a command', () => {
  test('that is make gets its output, its exit code and its snapshot', async () => {
    const Makefile = `test:\n\t${QEMU} -kernel k -serial stdio ${EXIT_DEVICE}; test $$? = 33\n`;
    const { exitCode, stdout, read } = await inProject({ Makefile, k: exiting() }, [
      '--strict',
      '--snapshot',
      'gdt.snap',
      '--update',
      '--',
      'make',
      '-s',
      'test',
    ]);
    expect([exitCode, stdout]).toEqual([0, expect.stringMatching(/^hi\n✓ k: .*ended QEMU with status 33/)]);
    expect(read('gdt.snap')).toContain('gdtlab snapshot 2');
  });

  test('that succeeds still fails for a mistake in the kernel, audited just before its exit', async () => {
    const k = exiting('mov dword [tss + 8], 8\nGATE 0x80, kmain, 0xee');
    const { exitCode, reports, stderr } = await shell(
      { k },
      ['--json'],
      `${QEMU} -kernel k -nographic ${EXIT_DEVICE}; test $? = 33`,
    );
    expect([exitCode, serious(reports[0])]).toEqual([1, ['error tss-stack']]);
    expect(stderr).toMatch(/hi$/);
  });

  test('that fails by itself never gives 0', async () => {
    const { exitCode, stderr } = await shell({ k: kernel(32) }, [], `${QEMU} -kernel k; exit 7`);
    expect([exitCode, stderr]).toEqual([1, expect.stringContaining('status 7')]);
  });

  test('with several QEMUs at once gets a report for each', async () => {
    const Makefile = `all: a b c\n.PHONY: a b c\na b c:\n\t${QEMU} -kernel $@.elf\n`;
    const files = { Makefile, 'a.elf': kernel(32), 'b.elf': caseKernel('mov-to-cs.asm'), 'c.elf': kernel(64) };
    const { exitCode, reports } = await inProject(files, ['--json', '--', 'make', '-j3']);
    expect([exitCode, Object.fromEntries(reports.map(({ input, ok }) => [input, ok]))]).toEqual([
      1,
      { 'a.elf': true, 'b.elf': false, 'c.elf': true },
    ]);
  });

  test('that only asks QEMU for help, or names it by its path, has started none', async () => {
    const line = `${QEMU} -help | grep -q gdb && ${findCommand('qemu-system-x86_64')} -version`;
    expect(await shell({}, [], line)).toMatchObject({ exitCode: 2, stderr: expect.stringContaining('absolute path') });
  });

  test('may be a plain QEMU command line, with a path, for the 32-bit QEMU', async () => {
    const args = [
      '--json',
      '--',
      findCommand('qemu-system-i386'),
      '-nic',
      'none',
      '-kernel',
      kernel(32),
      '-append',
      'sysenter-data',
    ];
    expect(serious((await inProject({}, args)).reports[0])).toEqual(['error sysenter-selectors']);
  });

  test('that does not exist is bad input, and so is none', async () => {
    expect(await inProject({}, ['--', 'no-such-program'])).toMatchObject({
      exitCode: 2,
      stderr: expect.stringContaining('no such command'),
    });
    expect((await inProject({}, [])).exitCode).toBe(2);
  });

  test('runs from the library too', async () => {
    const { ok, exitCode, results } = await run(
      ['sh', '-c', `${QEMU} -kernel ${caseKernel('gate-dpl-0-for-int.asm')}`],
      { prove: true },
    );
    expect([ok, exitCode]).toEqual([false, 0]);
    expect(results[0].findings[0]).toMatchObject({ rule: 'gate-privilege', proof: 'confirmed' });
  });
});

describe.concurrent("the user's arguments", () => {
  test('-d and -D give the log that was asked for, and no other', async () => {
    const files = { k: caseKernel('mov-to-cs.asm') };
    const { read } = await shell(
      files,
      [],
      `${QEMU} -kernel k -d int -D int.log; ${QEMU} -kernel k -d guest_errors -D errors.log`,
    );
    expect(read('int.log')).toMatch(/v=06 .*\nEAX=/);
    expect(read('int.log')).not.toMatch(/Triple fault|CPU Reset|lgdt/);
    expect(read('errors.log')).not.toMatch(/v=06|EAX=/);
  });

  test('KVM becomes TCG, and the report says so', async () => {
    const { reports, stderr } = await shell(
      { k: kernel(64) },
      ['--json'],
      `${QEMU} -enable-kvm -cpu host -machine q35,accel=kvm -kernel k`,
    );
    expect(stderr).toContain('uses TCG');
    expect(reports[0]).toMatchObject({
      ok: true,
      unchecked: expect.arrayContaining([expect.objectContaining({ what: 'the real CPU' })]),
    });
  });

  test('a gdb stub of their own leaves the history whole', async () => {
    const files = { k: caseKernel('handler-reuses-stack.asm') };
    const { reports } = await shell(files, ['--json'], `${QEMU} -kernel k -gdb unix:gdb.sock,server=on,wait=off`);
    expect(serious(reports[0])).toEqual(['error selector-beyond-limit']);
  });

  test('--until-serial reads a serial port that goes to a file', async () => {
    const { reports, read } = await shell(
      { k: kernel(32) },
      ['--json', '--until-serial', '<flood>'],
      `${QEMU} -kernel k -append flood -serial file:out`,
    );
    expect([reports[0].ok, reports[0].stop.kind, read('out').includes('<flood>')]).toEqual([true, 'serial', true]);
  });

  test('a disk is written to once, and a second run has it as it was', async () => {
    const disk =
      asmKernel(`org 0x7c00\nSECTOR_START\nmov ax, 0x201\nmov bx, 0x9000\nmov cx, 2\nmov dh, 0\nint 0x13\ncmp word [0x91fe], 0\njne $
      mov ax, 0x301\nmov bx, 0x7c00\nint 0x13\ncli
      and byte [gdt + 13], 0x7f\nlgdt [gdtr]\nSET_PE\njmp 8:0\nFLAT_TABLE\ngdtr: dw 23\ndd gdt\nSECTOR_END`);
    truncateSync(disk, 1 << 20);
    const { reports, read } = await shell({ disk }, ['--json'], `${QEMU} -drive file=disk,format=raw`);
    expect([reports[0].findings[0].rule, read('disk').slice(1022, 1024)]).toEqual(['not-present', '\x55\xaa']);
    expect(reports[0].findings[0].basis).toBe('traced');
  });

  test('--keep-running leaves the guest to the monitor on standard input', async () => {
    const line = `(until grep -qs ready out; do sleep 0.1; done; sleep 3; echo info status; echo quit) | ${QEMU} -kernel k -append early -serial file:out -monitor stdio`;
    const { exitCode, stdout } = await shell({ k: kernel(32) }, ['--keep-running'], line);
    expect([exitCode, stdout]).toEqual([0, expect.stringMatching(/VM status: running.*✓ k: .*before QEMU was ended/s)]);
  });

  test('a QEMU that the command ends by a signal is judged first', async () => {
    const line = `${QEMU} -kernel k -append "flood limit-is-size" -serial file:out & until grep -qs flood out; do sleep 0.1; done; kill $!; wait`;
    expect(serious((await shell({ k: kernel(32) }, ['--json', '--until-serial', 'never'], line)).reports[0])).toContain(
      'warning gdtr-limit',
    );
  });

  test("--symbols names a loader's addresses and the kernel's", async () => {
    const [loader, k] = [asmKernel('HIGH_ENTRY'), caseKernel('mov-to-cs.asm')];
    const { reports } = await shell({ k }, ['--json', '--symbols', loader, '--symbols', k], `${QEMU} -kernel k`);
    expect(reports[0].findings[0].at).toMatchObject({ symbol: expect.stringMatching(/^kmain/), line: 9 });
  });

  test("QEMU's complaint reaches the user", async () => {
    expect(await shell({ k: kernel(32) }, [], `${QEMU} -kernel k -cpu z80`)).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining('z80'),
    });
  });
});

describe.concurrent('check', () => {
  test.for([true, false])('takes isa-debug-exit (history: %s)', async (history) => {
    const image = history ? exiting() : asmKernel('PROTECTED_MODE\nmov al, 0x10\nout 0xf4, al\njmp $');
    const result = await check(image, { qemuArgs: EXIT_DEVICE.split(' '), history });
    expect([serious(result), result.capture.stop.text]).toEqual([[], expect.stringContaining('status 33')]);
  });

  test.for(['qemu', 'bochs'])('takes several modules on %s', async (engine) => {
    // The count is at byte 20 of the Multiboot information.
    const image = asmKernel('PROTECTED_MODE\ncmp dword [ebx + 20], 2\nje good\nud2\ngood: DONE');
    expect((await check(image, { initrd: [sector(), sector()], engine })).ok).toBe(true);
  });
});
