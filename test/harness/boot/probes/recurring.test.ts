import { expect, test } from 'vitest';
import { recurring, Tally } from '../../../../harness/boot/probes/recurring.ts';

/** One table's turn: whether its records were settled. If not, they get three agreements, one model answer and `surprises`. */
function turn(key, records, { engine = 'qemu', surprises = 0 } = {}) {
  const tally = new Tally(engine);
  tally.of('earlier').engine = 7;
  const list = recurring(key, [], tally);
  const settled = list.settles(Uint8Array.from(records));
  if (!settled) {
    Object.assign(tally.of('loads'), { engine: 3, model: 1 });
    tally.surprises += surprises;
    list.judged(Uint8Array.from(records));
  }
  expect(Object.fromEntries(tally.counts)).toEqual({
    earlier: { engine: 7, model: 0 },
    loads: { engine: 3, model: 1 },
  });
  return settled;
}

test('the same records from the same engine are judged once, and count each time', () => {
  expect([turn('a', [1, 2]), turn('a', [1, 2]), turn('a', [1, 2])]).toEqual([false, true, true]);
});

test('another result, descriptor or engine is judged anew', () => {
  turn('b', [1, 2]);
  expect([turn('b', [1, 2], { engine: 'bochs' }), turn('c', [1, 2]), turn('b', [1, 3])]).toEqual([false, false, false]);
});

test('a surprise is one for every table that has it', () => {
  expect([turn('d', [1], { surprises: 1 }), turn('d', [1], { surprises: 1 })]).toEqual([false, false]);
});
