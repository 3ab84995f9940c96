import { expect, test } from 'vitest';
import { uncheckedOf } from '../../diagnosis/unchecked.ts';
import { bytesWith, cpu, FLAT, IDT, k32, LDT_ENTRY, LOG, NO_IDT, NONE, table } from './captures.ts';

const user = (more) => k32({ cpl: 3, ...more });
const ring = (from, to) => ({ history: [{ kind: 'ring', from, to }] });
const WITH_LDT = { gdt: { 6: LDT_ENTRY }, ldtr: 0x30 };
const OWN = { what: 'CPU 2', why: 'it did not answer' };

test.each([
  ['all was read', user(), []],
  ['ring 3 was never entered', k32(), ['ring 3']],
  ['it was entered', k32(ring(0, 3)), []],
  ['it was left', k32(ring(3, 0)), []],
  ['ring 1 was entered', k32(ring(0, 1)), ['ring 3']],
  ['another CPU is in it', k32({ others: [cpu(32, { cpl: 3 })] }), []],
  ['a log', k32(LOG), ['the GDT, the IDT, the TSS and the MSRs']],
  ['a GDT that ends early', user({ live: { table: [...FLAT, 0n, 0n, 0n, 0n] } }), ['the end of the GDT']],
  ['no IDT could be read', user({ live: { idt: undefined } }), ['the IDT']],
  ['there is none to read', user({ idtr: NO_IDT, live: { idt: undefined } }), []],
  ['only 256 gates count', user({ idtr: { base: IDT, limit: 0xffff }, live: { idt: Array(512).fill(0n) } }), []],
  ['an LDT', user(WITH_LDT), ['the LDT']],
  ['an LDT that was read', user({ ...WITH_LDT, live: { ldt: [0n, 0n] } }), []],
  ['a TSS', user({ tss: bytesWith(0x67) }), ['the end of the TSS']],
  ['no TSS', user({ tr: NONE, live: { tss: undefined } }), []],
  [
    "a second CPU's MSRs",
    user({ others: [cpu(32, { live: { msrs: undefined } })] }),
    ['the SYSCALL and SYSENTER MSRs of CPU 1'],
  ],
  ["the harness's own", user({ capture: { unchecked: [OWN] } }), ['CPU 2']],
  ['a table', { ...table(FLAT), cpus: [cpu(32, LOG)] }, []],
  ["a table's file", table(FLAT, {}, { reading: { unchecked: [OWN] } }), ['CPU 2']],
])('%s', (_, capture, expected) => {
  expect(uncheckedOf(capture).map(({ what }) => what)).toEqual(expected);
});

test('only a whole history shows that ring 3 was never entered', () => {
  expect(uncheckedOf(k32())[0].why).toContain('never entered');
  expect(uncheckedOf(k32({ capture: { isComplete: false } }))[0].why).toContain('not seen');
});
