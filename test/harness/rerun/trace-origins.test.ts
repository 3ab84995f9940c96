// What the trace may claim. The lines that are expected are those that the kernels' sources mark.

import { expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { asmKernel, originKernel } from '../../kernels/cases.ts';
import { firstWords, serious } from '../../support.ts';

const QEMU = { engine: 'qemu' };
const arrowOf = ({ origin = [] }) => origin.find(({ blamed }) => blamed)?.source.includes('MISTAKE') ?? 'no arrow';

test.concurrent.for([
  ['gdtr-never-filled.c', 'gdt-overwritten', /Nothing wrote `gdtr`/, 'no arrow'],
  ['idt-limit-never-set.c', 'gate-unusable', /limit 0x0.*Nothing wrote `own_idtr.limit`/, 'no arrow'],
  ['tss-esp-set-for-esp0.c', 'tss-stack', /Nothing wrote `tss.esp0` after it was cleared.*set_trap_stack/, 'no arrow'],
  ['ss-given-code-selector.c', 'wrong-descriptor-type', /use 0x10/, true],
  ['helper-shifts-base-by-8.c', 'tss-address', /base 0x242420/, true],
  ['cr3-given-virtual-address.asm', 'mode-switch', /CR3 is given 0xffffffff8.*QEMU sticks/, true],
  ['irq-stub-saves-too-little.asm', 'other-crash', /timer_stub\) changed RDX/, 'no arrow'],
  ['kernel-mapped-to-wrong-frames.asm', 'code-changed', /lead that address elsewhere/, 'no arrow'],
  ['esp0-from-current-stack.c', 'no-code', /branch at dispatch.* went through a pointer/, 'no arrow'],
  ['iretq-frame-without-stack.asm', 'other-crash', /IRETQ .* loaded the stack pointer/, 'no arrow'],
  ['null-pointer-before-own-gdt.c', 'other-crash', /null pointer/, true],
])('%s gets the one finding %s', async ([name, rule, words, arrow]) => {
  const result = await check(originKernel(name), QEMU);
  expect([serious(result), firstWords(result), arrowOf(result.findings[0])]).toEqual([
    [`error ${rule}`],
    expect.stringMatching(words),
    arrow,
  ]);
  expect(serious(await check(originKernel(name, '-DFIXED'), QEMU))).toEqual([]);
});

const TIMER = (body) => `PAGE_TABLES\nLONG_MODE\nGATE 14, stop\nGATE 13, stop\nGATE 0x20, tick
  mov al, 0x11\nout 0x20, al\nmov al, 0x20\nout 0x21, al\nmov al, 4\nout 0x21, al\nmov al, 1\nout 0x21, al\nmov al, 0xfe\nout 0x21, al
  ${body}\nstop: HALT`;
const EOI = 'push rax\nmov al, 0x20\nout 0x20, al\npop rax\niretq';

test.concurrent.for([
  [
    'the red zone',
    TIMER(
      `mov qword [rsp - 56], pt\nmov eax, 0x600000\nsti\nhlt\nmov rbx, [rsp - 56]\nmov al, [rbx]\nDONE\ntick: push 0x700000\npush 0x700000\nadd rsp, 16\n${EOI}`,
    ),
    /red zone.*-mno-red-zone/,
  ],
  [
    'a flag',
    TIMER(`sti\nhlt\ncli\nmov edi, 0x10\nmov ecx, 100\nrep stosb\nDONE\ntick: or dword [rsp + 16], 0x400\n${EOI}`),
    /\(tick\) changed the flags/,
  ],
  ['a gate of a wrong type', 'PROTECTED_MODE\nGATE 6, kmain, 0x8c\nud2', /IDT gate 0x6 has the attribute byte 0x8c/],
  [
    'a RET into data',
    'PROTECTED_MODE\ncall routine\nDONE\nroutine: push text\nret\nsection .data\ntext: db 0x0f, 0x0b',
    /RET at routine.* no call had put there/,
  ],
  [
    'the base of a PIC',
    TIMER('sti\nhlt\ntick: DONE').replace('mov al, 0x20\nout 0x21', 'mov al, 0x30\nout 0x21'),
    /IRQ 0, as the first PIC has the base 0x30/,
  ],
  ['a bit of CR4 that this CPU lacks', 'PROTECTED_MODE\nmov eax, 0x100000\nmov cr4, eax\nDONE', /bits 0x100000 of CR4/],
  [
    'code that was overwritten',
    'PROTECTED_MODE\nmov edi, on\nmov eax, 0x0b0f0b0f\nmov ecx, 4\nrep stosd\njmp on\non: DONE\nDONE',
    /file has code at on, and memory holds other bytes/,
  ],
])('the run shows %s', async ([, text, words]) => {
  expect(firstWords(await check(asmKernel(text), QEMU))).toMatch(words);
});
