// From the pseudocode of JMP, CALL, RET, IRET and INT n in Intel's SDM, volume 2.

import { expect, test } from 'vitest';
import { decode } from '../../../x86/descriptor.ts';
import { gateProblem } from '../../../x86/model/interrupt.ts';
import { attempt } from '../../../x86/model/operation.ts';
import { enterGate } from '../../../x86/model/transfer.ts';
import { bytesWith, CODE32, gate, tss32 } from '../../diagnosis/captures.ts';
import { fault, flat, machine, ok, shown, system } from './machine.ts';

const [P, C, L] = ['protected', 'compatibility', 'long'];
const callGate = (selector, attributes = 0xec, parameters = 0) => gate({ selector, attributes, ist: parameters });
const taskGate = (selector, attributes = 0x85) => gate({ selector, attributes, offset: 0n });
const HANDLER = 0x101000n;
const arrives = (cs, linear = 0x500n, more = {}) => ok({ cs, linear, ...more });

test.each([
  ['the null selector', 'jmp', P, 0, [], 0, fault('GP', 0, 'null-selector')],
  ['no entry', 'jmp', P, 0, [], 0x38, fault('GP', 0x38, 'beyond-table')],
  ['data', 'jmp', P, 0, [], 0x10, fault('GP', 0x10, 'not-code')],
  ['an outer ring', 'jmp', P, 0, [], 0x20, fault('GP', 0x20, 'dpl')],
  ['an inner ring', 'jmp', P, 3, [], 0x08, fault('GP', 0x08, 'dpl')],
  ['an RPL above the ring', 'jmp', P, 0, [], 0x09, fault('GP', 0x08, 'rpl')],
  ['an RPL below the ring', 'jmp', P, 3, [], 0x20, arrives(0x23)],
  ['conforming code keeps the ring', 'call', P, 2, [flat(0xbe)], 0x3b, arrives(0x3a)],
  ['conforming code of this ring', 'call', P, 1, [flat(0xbe)], 0x38, arrives(0x39)],
  ['conforming code of an outer ring', 'call', P, 0, [flat(0xbe)], 0x38, fault('GP', 0x38, 'dpl')],
  ['code that is not present', 'jmp', P, 0, [flat(0x1a)], 0x38, fault('NP', 0x38, 'not-present')],
  ['a base', 'jmp', C, 0, [0x00cf9a001000ffffn], 0x38, arrives(0x38, 0x1500n)],
  ['64-bit code has none', 'jmp', C, 0, [0x00af9a001000ffffn], 0x38, arrives(0x38)],
  ['a TSS', 'jmp', P, 0, [system(0x89)], 0x38, ok({ task: 0x38 })],
  ['a 16-bit TSS', 'jmp', P, 0, [system(0x81, 0x2b)], 0x38, ok({ task: 0x38 })],
  ['a TSS in long mode', 'jmp', L, 0, [system(0x89), 0n], 0x38, fault('GP', 0x38, 'not-code')],
  ['a TSS of an inner ring', 'jmp', P, 1, [system(0x89)], 0x38, fault('GP', 0x38, 'dpl')],
  ['a TSS with an outer RPL', 'jmp', P, 0, [system(0x89)], 0x39, fault('GP', 0x38, 'rpl')],
  ['a busy TSS', 'call', P, 0, [], 0x28, fault('GP', 0x28, 'busy')],
  ['a short TSS', 'call', P, 0, [system(0x89, 0x66)], 0x38, fault('TS', 0x38, 'tss-limit')],
  ['a task gate', 'jmp', P, 3, [taskGate(0x40, 0xe5), system(0x89)], 0x3b, ok({ task: 0x40 })],
  ['a gate that is not present', 'jmp', P, 0, [taskGate(0x40, 0x05)], 0x38, fault('NP', 0x38, 'not-present')],
  ['a call gate in its ring', 'call', P, 0, [callGate(8)], 0x38, arrives(8, HANDLER)],
  ['JMP through it', 'jmp', P, 0, [callGate(0xb)], 0x38, arrives(8, HANDLER)],
  ['JMP to an inner ring', 'jmp', P, 3, [callGate(8)], 0x38, fault('GP', 8, 'dpl')],
  ['JMP to inner conforming code', 'jmp', P, 3, [callGate(0x40), flat(0x9e)], 0x38, arrives(0x43, HANDLER)],
  ['CALL to an outer ring', 'call', P, 0, [callGate(0x20)], 0x38, fault('GP', 0x20, 'dpl')],
  ['a gate to data', 'call', P, 3, [callGate(0x10)], 0x38, fault('GP', 0x10, 'not-code')],
  ['three parameters', 'call', P, 3, [callGate(8, 0xec, 3)], 0x38, arrives(8, HANDLER, { ss: 0x10, sp: 0x8fe4n })],
  ['a 16-bit gate', 'call', P, 3, [callGate(8, 0xe4, 1)], 0x38, arrives(8, 0x1000n, { ss: 0x10, sp: 0x8ff6n })],
  ['a ring with no stack', 'call', P, 3, [callGate(0x40), flat(0xba)], 0x38, fault('TS', 0, 'null-selector')],
  ['P comes before the stack', 'call', P, 3, [callGate(0x40), flat(0x3a)], 0x38, fault('NP', 0x40, 'not-present')],
  [
    'an offset beyond the limit',
    'call',
    P,
    3,
    [callGate(0x40), 0x00409a000000ffffn],
    0x38,
    fault('GP', 0, 'code-limit'),
  ],
  ['a 64-bit gate', 'call', C, 3, [callGate(8, 0xec, 3), 0n], 0x38, arrives(8, HANDLER, { ss: 0, sp: 0x8fe8n })],
  ['its upper half has a type', 'call', L, 3, [callGate(8), 1n << 40n], 0x38, fault('GP', 0x38, 'upper-half-type')],
  ['it leads to 32-bit code', 'call', L, 3, [callGate(0x48), 0n, CODE32], 0x38, fault('GP', 0x48, 'not-64-bit')],
])('far transfer: %s', (_, op, mode, cpl, quads, selector, expected) => {
  expect(shown(attempt(machine(mode, cpl, quads), { op, selector, offset: 0x500n }))).toEqual(expected);
});

