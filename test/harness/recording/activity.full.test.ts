// Dead, waiting or working, and the exceptions of a guest that takes them by the thousand.

import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { check, report } from '../../../harness/index.ts';
import { asmKernel, cKernel, workingKernel } from '../../kernels/cases.ts';
import { gdtlab, serious } from '../../support.ts';
import { project } from '../run/project.ts';

const QEMU = { waits: { slowClockMs: 1000 }, engine: 'qemu' };
const EXIT = ['-device', 'isa-debug-exit,iobase=0xf4,iosize=4'];
/** A timer that counts its ticks in memory. */
const TICKING = `PROTECTED_MODE
    GATE 0x20, tick
    jmp set_up
tick: inc dword [pt]
    push eax
    mov al, 0x20
    out 0x20, al
    pop eax
    iretd
set_up:
${[
  [0x20, 0x11],
  [0x21, 0x20],
  [0x21, 4],
  [0x21, 1],
  [0x21, 0xfe],
]
  .map(([port, value]) => `mov al, ${value}\nout ${port}, al`)
  .join('\n')}
    sti
again:`;

describe.concurrent('a guest is', () => {
  test.for([
    ['dead', 'in a loop with interrupts off', 'cli\npause\njmp again'],
    ['waiting', 'asleep', 'hlt\njmp again'],
    ['waiting', 'in an empty loop under a timer', 'jmp again'],
    ['waiting', 'scanning a table', 'mov ecx, 64\nnext: mov dword [pd], 1\nmov dword [pd], 0\nloop next\njmp again'],
    ['waiting', 'polling a clock', 'rdtsc\npause\njmp again'],
    ['working', 'counting in a register', 'inc ebx\njmp again'],
    ['working', 'counting in memory alone', 'inc dword [pd]\njmp again'],
    ['working', 'printing', 'hlt\nout 0xe9, al\njmp again'],
  ])('%s when it is %s', async ([guest, , code]) => {
    const isWorking = guest === 'working';
    const result = await check(asmKernel(`${TICKING}\n${code}`), { ...QEMU, timeout: isWorking ? 3 : 100 });
    expect(result.capture.stop).toMatchObject({ guest, kind: isWorking ? 'timeout' : 'idle' });
    expect(serious(result)).toEqual(isWorking ? ['warning timed-out'] : []);
  });

  test('at fault if the time-out comes before its result', async () => {
    const result = await check(asmKernel(`${TICKING}\ninc ebx\njmp again`), { ...QEMU, timeout: 2, qemuArgs: EXIT });
    expect(serious(result)).toEqual(['error timed-out']);
  });
});

describe.concurrent('a correct kernel gets no warning:', () => {
  test.for([
    ['demand-paging.asm'],
    ['gate-to-ring-3-handler.asm'],
    ['task-with-based-code.asm'],
    ['user-int-refused.asm'],
    ['ap-caught-starting.asm', { smp: 2 }],
    ['ldt-limit-covers-data.asm'],
    ['reboots-once.asm'],
    ['copy-on-write-loop.asm', { after: 2 }],
    ['task-conforming-cs.asm', { engine: 'bochs' }],
  ])('%s', async ([name, options]) => {
    expect(serious(await check(workingKernel(name), options))).toEqual([]);
  });

  test('a handler that mends an instruction at its ten thousandth fault', async () => {
    const handler = 'add esp, 4\ninc dword [pd]\ncmp dword [pd], 10000\njb back\nmov eax, 0x10\nback: iretd';
    const image = asmKernel(`PROTECTED_MODE\nGATE 13, on_gp\nmov eax, 0x40\nmov fs, eax\nDONE\non_gp: ${handler}`);
    const result = await check(image, QEMU);
    expect([serious(result), result.capture.stop.kind]).toEqual([[], 'halt']);
  });

  test.for([
    ["loads the kernel's selector", 'mov ax, 0x28\nmov ds, ax'],
    ['reads memory that is not mapped', 'mov eax, [0x400000]'],
  ])('a program that %s, after which the kernel waits in its monitor', async ([, code]) => {
    const monitor = 'monitor: mov al, 0xff\nout 0x21, al\nsti\nhlt\njmp monitor';
    const image = asmKernel(
      `PAGE_TABLES\nLONG_MODE\nGATE 13, monitor\nGATE 14, monitor\nTO_USER user\nuser: ${code}\n${monitor}`,
    );
    expect(serious(await check(image, QEMU))).toEqual([]);
  });
});

