// From Intel's SDM: volume 3 on limit and type checks and on entering long mode, volume 1 on the I/O bitmap, and
// volume 2 under SYSCALL, SYSRET and SYSEXIT.

import { expect, test } from 'vitest';
import { decode } from '../../../x86/descriptor.ts';
import { access } from '../../../x86/model/access.ts';
import { controlProblem } from '../../../x86/model/control.ts';
import { attempt, operationText } from '../../../x86/model/operation.ts';
import { cpu, tss32 } from '../../diagnosis/captures.ts';
import { fault, flat, machine, ok, shown } from './machine.ts';

const BASED = 0x004092001000000fn;
const DOWN = 0x0000960000000fffn;

test.each([
  ['protected', BASED, 'read', 'ss', 0x10n, 1, fault('SS', 0, 'limit')],
  ['protected', BASED, 'write', 'ds', 0xen, 2, ok({ linear: 0x100en })],
  ['protected', DOWN, 'write', 'ds', 0x1000n, 1, ok({ linear: 0x1000n })],
  ['protected', DOWN, 'write', 'ds', 0xffffn, 2, fault('GP', 0, 'limit')],
  ['protected', flat(0x98), 'read', 'cs', 0n, 1, fault('GP', 0, 'execute-only')],
  ['protected', flat(0x98), 'fetch', 'cs', 0n, 1, ok({ linear: 0n })],
  ['protected', flat(0x9a), 'write', 'cs', 0n, 1, fault('GP', 0, 'read-only')],
  ['long', BASED, 'read', 'ds', 0x20n, 1, ok({ linear: 0x20n })],
  ['long', BASED, 'read', 'fs', 0x20n, 1, ok({ linear: 0x1020n })],
  ['long', BASED, 'read', 'gs', 0x20n, 1, ok({ linear: 0x1020n })],
  ['long', BASED, 'read', 'ds', 0x7ffffffffffen, 2, ok({ linear: 0x7ffffffffffen })],
  ['long', BASED, 'read', 'ds', 0x7fffffffffffn, 2, fault('GP', 0, 'non-canonical')],
  ['long', BASED, 'read', 'ss', 0xffff7fffffffffffn, 2, fault('SS', 0, 'non-canonical')],
])('an access in %s mode (%#)', (mode, quad, kind, register, offset, size, expected) => {
  expect(shown(access({ mode }, 0x38, decode(quad), { kind, register, offset, size }))).toEqual(expected);
});

test.each([
  ['protected', 0, 'fs', fault('GP', 0, 'null-segment')],
  ['long', 0, 'fs', ok({ linear: 5n })],
  ['long', 0x38, undefined, ok({ linear: 5n })],
  ['protected', 0x3b, 'ds', fault('GP', 0x38, 'rpl')],
])('a load and a read in %s mode, of selector %i', (mode, selector, register, expected) => {
  expect(shown(attempt(machine(mode, 0, [BASED]), { op: 'read', selector, register, offset: 5n }))).toEqual(expected);
});

const bytes = Uint8Array.of(...tss32(0, 0), 0xff, 0xfb, 0xff);

test.each([
  ['ring 0 needs no bitmap', 0, null, 10, true],
  ['ring 3 needs a TSS', 3, null, 10, false],
  ['a clear bit', 3, { bytes, limit: 0x6a }, 10, true],
  ['the next bit', 3, { bytes, limit: 0x6a }, 11, false],
  ['the byte after it is beyond the limit', 3, { bytes, limit: 0x69 }, 10, false],
  ['a 16-bit TSS has no bitmap', 3, { bytes: new Uint8Array(0x68), bits: 16 }, 0, false],
  ['a base of 0', 3, { bytes: new Uint8Array(0x68) }, 0, true],
  ['the base itself is beyond the limit', 3, { bytes: new Uint8Array(0x68), limit: 0x66 }, 0, false],
])('a port: %s', (_, cpl, tr, port, isOpen) => {
  expect(shown(attempt(machine('protected', cpl, [], { tr }), { op: 'io', port }))).toEqual(
    isOpen ? ok() : fault('GP', 0, 'io-denied'),
  );
});

test.each([
  ['syscall', 3, ok({ cs: 0x08, ss: 0x13 })],
  ['sysret', 0, ok({ cs: 0x33, ss: 0x2b })],
  ['sysret', 3, fault('GP', 0, 'privileged')],
])('%s in ring %i', (op, cpl, expected) => {
  expect(shown(attempt(machine('long', cpl), { op, star: 0x0020000b00000000n }))).toEqual(expected);
});

test.each([
  ['EFER may be written before paging', 32, { cr0: 0x11n }, 'efer', 0x100n],
  ['and under it, with LME as it is', 64, {}, 'efer', 0x501n],
  ['PAE may be cleared outside long mode', 32, { cr4: 0x20n }, 'cr4', 0n],
  ['other bits of CR4 may change in it', 64, {}, 'cr4', 0x220n],
  ['NW may be set with CD', 32, {}, 'cr0', 0xe0000011n],
  ['paging may be turned off in compatibility mode', 64, { mode: 'compatibility' }, 'cr0', 0x11n],
  ['CR0 may be written again in 64-bit code', 64, {}, 'cr0', 0x80000011n],
  ['32-bit paging needs no PAE', 32, { cr0: 0x11n }, 'cr0', 0x80000011n],
])('%s', (_, bits, changes, register, value) => {
  expect(controlProblem(cpu(bits, changes).registers, { register, value })).toBeUndefined();
});

test.each([
  [{ op: 'load', register: 'ds', selector: 0x10 }, 'mov ds, 0x10'],
  [{ op: 'jmp', selector: 8, offset: 1n }, 'jmp 0x08:0x1'],
  [{ op: 'call', selector: 8, offset: 1n }, 'call 0x08:0x1'],
  ...['retf', 'iret', 'write'].map((op) => [{ op, selector: 8, offset: 1n }, `${op} to 0x08:0x1`]),
  [{ op: 'read', selector: 8, offset: 1n }, 'read of 0x08:0x1'],
  [{ op: 'interrupt', ist: 2 }, 'interrupt on IST2'],
  [{ op: 'io', port: 0x80 }, 'in al, 0x80'],
  ...['syscall', 'sysret'].map((op) => [{ op, star: 1n }, `${op} with STAR 0x0000000000000001`]),
])('an operation reads as assembly (%#)', (operation, text) => {
  expect(operationText(operation)).toBe(text);
});