test.each([
  [32, 0x5c, false],
  [32, 0x5d, true],
  [16, 0x28, false],
  [16, 0x29, true],
])('a %i-bit TSS with limit %i has room for the old task: %s', (bits, limit, fits) => {
  const outcome = attempt(machine(P, 0, [system(0x89)], { tr: { bits, limit } }), {
    op: 'jmp',
    selector: 0x38,
    offset: 0n,
  });
  expect(shown(outcome)).toEqual(fits ? ok({ task: 0x38 }) : fault('TS', 0x28, 'tss-limit'));
});

test.each([
  ['the same ring pops no SS', 'iret', P, 0, [], 0x08, 0x08, arrives(8)],
  ['nor in compatibility mode', 'iret', C, 0, [], 0x08, 0x08, arrives(8)],
  ['nor does RETF in 64-bit mode', 'retf', L, 0, [], 0x08, 0x08, arrives(8)],
  ['IRET in 64-bit mode does', 'iret', L, 0, [], 0x08, 0x08, fault('GP', 8, 'not-stack')],
  ['it may be null for 64-bit code', 'iret', L, 0, [], 0x08, 0, arrives(8, 0x500n, { ss: 0 })],
  ['but not for 32-bit code', 'iret', L, 0, [CODE32], 0x38, 0, fault('GP', 0, 'null-selector')],
  ['an outer ring', 'retf', P, 0, [], 0x23, 0x1b, arrives(0x23, 0x500n, { ss: 0x1b })],
  ['an inner ring', 'retf', P, 3, [], 0x08, 0x10, fault('GP', 8, 'rpl')],
  ['an RPL below the DPL', 'retf', P, 0, [], 0x20, 0x1b, fault('GP', 0x20, 'rpl')],
  ['an RPL above the DPL', 'retf', P, 0, [], 0x0b, 0x1b, fault('GP', 8, 'dpl')],
  ['conforming code may have that', 'retf', P, 0, [flat(0x9e)], 0x3b, 0x1b, arrives(0x3b, 0x500n, { ss: 0x1b })],
  ['or an equal one', 'retf', P, 0, [flat(0x9e)], 0x38, 0, arrives(0x38)],
  ['but no lower one', 'retf', P, 0, [flat(0xbe)], 0x38, 0, fault('GP', 0x38, 'rpl')],
  ['code that is not present', 'retf', P, 0, [flat(0x1a)], 0x38, 0, fault('NP', 0x38, 'not-present')],
  ['an offset beyond the limit', 'retf', P, 0, [0x0040fa00000004ffn], 0x3b, 0x1b, fault('GP', 0, 'code-limit')],
])('far return: %s', (_, op, mode, cpl, quads, selector, stack, expected) => {
  expect(shown(attempt(machine(mode, cpl, quads), { op, selector, stack, offset: 0x500n }))).toEqual(expected);
});

test.each([
  [P, 0, ok()],
  [P, 3, fault('GP', 0x1234, 'beyond-table')],
  [L, 0, fault('GP', 0x1234, 'beyond-table')],
])('IRET to virtual-8086 mode, from %s mode in ring %i', (mode, cpl, expected) => {
  const operation = { op: 'iret', selector: 0x1234, stack: 0, offset: 0n, toVirtual: true };
  expect(shown(attempt(machine(mode, cpl), operation))).toEqual(expected);
});

