// Kernels that QEMU treats otherwise than the manual. Each twin is corrected under -DFIXED.

import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { asmKernel, either, hardwareKernel, workingKernel } from '../../kernels/cases.ts';
import { firstWords, serious } from '../../support.ts';

async function expectMistake(built, rule, words, options) {
  const result = await check(built(), { origin: false, ...options });
  expect([result.ok, result.findings[0].rule, firstWords(result)]).toEqual([false, rule, expect.stringMatching(words)]);
  expect(serious(await check(built('FIXED'), options))).toEqual([]);
}
const fromText =
  (text) =>
  (...defines) =>
    asmKernel(text, ...defines);
const QEMU = { engine: 'qemu' };

test.concurrent.for([
  ['task-cs-is-data.asm', 'task-segment', /The CS in the new task's TSS \(0x20\) is 0x10/],
  ['sysret-not-canonical.asm', 'sysret-address', /0x800000000000 in RCX.*Intel.*AMD/],
  [
    'lme-cleared-with-paging-on.asm',
    'mode-switch',
    /wrmsr raised #GP.*EFER.LME is changed while paging is on/,
    { engine: 'bochs' },
  ],
  ['lme-cleared-with-paging-on.asm', 'mode-switch', /EFER.LME is changed .* QEMU runs on/, QEMU],
  ['null-es-after-slow-boot.asm', 'null-selector', /4 bytes at ES:.*null since the IRET/],
])('%s gets %s', ([name, rule, words, options]) =>
  expectMistake((...defines) => hardwareKernel(name, ...defines), rule, words, options),
);

const task = (field, wrong, right, enter) => {
  const [bad, good] = [wrong, right].map((value) => `mov word [second_tss + ${field}], ${value}`);
  return `PROTECTED_MODE\nSECOND_TASK task, 8, 0x10, 0x10\n${either(bad, good)}${enter}\ntask: DONE`;
};
const TASK_GATE = 'mov dword [idt + 0x180], 0x200000\nmov dword [idt + 0x184], 0x8500\nint 0x30';
const NESTED = 'or byte [gdt + 0x25], 2\nmov word [tss], 0x20\npush 0x4002\npopfd\niretd';
const VIRTUAL = (flags) =>
  `mov word [0x8000], 0x30cd\ntimes 5 push 0\npush 0x7000\npush ${flags}\npush 0\npush 0x8000\niretd\nback: DATA_SEGMENTS 0x10\nDONE\nstop: HALT`;

describe.concurrent.for(['qemu', 'bochs'])('on %s', (engine) => {
  test.for([
    [
      'an SS by CALL',
      task(0x50, 8, 0x10, 'call 0x20:0'),
      'task-segment',
      /The SS in the new task's TSS .* not the writable data/,
    ],
    ['a DS by a task gate', task(0x54, 0x48, 0x10, TASK_GATE), 'task-segment', /The DS in .* beyond the GDTR limit/],
    ['an LDT by IRET', task(0x60, 0x10, 0, NESTED), 'task-segment', /The LDT in .* not an LDT/],
    [
      'a conforming handler for virtual-8086 mode',
      `PROTECTED_MODE\nGATE 0x30, back, 0xee\n${either('or byte [gdt + 13], 4')}${VIRTUAL('0x23002')}`,
      'virtual-8086-interrupt',
      /gate 0x30 leads to 0x08, which is conforming/,
    ],
    [
      'INT below IOPL 3',
      `PROTECTED_MODE\nGATE 0x30, back, 0xee\nGATE 13, stop\n${either('%define FLAGS 0x20002', '%define FLAGS 0x23002')}${VIRTUAL('FLAGS')}`,
      'virtual-8086-interrupt',
      /INT raises #GP below IOPL 3/,
    ],
    [
      'PAE turned off in long mode',
      `PAGE_TABLES\nLONG_MODE\nmov eax, 0x220\n${either('mov eax, 0x200')}mov cr4, rax\nDONE`,
      'mode-switch',
      /CR4.PAE is cleared while long mode is active/,
    ],
  ])('%s is named', ([, text, rule, words]) => expectMistake(fromText(text), rule, words, { engine }));
});

const SMALL = 'mov dword [gdt + 0x18], 0xfff\nmov dword [gdt + 0x1c], 0x40f200\nmov ax, 0x1b\n';

test.concurrent.for([
  [
    'a read past the limit, in the last round of a loop',
    `PROTECTED_MODE\n${SMALL}mov ds, ax\n${either('mov ecx, 0x401', 'mov ecx, 0x400')}xor esi, esi\nnext: mov eax, [esi]\nadd esi, 4\nloop next\nDONE`,
    /read of 4 bytes at DS:0x1000/,
  ],
  [
    'a null GS in a kernel that is flat otherwise',
    `PROTECTED_MODE\ntimes 300 mov [pt], eax\n${either('xor eax, eax\nmov gs, ax')}mov eax, [gs:0x14]\nDONE`,
    /GS holds the null selector/,
  ],
  [
    "a read through a null DS in a program's first instruction",
    `PROTECTED_MODE\nGATE 0x30, back, 0xee\n${either('', 'DATA_SEGMENTS 0x1b')}TO_USER user\nuser: mov eax, [pt]\nint 0x30\nback: DONE`,
    /DS holds the null selector/,
  ],
  [
    'a routine that has run with a good ES before',
    `PROTECTED_MODE\ncall clear\n${either('push 0\npop es')}call clear\nDONE\nclear: mov edi, pt\nstosd\nret`,
    /ES holds the null selector/,
  ],
])('on more CPUs than Bochs can follow, QEMU shows %s', async ([, text, words]) => {
  const result = await check(asmKernel(text), { origin: false, smp: 9 });
  expect(firstWords(result)).toMatch(words);
  expect([result.ok, result.findings[0].event]).toEqual([false, expect.stringContaining('ran on QEMU')]);
  expect(serious(await check(asmKernel(text, 'FIXED'), { smp: 9 }))).toEqual([]);
});

describe.concurrent('where QEMU is wrong', () => {
  const call = (then) =>
    asmKernel(
      `PAGE_TABLES\nLONG_MODE\nmov rax, 0x00209a0000000000\nmov [gdt + 0x18], rax\ncall far dword [rel pointer]\nthere: ${then}\npointer: dd there\ndw 0x18`,
    );

  test.for([
    ['a task in conforming code', () => workingKernel('task-conforming-cs.asm')],
    ['a far call to 64-bit code with no limit', () => call('DONE')],
  ])('%s is not blamed on the kernel', async ([, built]) => {
    const result = await check(built());
    expect([result.ok, serious(result)]).toEqual([true, ['warning emulator-wrong']]);
  });

  test('a later crash on Bochs still fails the run', async () => {
    const result = await check(call('mov ax, 0x48\nmov ds, ax\nDONE'));
    expect(serious(result)[0]).toBe('error selector-beyond-limit');
    expect(result.unchecked[0].why).toContain('QEMU is wrong');
  });
});

test.concurrent.for([{}, { engine: 'bochs' }])('a guest that powers Bochs off passes, with %j', async (options) => {
  const result = await check(
    asmKernel('PROTECTED_MODE\nmov dx, 0xb004\nmov ax, 0x2000\nout dx, ax\nPOWER_OFF'),
    options,
  );
  expect([serious(result), result.capture.stop.status]).toEqual([[], 0]);
  expect(JSON.stringify(result.unchecked)).not.toContain('Bochs failed');
});
