// The first line of each file in test/kernels/cases states its mistake.

import { expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { caseKernel } from '../../kernels/cases.ts';
import { firstWords, serious } from '../../support.ts';

test.concurrent.for([
  ['gate-dpl-0-for-int.asm', 'gate-privilege', /gate 0x80 has DPL 0.*0xee/],
  ['handler-reuses-stack.asm', 'selector-beyond-limit', /0x40.*beyond the GDTR limit/],
  ['handler-powers-off.asm', 'tss-already-busy', /already busy/],
  ['crash-after-pause.asm', 'selector-beyond-limit', /0x40.*beyond the GDTR limit/],
  ['user-data-segments-null.asm', 'null-selector', /DS holds the null selector.*since the IRET/],
  ['real-mode-ds-used.asm', 'segment-limit', /DS:0xb8000/],
  ['pic-not-remapped.asm', 'irq-on-exception-vector', /IRQ 0.*vector 8.*not remapped/],
  ['long-mode-no-pae.asm', 'mode-switch', /CR4.PAE is clear/],
  ['iret-not-iretq.asm', 'return-size', /IRETQ/],
  ['error-code-not-popped.asm', 'return-frame', /error code is still on the stack/],
  ['sysret-without-rex-w.asm', 'sysret-size', /SYSRET at on_syscall lacks REX.W/],
  ['gs-load-clears-base.asm', 'segment-base-lost', /load of GS at kmain/],
  ['mov-to-cs.asm', 'instruction-refused', /MOV cannot load CS.*far jump/],
  ['lgdt-pointer-to-pointer.c', 'lgdt-operand', /\(gdt\).*pointer variable/],
  ['directory-entry-not-shifted.c', 'code-unmapped', /directory entry 0 .*shifted left by 12/],
  ['user-bit-upper-level.asm', 'page-entry', /user bit .* PML4 entry 0/],
  ['too-few-sectors.asm', 'not-loaded', /sector 3 .* never read/],
])('%s gets the one finding %s', async ([name, rule, words]) => {
  const result = await check(caseKernel(name));
  expect(serious(result)).toEqual([`error ${rule}`]);
  expect(firstWords(result)).toMatch(words);
});

test.concurrent('Bochs alone follows a handler that mends its fault', async () => {
  expect(serious(await check(caseKernel('segment-loaded-on-demand.asm'), { engine: 'bochs' }))).toEqual([]);
});
