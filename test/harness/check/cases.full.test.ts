import { expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { caseKernel, caseNames } from '../../kernels/cases.ts';
import { serious } from '../../support.ts';

test.concurrent.for(caseNames)('the corrected %s gets no warning', async (name) => {
  expect(serious(await check(caseKernel(name, 'FIXED')))).toEqual([]);
});

test.concurrent.for([
  ['handler-reuses-stack.asm', ['error selector-beyond-limit']],
  ['pic-not-remapped.asm', ['error irq-on-exception-vector']],
])('Bochs alone follows the handler in %s', async ([name, findings]) => {
  expect(serious(await check(caseKernel(name), { engine: 'bochs' }))).toEqual(findings);
});
