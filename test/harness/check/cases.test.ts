// The first line of each file in test/kernels/cases states its mistake.

import { expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { caseKernel, caseNames } from '../../kernels/cases.ts';
import { firstWords, serious } from '../../support.ts';

test.concurrent.for([
  ['gate-dpl-0-for-int.asm', 'gate-privilege', /gate 0x80 has DPL 0.*0xee/],
  ['handler-reuses-stack.asm', 'selector-beyond-limit', /0x40.*beyond the GDTR limit/],
  ['handler-powers-off.asm', 'tss-already-busy', /already busy/],
  ['crash-after-pause.asm', 'selector-beyond-limit', /0x40.*beyond the GDTR limit/],
  ['user-data-segments-null.asm', 'null-selector', /DS holds the null selector.*since the IRET/],
  ['real-mode-ds-used.asm', 'segment-limit', /DS:0xb8000/],
  ['pic-not-remapped.asm', 'irq-on-exception-vector', /IRQ 0.*vector 8.*not remapped/],
])('%s gets the one finding %s', async ([name, rule, words]) => {
  const result = await check(caseKernel(name));
  expect(serious(result)).toEqual([`error ${rule}`]);
  expect(firstWords(result)).toMatch(words);
});

test.concurrent.for(caseNames)('the corrected %s gets no warning', async (name) => {
  expect(serious(await check(caseKernel(name, 'FIXED')))).toEqual([]);
});

test.concurrent.for([
  ['handler-reuses-stack.asm', ['error selector-beyond-limit']],
  ['pic-not-remapped.asm', ['error irq-on-exception-vector']],
  ['segment-loaded-on-demand.asm', []],
])('Bochs alone follows the handler in %s', async ([name, findings]) => {
  expect(serious(await check(caseKernel(name), { engine: 'bochs' }))).toEqual(findings);
});
