import { expect, test } from 'vitest';
import { NO_PROGRAM } from '../../../capture/linked-addresses.ts';
import { findGdt, findIdt } from '../../../diagnosis/search/find-operand.ts';
import { toBytes } from '../../../x86/numbers.ts';
import { LinearMemory, PhysicalMemory } from '../../../x86/paging.ts';
import { cpu, FLAT } from '../captures.ts';

const [OPERAND, REAL_OPERAND, TABLE, NOWHERE] = [0x5000n, 0x5100n, 0x6000n, 0x9000n];

const GATE = 0x00108e0000080000n;
const operand = (base, limit) => (base << 16n) | BigInt(limit);

/** A 32-bit CPU with paging off, whose memory holds these quadwords and else zeros. */
function moment(contents, changes) {
  const ram = Buffer.alloc(0x10000);
  for (const [address, quads] of contents) ram.set(toBytes(quads), Number(address));
  const readPhysical = async (at, length) => Buffer.concat([ram.subarray(Number(at))], length);
  const registers = { ...cpu(32).registers, cr0: 1n, ...changes };
  return { operand: OPERAND, registers, memory: new LinearMemory(new PhysicalMemory({ readPhysical }), registers) };
}
const gdtOf = (now, table, load = now) => findGdt({ registers: now.registers, table }, now.memory, NO_PROGRAM, load);
const throughPointer = (table, name) =>
  moment(
    [
      [OPERAND, [REAL_OPERAND]],
      [REAL_OPERAND, [operand(TABLE, 0x17)]],
      [TABLE, table],
    ],
    { [name]: { base: NOWHERE, limit: 0x5100 } },
  );

test('an operand that is a pointer to the real one leads to the table', async () => {
  expect(await gdtOf(throughPointer(FLAT, 'gdtr'), [0n, 0n])).toMatchObject({
    cause: 'pointer',
    actual: TABLE,
    limit: 0x17,
  });
});

test('nothing is searched for where the table was written later', async () => {
  expect(await gdtOf(throughPointer(FLAT, 'gdtr'), FLAT)).toBeUndefined();
});

test('a load that another has replaced says nothing', async () => {
  const now = moment([], { gdtr: { base: 0x30n, limit: 0x3f } });
  expect(await gdtOf(now, [0n, 0n], throughPointer(FLAT, 'gdtr'))).toBeUndefined();
});

test.each([
  ['a missing origin in the last state', 0x7c30n, 'missing-org'],
  ['nothing better in the last state', 0x8888n, 'slot'],
])('a pointer that was merely at hand gives way to %s', async (_, place, cause) => {
  const registers = { gdtr: { base: 0x30n, limit: 0x1234 }, general: { rsp: 0x7000n, rbx: REAL_OPERAND } };
  const load = moment(
    [
      [REAL_OPERAND, [operand(place, 0x17)]],
      [place, FLAT],
    ],
    registers,
  );
  expect(await gdtOf(load, [0n, 0n])).toMatchObject({ cause, actual: place });
});

test('the IDT is searched for only while it has no gate', async () => {
  const load = throughPointer([GATE], 'idtr');
  const found = (idt) => findIdt({ registers: load.registers, idt }, NO_PROGRAM, load);
  expect([(await found([0n]))?.cause, await found([GATE])]).toEqual(['pointer', undefined]);
});
