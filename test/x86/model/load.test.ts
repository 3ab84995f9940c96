// From the pseudocode of MOV, LTR, LLDT, LAR, LSL, VERR and VERW in Intel's SDM, volume 2.

import { expect, test } from 'vitest';
import { attempt } from '../../../x86/model/operation.ts';
import { gate } from '../../diagnosis/captures.ts';
import { fault, flat, machine, ok, shown, system } from './machine.ts';

const [P, C, L] = ['protected', 'compatibility', 'long'];

test.each([
  ['ds', P, 3, 0n, 0x03, ok()],
  ['ds', P, 0, 0n, 0x40, fault('GP', 0x40, 'beyond-table')],
  ['ds', P, 0, 0n, 0x04, fault('GP', 0x04, 'beyond-table')],
  ['ds', P, 0, flat(0x98), 0x38, fault('GP', 0x38, 'not-readable')],
  ['ds', P, 2, flat(0xb2), 0x38, fault('GP', 0x38, 'dpl')],
  ['ds', P, 1, flat(0xb2), 0x3a, fault('GP', 0x38, 'rpl')],
  ['ds', P, 1, flat(0xb2), 0x39, ok()],
  ['ds', P, 3, flat(0x1e), 0x3b, fault('NP', 0x38, 'not-present')],
  ['ss', P, 0, 0n, 0x00, fault('GP', 0, 'null-selector')],
  ['ss', L, 2, 0n, 0x02, ok()],
  ['ss', L, 2, 0n, 0x00, fault('GP', 0, 'null-selector')],
  ['ss', L, 3, 0n, 0x03, fault('GP', 0, 'null-selector')],
  ['ss', P, 0, 0n, 0x40, fault('GP', 0x40, 'beyond-table')],
  ['ss', P, 0, flat(0x90), 0x38, fault('GP', 0x38, 'not-stack')],
  ['ss', P, 0, flat(0xb2), 0x38, fault('GP', 0x38, 'dpl')],
  ['ss', P, 1, flat(0xb2), 0x38, fault('GP', 0x38, 'rpl')],
  ['ss', P, 1, flat(0x32), 0x39, fault('SS', 0x38, 'stack-not-present')],
])('MOV to %s in %s mode, ring %i (%#)', (register, mode, cpl, quad, selector, expected) => {
  expect(shown(attempt(machine(mode, cpl, [quad]), { op: 'load', register, selector }))).toEqual(expected);
});

test.each([
  ['ltr', P, 1, [system(0x89)], 0x38, fault('GP', 0, 'privileged')],
  ['lldt', P, 3, [system(0x82)], 0x38, fault('GP', 0, 'privileged')],
  ['ltr', P, 0, [], 0, fault('GP', 0, 'null-selector')],
  ['lldt', P, 0, [], 0, ok()],
  ['ltr', P, 0, [system(0x89)], 0x3c, fault('GP', 0x3c, 'local-selector')],
  ['ltr', P, 0, [], 0x38, fault('GP', 0x38, 'beyond-table')],
  ['ltr', P, 0, [system(0x82)], 0x38, fault('GP', 0x38, 'not-tss')],
  ['lldt', P, 0, [system(0x89)], 0x38, fault('GP', 0x38, 'not-ldt')],
  ['ltr', P, 0, [system(0x0b)], 0x38, fault('GP', 0x38, 'busy')],
  ['lldt', P, 0, [system(0x02)], 0x38, fault('NP', 0x38, 'not-present')],
  ['ltr', L, 0, [system(0x09)], 0x38, fault('GP', 0x38, 'upper-half-beyond-table')],
  ['ltr', C, 0, [system(0x89), 1n << 44n], 0x38, fault('GP', 0x38, 'upper-half-type')],
  ['ltr', L, 0, [system(0x09), 1n << 44n], 0x38, fault('NP', 0x38, 'not-present')],
  ['ltr', L, 0, [system(0x89), 1n << 45n], 0x38, ok()],
  ['lldt', L, 0, [system(0x82), 0x8000n], 0x38, fault('GP', 0x38, 'non-canonical')],
])('%s in %s mode, ring %i (%#)', (op, mode, cpl, quads, selector, expected) => {
  expect(shown(attempt(machine(mode, cpl, quads), { op, selector }))).toEqual(expected);
});

const no = (reason) => ok({ zf: false, reason });
const yes = (value) => ok({ zf: true, value });

test.each([
  ['lar', P, 0, [], 0, no('null-selector')],
  ['lar', P, 0, [], 0x38, no('beyond-table')],
  ['lar', P, 2, [flat(0xb2)], 0x38, no('dpl')],
  ['lar', P, 0, [flat(0xb2)], 0x3a, no('dpl')],
  ['lar', P, 1, [flat(0x32)], 0x39, yes(0xc03200)],
  ['lar', P, 3, [flat(0x9e)], 0x3b, yes(0xc09e00)],
  ['lar', P, 0, [system(0x89)], 0x38, yes(0x8900)],
  ['lar', P, 0, [system(0x8c)], 0x38, yes(0x8c00)],
  ['lar', P, 0, [system(0x85)], 0x38, yes(0x8500)],
  ['lar', P, 0, [gate()], 0x38, no('invisible-type')],
  ['lar', L, 0, [system(0x89), 1n << 40n], 0x38, no('upper-half-type')],
  ['lsl', P, 0, [system(0x82, 0x1234)], 0x38, yes(0x1234)],
  ['lsl', P, 0, [system(0x8c)], 0x38, no('invisible-type')],
  ['verr', P, 0, [flat(0x9a)], 0x38, yes()],
  ['verr', P, 0, [flat(0x98)], 0x38, no('invisible-type')],
  ['verw', P, 0, [flat(0x12)], 0x38, yes()],
  ['verw', P, 0, [flat(0x90)], 0x38, no('invisible-type')],
])('%s in %s mode, ring %i (%#)', (op, mode, cpl, quads, selector, expected) => {
  expect(attempt(machine(mode, cpl, quads), { op, selector })).toEqual(expected);
});

test('bit 2 of a selector names the LDT', () => {
  expect(attempt(machine(P, 0, [], { ldt: [flat(0xf2)] }), { op: 'lar', selector: 4 })).toEqual(yes(0xc0f200));
});
