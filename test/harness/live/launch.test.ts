import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { check, InputError, launch } from '../../../harness/index.ts';
import { asmKernel, caseKernel, cKernel, workingKernel } from '../../kernels/cases.ts';
import { file, ROOT, serious } from '../../support.ts';

const EXIT = { qemuArgs: ['-device', 'isa-debug-exit,iobase=0xf4,iosize=4'] };
const failureOf = (wait) =>
  wait.then(
    () => expect.unreachable('the wait ended well'),
    (error) => error,
  );
async function launched({ onTestFinished }, path, options) {
  const vm = await launch(path, options);
  onTestFinished(() => vm.close());
  return vm;
}

describe.concurrent.for([[[]], [['SLEEP']]])('a prompt, built with %j', ([defines]) => {
  test('goes through several stops to its exit code', async (context) => {
    const vm = await launched(context, workingKernel('prompt.c', ...defines), EXIT);
    expect((await vm.waitFor(/boo(\w+)\r/))[1]).toBe('ted');
    await vm.type('nn');
    await vm.waitFor('counted');
    await vm.waitFor('counted');
    expect((await vm.read('counter', 4)).readUInt32LE()).toBe(2);
    await vm.write('counter', [40, 0, 0, 0]);
    expect(serious(await vm.audit())).toEqual([]);
    await vm.waitFor('> ');
    await vm.type('s');
    await vm.runTo('prompt');
    expect((await vm.registers()).rip).toBe(vm.address('prompt'));
    expect((await vm.tss()).esp0).toBe(vm.address('second_stack') + 4096n);
    await vm.type('nx');
    await vm.runTo('prompt');
    expect(await vm.waitForExit()).toBe(33);
    expect((await vm.read('counter', 4)).readUInt32LE()).toBe(41);
    expect((await vm.gdt()).quads[1]).toBe(0x00cf9b000000ffffn);
    expect(vm.serial).toBe('booted\r\n> counted\r\n> counted\r\n> switched\r\n> counted\r\n> all tests passed\r\n');
    expect((await vm.audit()).ok).toBe(true);
  });

  test('a crash fails the wait with its cause', async (context) => {
    const vm = await launched(context, workingKernel('prompt.c', ...defines));
    await vm.waitFor('> ');
    await vm.type('c');
    const error = await failureOf(vm.waitFor('never', { timeout: 100 }));
    expect(error.message).toMatch(/ltr 0x28 raised .*#GP.*Backtrace: load_tss/s);
    expect(serious(error.result)).toEqual(['error tss-already-busy']);
    expect((await failureOf(vm.runTo('prompt'))).result).toBe(error.result);
  });

  test('is followed through a reset', async (context) => {
    const vm = await launched(context, workingKernel('prompt.c', ...defines));
    await vm.waitFor('> ');
    await vm.type('r');
    await vm.waitFor(/rebooting\s+booted/);
    expect((await vm.audit()).ok).toBe(true);
  });
});

describe.concurrent('waits', () => {
  test('a time-out shows the output and the CPU, and the guest can go on', async (context) => {
    const vm = await launched(context, workingKernel('prompt.c'), { untilSerial: '> ' });
    const error = await failureOf(vm.waitFor('counted', { timeout: 0.5 }));
    expect(error.message).toMatch(/never reached "counted".*The CPU runs in (key|in) \(prompt\.c.*│ booted/s);
    expect((await vm.audit()).ok).toBe(true);
    await vm.type('n');
    await vm.waitFor('counted');
  });

  test('a dead guest and the failure text each end the wait', async (context) => {
    const [one, two] = await Promise.all(
      [1, 2].map(() => launched(context, workingKernel('prompt.c'), { untilSerial: '> ' })),
    );
    await Promise.all([one.type('p'), two.type('f')]);
    expect((await failureOf(one.waitFor('> ', { timeout: 100 }))).message).toMatch(/PANIC.*halted/s);
    expect(serious((await failureOf(two.waitFor('> ', { failOn: 'FAILED' }))).result)).toEqual([
      'error failure-printed',
    ]);
  });

  test('a flood of output and a flood of input lose nothing', async (context) => {
    const flood = await launched(context, workingKernel('serial-flood.asm'));
    await failureOf(flood.waitFor('never'));
    expect(flood.serial).toHaveLength(20_000);
    const vm = await launched(context, workingKernel('prompt.c'), { ...EXIT, untilSerial: '> ' });
    await vm.type(`${'n'.repeat(5000)}x`);
    await vm.waitForExit();
    expect((await vm.read('counter', 4)).readUInt32LE()).toBe(5000);
  });

  test('keys reach a slow reader whole, and the screen and port 0xe9 can be waited for', async (context) => {
    const kernel = cKernel(`u8 codes[400]; int count;
      u8 in(u16 port) { u8 value; __asm__ volatile("inb %1, %0" : "=a"(value) : "Nd"(port)); return value; }
      void kmain(void) {
        while (count < 68) { for (volatile int spin = 0; spin < 300000; spin++); if (in(0x64) & 1) codes[count++] = in(0x60); }
        *(u32 *)0xb8000 = 0x076b076f; done(); }`);
    const vm = await launched(context, kernel);
    await vm.press(['a'.repeat(30), 'ctrl-c', 'B']);
    await vm.waitFor('OK', { on: 'debugcon' });
    expect((await vm.waitFor(/^ok/, { on: 'screen' }))[0]).toBe('ok');
    // Scan code set 1: a key's release has bit 7 set.
    expect((await vm.read('codes', 68)).toString('hex')).toBe(`${'1e9e'.repeat(30)}1d2eae9d2a30b0aa`);
  });

  test('the origin of a crash that needed input is traced', async (context) => {
    const vm = await launched(
      context,
      asmKernel(`PROTECTED_MODE\nmov dx, 0x3f8\nmov al, '>'\nout dx, al\nmov dx, 0x3fd
      again: in al, dx\ntest al, 1\njz again\nmov bx, 0x40 ; MISTAKE\nmov ds, bx`),
      { untilSerial: />/ },
    );
    await vm.type('x');
    expect((await failureOf(vm.waitForExit())).result.findings[0].at.source).toMatch(/MISTAKE/);
  });

  test('64-bit tables are read, on each of two CPUs', async (context) => {
    const vm = await launched(context, caseKernel('iret-not-iretq.asm', 'FIXED'), { smp: 2 });
    await vm.waitFor('OK', { on: 'debugcon' });
    expect([(await vm.registers()).mode, (await vm.gdt()).mode, (await vm.tss()).rsp0]).toEqual([
      'long',
      'long',
      vm.address('stack_top'),
    ]);
    expect((await vm.registers(1)).halted).toBe(true);
    await expect(vm.read(0x4000_0000, 1)).rejects.toThrow('0x40000000 is not mapped: PDPT entry 1');
  });
});

test.concurrent('mistakes in a test get clear errors', async () => {
  const kernel = workingKernel('prompt.c');
  await expect(launch(kernel, { label: 1 })).rejects.toThrow('unknown key "label"');
  await expect(launch(kernel, { qemuArgs: ['-cpu', 'nonesuch'] })).rejects.toThrow(/nonesuch/);
  const vm = await launch(kernel);
  await expect(vm.runTo('promt')).rejects.toThrow('did you mean "prompt"?');
  await expect(vm.tss()).rejects.toThrow('has not run LTR');
  await expect(vm.registers(1)).rejects.toThrow('there is no CPU 1');
  await expect(vm.waitFor('x', { timeOut: 1 })).rejects.toThrow('did you mean "timeout"?');
  const waiting = failureOf(vm.waitFor('never'));
  await vm.close();
  expect(await waiting).toBeInstanceOf(InputError);
  await expect(vm.type('x')).rejects.toThrow('is closed');
  await expect(vm.read('counter', 1)).rejects.toThrow('is closed');
});

test.concurrent('check takes a RegExp for untilSerial', async () => {
  const { ok, capture } = await check(workingKernel('prompt.c'), { untilSerial: /bo+ted\n/, engine: 'qemu' });
  expect([ok, capture.stop.kind]).toEqual([true, 'serial']);
});

test.concurrent('a machine that is not closed neither holds nor outlives its process', async () => {
  const script = file(
    'open.mjs',
    `import { launch } from '${ROOT}/dist/harness/index.js';
    const vm = await launch(process.argv[2], { qemuArgs: ['-pidfile', process.argv[3]] });
    await vm.waitFor('> ');
    console.log((await import('node:fs')).readFileSync(process.argv[3], 'utf8'));`,
  );
  const { stdout } = await execa(process.execPath, [script, workingKernel('prompt.c'), `${script}.pid`]);
  expect(() => process.kill(Number(stdout), 0)).toThrow('ESRCH');
});
