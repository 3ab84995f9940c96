// With several CPUs, the crash is that of the CPU that faulted first.

import { expect } from 'vitest';
import { test } from '../../../harness/vitest.ts';
import { asmKernel } from '../../kernels/cases.ts';

/** CPU 1 loads a selector beyond the GDT. `first` is what CPU 0 does once CPU 1 is about to. */
const kernel = ({ first, gates = '' }) =>
  asmKernel(`
%include "second-cpu.inc"
PROTECTED_MODE
${gates}
WAKE_SECOND second
waiting: cmp byte [go], 0
je waiting
${first}
second: nop
about_to: mov ax, 0x78
mov byte [go], 1
bad_load: mov ds, ax
panic: mov byte [panicked], 1
HALT
section .data
go: db 0
panicked: db 0
`);

const AFTER_PANIC = 'again: cmp byte [panicked], 0\nje again\n';
const KINDS = {
  'CPU 0 spins': { first: 'jmp $' },
  'CPU 0 halts': { first: 'HALT' },
  'CPU 0 then fails in the same handler': { gates: 'GATE 13, panic', first: `${AFTER_PANIC}mov ax, 0x70\nmov es, ax` },
  'CPU 0 then fails at the same instruction': {
    gates: 'GATE 13, panic',
    first: `${AFTER_PANIC}mov ax, 0x70\njmp bad_load`,
  },
  'CPU 0 then has a triple fault': { gates: 'GATE 13, panic', first: `${AFTER_PANIC}lidt [pd]\nud2` },
};

test.for(Object.keys(KINDS))('CPU 1 is blamed after runTo and audit, where %s', async (kind, { launch }) => {
  const vm = await launch(kernel(KINDS[kind]), { smp: 2 });
  await vm.runTo('about_to');
  expect((await vm.audit()).capture.fault).toBeUndefined();
  const { result } = await vm.waitFor('never').catch((error) => error);
  const { cpu, registers, chain } = result.capture.fault;
  expect([cpu, registers.ip, chain[0]]).toMatchObject([1, vm.address('bad_load'), { vector: 13, errorCode: 0x78 }]);
});