test.each([
  ['a busy TSS', P, 0x38, system(0x8b), ok({ task: 0x38 })],
  ['an available one', P, 0x38, system(0x89), fault('TS', 0x38, 'nested-task')],
  ['one that is not present', P, 0x38, system(0x0b), fault('NP', 0x38, 'not-present')],
  ['one in the LDT', P, 0x04, 0n, fault('TS', 0x04, 'nested-task')],
  ['no entry', P, 0x40, 0n, fault('TS', 0x40, 'nested-task')],
  ['long mode', L, 0x28, 0n, fault('GP', 0, 'nested-task')],
])('IRET with NT, where the link names %s', (_, mode, link, quad, expected) => {
  const cpu = machine(mode, 0, [quad], { tr: { bytes: tss32(0, 0, [0, 2, link]) }, ldt: [system(0x8b)] });
  expect(shown(attempt(cpu, { op: 'iret', selector: 8, stack: 0, offset: 0n, nested: true }))).toEqual(expected);
});

test('only 64-bit code has an offset of more than 32 bits', () => {
  const jump = (selector, offset) => shown(attempt(machine(L, 0, [CODE32]), { op: 'jmp', selector, offset }));
  expect(jump(8, 1n << 32n)).toEqual(arrives(8, 1n << 32n));
  expect(jump(0x38, 1n << 32n)).toEqual(arrives(0x38, 0n));
  expect(jump(8, 1n << 47n)).toEqual(fault('GP', 0, 'non-canonical'));
});

test('an interrupt enters the ring of its code segment', () => {
  expect(enterGate(machine(P, 3), decode(gate({ selector: 0xb })))).toEqual(arrives(8, HANDLER));
});

test.each([
  [P, 0x17, gate(), 0, undefined],
  [P, 0x16, gate(), 0, 'beyond-limit'],
  [L, 0x2f, gate(), 0, undefined],
  [L, 0x2e, gate(), 0, 'beyond-limit'],
  [P, 0xff, gate({ attributes: 0x8c }), 0, 'not-a-gate'],
  [P, 0xff, gate({ attributes: 0x4e }), 3, 'dpl'],
  [P, 0xff, gate({ attributes: 0x4e }), 2, 'not-present'],
])('gate 2 in %s mode, with IDTR limit %i (%#)', (mode, limit, quad, cpl, expected) => {
  expect(gateProblem(decode(quad, mode, 0n), limit, mode, 2, cpl)).toBe(expected);
});

const stacks = bytesWith(0x68, [4, 8, 0x9008], [0x24, 8, 0xa008], [0x2c, 8, 1n << 47n], [0x34, 8, 0xffff800000000010n]);
const SMALL = 0x004092000000ffffn;

test.each([
  ['ring 0 keeps its stack', P, 0, 0, [], null, ok()],
  ['ring 3 takes SS0 and ESP0', P, 3, 0, [], {}, ok({ ss: 0x10, sp: 0x8fecn, linear: 0x8fecn })],
  ['no TSS', P, 3, 0, [], null, fault('TS', 0, 'null-selector')],
  ['SS0 ends at byte 9', P, 3, 0, [], { limit: 9 }, ok({ ss: 0x10, sp: 0x8fecn, linear: 0x8fecn })],
  ['a shorter TSS', P, 3, 0, [], { limit: 8 }, fault('TS', 0x28, 'tss-limit')],
  ['SS0 is code', P, 3, 0, [], { bytes: tss32(0x9000, 8) }, fault('TS', 8, 'not-stack')],
  ['SS0 is user data', P, 3, 0, [], { bytes: tss32(0x9000, 0x18) }, fault('TS', 0x18, 'dpl')],
  ['SS0 has no room', P, 3, 0, [SMALL], { bytes: tss32(0x10001, 0x38) }, fault('SS', 0x38, 'stack-room')],
  [
    'a 16-bit stack wraps',
    P,
    3,
    0,
    [0x000092001000ffffn],
    { bytes: tss32(0, 0x38) },
    ok({ ss: 0x38, sp: 0xffecn, linear: 0x10fecn }),
  ],
  ['RSP0 is aligned first', L, 3, 0, [], { bytes: stacks }, ok({ ss: 0, sp: 0x8fd8n, linear: 0x8fd8n })],
  ['an IST slot in ring 0', L, 0, 1, [], { bytes: stacks }, ok({ sp: 0x9fd8n, linear: 0x9fd8n })],
  ['a slot beyond the limit', L, 0, 1, [], { bytes: stacks, limit: 0x2a }, fault('TS', 0x28, 'tss-limit')],
  ['a top that is not canonical', L, 0, 2, [], { bytes: stacks }, fault('SS', 0, 'non-canonical')],
  ['a frame that is not canonical', L, 0, 3, [], { bytes: stacks }, fault('SS', 0, 'non-canonical')],
])("an interrupt's stack: %s", (_, mode, cpl, ist, quads, tr, expected) => {
  expect(shown(attempt(machine(mode, cpl, quads, { tr }), { op: 'interrupt', ist }))).toEqual(expected);
});