test.concurrent('a task switch is an event of its own', async () => {
  const { history } = await check(workingKernel('task-with-based-code.asm'), QEMU);
  expect(history.filter(({ text }) => /LTR|task/.test(text)).map(({ kind }) => kind)).toEqual(['ltr', 'task-switch']);
});

test.concurrent('where QEMU is wrong, the kernel is not blamed', async () => {
  const result = await check(workingKernel('task-conforming-cs.asm'));
  expect([result.ok, serious(result)]).toEqual([true, ['warning emulator-wrong']]);
});

describe.concurrent("after a flood of interrupts, which QEMU's log leaves out,", () => {
  const flood = (body, handler) =>
    asmKernel(`PROTECTED_MODE\nGATE 0x80, back\n${handler ? 'GATE 13, on_gp' : ''}\nmov ebp, 3000
again: int 0x80\n${body}\ndec ebp\njnz again\nmov ax, 0x40\nmov ds, ax\nDONE\nback: iretd\non_gp: ${handler ?? ''}`);
  const LATE = 'mov eax, 0x10\nmov ecx, 0x48\ncmp ebp, 7\ncmove eax, ecx\nmov fs, eax';

  test.for([
    ['new code', flood.bind(null, ''), 0x40],
    ['the same code', flood.bind(null, LATE), 0x48],
    ['the same code, into a handler', flood.bind(null, LATE, 'HALT'), 0x48],
  ])('a fault in %s is still found', async ([, build, errorCode]) => {
    const image = build();
    const result = await check(image, QEMU);
    expect([serious(result), result.fault]).toEqual([
      ['error selector-beyond-limit'],
      expect.objectContaining({ vector: 13, errorCode }),
    ]);
    // With --keep-running there is no second run to fill the gap.
    const line = `qemu-system-x86_64 -nic none -display none -no-reboot -kernel k & until [ -s told ]; do kill -0 $! || exit 0; sleep 0.1; done; kill $!; wait`;
    const cwd = project({ k: image });
    const { stdout } = await gdtlab(['run', '--json', '--keep-running', '--', 'sh', '-c', line], {
      cwd,
      stderr: { file: join(cwd, 'told') },
    });
    expect(serious(JSON.parse(stdout))).toEqual(['error selector-beyond-limit']);
  });
});

describe.concurrent('a panic', () => {
  test('leads the report, and fails the run only under --fail-on', async () => {
    const image = workingKernel('stub-panic-before-esp0.c');
    const result = await check(image);
    expect(result.ok).toBe(true);
    expect(report(result)).toMatch(/^! .*printed a panic.*\n[\s\S]*│ panic: unknown trap/);
    expect(serious(await check(image, { failOn: 'panic' }))).toContain('error failure-printed');
    expect(
      (await check(workingKernel('stub-panic-before-esp0.c', 'FIXED'), { failOn: 'panic', strict: true })).ok,
    ).toBe(true);
  });

  test.for([
    ['the screen', '((volatile u16 *)0xb8000)[1920 + at] = 0x700 | text[at];'],
    ['the debug console', '__asm__ volatile("out %0, $0xe9" ::"a"(text[at]));'],
  ])('is read from %s', async ([on, put]) => {
    const image = cKernel(
      `void kmain(void) { char *text = "KERNEL PANIC: no init"; for (int at = 0; text[at]; at++) ${put} for (;;) __asm__("cli; hlt"); }`,
    );
    const result = await check(image, { ...QEMU, failOn: 'no init$' });
    expect(result.panic).toEqual({ on, text: 'KERNEL PANIC: no init' });
    expect(result.findings[0]).toMatchObject({ rule: 'failure-printed', message: expect.stringContaining(on) });
  });

  test('needs a pattern that is one', async () => {
    await expect(check('kernel', { failOn: '(' })).rejects.toThrow('--fail-on needs a regular expression');
  });
});
