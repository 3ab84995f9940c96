import { expect, test } from 'vitest';
import { EventLog } from '../../../capture/history/event-log.ts';

const load = (base) => ({ kind: 'lgdt', cpu: 0, address: 0x1000n, register: { base, limit: 0x17 } });
const write = (before, after) => ({ kind: 'table-write', cpu: 0, address: 1n, selector: 8, base: 0n, before, after });

test('a repeat folds into the first', () => {
  const eventLog = new EventLog();
  for (const base of [1n, 2n, 1n]) eventLog.add(load(base));
  expect(eventLog.events.map(({ register, count }) => [register.base, count])).toEqual([
    [1n, 2],
    [2n, 1],
  ]);
});

test('events that all differ are bounded, and the loss is known', () => {
  const eventLog = new EventLog();
  for (let base = 0n; base < 10_000n; base++) eventLog.add(load(base));
  expect(eventLog.events.length).toBeLessThan(100);
  expect([...eventLog.overflowed]).toEqual(['lgdt']);
});

test('a loop that writes byte by byte is one change', () => {
  const eventLog = new EventLog();
  eventLog.add(write(0xffffn, 0xff00n));
  eventLog.add(write(0xff00n, 0n));
  expect(eventLog.events).toMatchObject([{ before: 0xffffn, after: 0n, count: 1 }]);
});
