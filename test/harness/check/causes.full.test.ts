import { expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { anyKernel, asmKernel } from '../../kernels/cases.ts';
import { planted } from '../../kernels/planted.ts';
import { LONG, reported } from '../../kernels/reported.ts';
import { firstWords, serious } from '../../support.ts';

const QEMU = { engine: 'qemu', strict: true };

test.concurrent.for([...reported, ...planted])('%s: %s', async ([, rule, words, text, options]) => {
  const result = await check(anyKernel(text), { ...QEMU, origin: false, ...options });
  const [first] = result.findings;
  expect([result.ok, first.rule]).toEqual([false, rule]);
  expect(firstWords(result)).toMatch(words);
  expect([first.patch !== undefined, first.proof]).toEqual(options?.prove ? [true, 'confirmed'] : [false, undefined]);
  expect(serious(await check(anyKernel(text, 'FIXED'), { ...QEMU, ...options }))).toEqual([]);
});

test('a GS that takes its base from a code descriptor draws no advice to clear it', async () => {
  const image = asmKernel(`${LONG}mov rax, 0x00af9a001000ffff\nmov [gdt + 0x18], rax\nmov ax, 0x18\nmov gs, ax\nDONE`);
  expect(serious(await check(image, QEMU))).not.toContain('warning base-ignored');
});
