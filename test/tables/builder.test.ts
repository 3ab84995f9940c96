import { expect, test } from 'vitest';
import {
  callGate,
  code,
  data,
  encodeTss,
  fromQuads,
  ldt,
  presets,
  raw,
  table,
  taskGate,
  tss,
} from '../../harness/index.ts';
import { LINUX } from '../support.ts';

test("the builder gives Linux's x86-64 descriptors and selectors", () => {
  const gdt = table('long', {
    code32: code({ bits: 32 }),
    kernelCode: code(),
    kernelData: data(),
    userCode32: code({ bits: 32, dpl: 3 }),
    userData: data({ dpl: 3 }),
    userCode: code({ dpl: 3 }),
    hole: raw(0n),
    tss: tss({ base: 0xfffffe0000003000n, limit: 0x206f }),
  });
  expect(gdt.quads).toEqual(LINUX.slice(0, 10));
  expect(gdt.selectors).toMatchObject({ kernelCode: 0x10, userData: 0x2b, userCode: 0x33, tss: 0x40 });
});

test('the long preset has its user segments where SYSRET looks for them', () => {
  const { selectors, quads } = presets.long();
  expect([selectors.userData, selectors.userCode]).toEqual([selectors.userCode32 + 8, selectors.userCode32 + 16]);
  expect(quads.slice(1, 6)).toEqual(LINUX.slice(2, 7));
});

test("the 16-bit preset is Limine's, and the flat one Firecracker's", () => {
  expect(presets.bits16().quads).toEqual([0n, 0x00009b000000ffffn, 0x000093000000ffffn]);
  expect(presets.flat32().quads.slice(0, 3)).toEqual([0n, 0x00cf9b000000ffffn, 0x00cf93000000ffffn]);
});

test('gates name their targets, and an LDT brings its entries', () => {
  const gdt = table('protected', {
    code: code(),
    task: tss(),
    call: callGate({ target: 'code', offset: 0x12345678, dpl: 3, parameters: 2 }),
    jump: taskGate({ target: 'task' }),
    local: ldt({ base: 0x9000, entries: [data(), data()] }),
  });
  expect(gdt.quads.slice(3)).toEqual([0x1234ec0200085678n, 0x0000850000100000n, 0x000082009000000fn]);
  expect(gdt.contents[0x28]).toHaveLength(16);
});

test('a 64-bit TSS has RSP0 at byte 4, IST1 at 0x24, and a bitmap that ends in ones', () => {
  const bytes = Buffer.from(encodeTss(64, { fields: { rsp0: 0x1111n, ist1: 0x2222n }, ioPorts: [9] }));
  expect([bytes.readBigUInt64LE(4), bytes.readBigUInt64LE(0x24), bytes.readUInt16LE(0x66)]).toEqual([
    0x1111n,
    0x2222n,
    0x68,
  ]);
  expect([...bytes.subarray(0x68)]).toEqual([0xff, 0xfd, 0xff]);
});

test.each([
  [() => table('protected', { a: data({ limit: 0x100000 }) }), 'a: limit 0x100000 cannot be encoded'],
  [() => table('long', { a: data({ base: 1n << 32n }) }), 'a: base 0x100000000 does not fit in 32 bits'],
  [() => table('long', { a: tss({ base: 2 ** 60 }) }), 'use a bigint'],
  [() => table('long', { a: code({ dpl: 4 }) }), 'dpl 0x4 does not fit in 2 bits'],
  [() => table('long', { a: taskGate({ target: 8 }) }), 'long mode has no task gates'],
  [() => fromQuads(new Array(8193).fill(0n)), 'at most 8192'],
])('what cannot be encoded is refused, never truncated (%#)', (make, message) => {
  expect(make).toThrow(message);
});
