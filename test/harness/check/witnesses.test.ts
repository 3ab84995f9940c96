// Kernels that are correct, though a state of theirs looks wrong. The first line of each says why.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { check, image, run } from '../../../harness/index.ts';
import { kernel } from '../../kernels/build.ts';
import { asmKernel, workingKernel } from '../../kernels/cases.ts';
import { scratch, serious } from '../../support.ts';

const EXIT = ['-device', 'isa-debug-exit,iobase=0xf4'];

test.concurrent.for([
  ['segments-reloaded-after-mode-switch.asm'],
  ['double-fault-test.asm', { successCode: 33, qemuArgs: EXIT }],
  ['idle-task-without-ring-0-stack.asm'],
  ['idt-of-16-bit-gates.asm'],
  ['arpl-without-change-on-read-only-data.asm'],
  ['unused-ldt-at-address-0.asm'],
])('%s passes under --strict', async ([name, options]) => {
  const result = await check(workingKernel(name), { strict: true, ...options });
  expect([result.ok, serious(result)]).toEqual([true, []]);
});

test.concurrent('a handler that ends QEMU with another status has not handled its exception', async () => {
  const result = await check(workingKernel('double-fault-test.asm'), {
    successCode: 35,
    qemuArgs: EXIT,
    origin: false,
  });
  expect(serious(result)).toEqual(['error other-crash', 'error exit-status']);
});

test.concurrent('under run, --allow-fault may name a symbol that a kernel lacks', async () => {
  const command = [
    'qemu-system-x86_64',
    '-nic',
    'none',
    '-display',
    'none',
    '-kernel',
    asmKernel('PROTECTED_MODE\nDONE'),
  ];
  expect((await run(command, { allowFault: ['only_in_another_test'] })).ok).toBe(true);
});

test.concurrent("GRUB's events are one line, and the kernel's follow", async () => {
  const [symbols, cd] = [kernel(32, { header: 2 }), join(scratch(), 'kernel.iso')];
  writeFileSync(cd, await image(symbols));
  const { history } = await check(cd, { engine: 'qemu', symbols });
  expect(history.slice(0, 2).map(({ kind, symbol }) => [kind, symbol !== null])).toEqual([
    ['loader', false],
    [expect.any(String), true],
  ]);
});

test.concurrent('a panic before LTR is not told to run LTR', async () => {
  const text = (words) =>
    `PROTECTED_MODE\nmov esi, words\nmov dx, 0x3f8\nmov ecx, 6\nrep outsb\nHALT\nwords: db '${words}', 10`;
  const early = (words) =>
    asmKernel(
      `%unmacro FINISH_SETUP 0\n%macro FINISH_SETUP 0\nDATA_SEGMENTS 0x10\nmov ss, ax\nlidt [idtr]\nGATE 0x80, kmain, 0xee\n%endmacro\n${text(words)}`,
    );
  expect([serious(await check(early('ready'), { origin: false })), serious(await check(early('panic')))]).toEqual([
    ['error tss-not-loaded'],
    [],
  ]);
});
