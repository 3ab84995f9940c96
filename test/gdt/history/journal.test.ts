import { expect, test } from 'vitest';
import { Journal } from '../../../gdt/history/journal.ts';

const load = (base) => ({ kind: 'lgdt', cpu: 0, address: 0x1000n, register: { base, limit: 0x17 } });
const write = (before, after) => ({ kind: 'table-write', cpu: 0, address: 1n, selector: 8, base: 0n, before, after });

test('a repeat folds into the first', () => {
  const journal = new Journal();
  for (const base of [1n, 2n, 1n]) journal.add(load(base));
  expect(journal.events.map(({ register, count }) => [register.base, count])).toEqual([
    [1n, 2],
    [2n, 1],
  ]);
});

test('events that all differ are bounded, and the loss is known', () => {
  const journal = new Journal();
  for (let base = 0n; base < 10_000n; base++) journal.add(load(base));
  expect(journal.events.length).toBeLessThan(100);
  expect([...journal.overflowed]).toEqual(['lgdt']);
});

test('a loop that writes byte by byte is one change', () => {
  const journal = new Journal();
  journal.add(write(0xffffn, 0xff00n));
  journal.add(write(0xff00n, 0n));
  expect(journal.events).toMatchObject([{ before: 0xffffn, after: 0n, count: 1 }]);
});
