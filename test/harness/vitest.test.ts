import { expect, test } from 'vitest';
import { boot, explain, presets } from '../../harness/index.ts';
import '../../harness/vitest.ts';
import { CODE32, DATA, LINUX } from '../support.ts';

test('any one flipped bit in the expected table fails the comparison, but for those that the CPU sets', async () => {
  const result = await boot(LINUX);
  expect(result).toMatchTable(LINUX);
  const unnoticed = [];
  for (let bit = 0; bit < LINUX.length * 64; bit++) {
    const flipped = LINUX.with(bit >> 6, LINUX[bit >> 6] ^ (1n << BigInt(bit & 63)));
    try {
      expect(result).not.toMatchTable(flipped);
    } catch {
      unnoticed.push(`${bit >> 6}:${bit & 63}`);
    }
  }
  // The accessed bits of the segments, and the busy bit of the TSS.
  expect(unnoticed).toEqual(['1:40', '2:40', '3:40', '4:40', '5:40', '6:40', '8:41', '15:40']);
});

test('a failure shows the field, in memory and in the cache', async () => {
  const result = await boot([0n, CODE32, DATA]);
  expect(() => expect(result).toMatchTable([0n, 0x00cfba000000ffffn, DATA])).toThrow(
    /0x08 dpl: expected 1, found 0\n {2}CS dpl: expected 1, found 0/,
  );
});

test('a table that faulted matches nothing, and the failure says why', async () => {
  const quads = [0n, 0x00cf1a000000ffffn, DATA];
  const result = await boot(quads);
  expect(() => expect(result).toMatchTable(quads)).toThrow('fault, #NP(0x8)');
  expect(() => expect(result).toPassAudit()).toThrow('Fix: set P: 0x00cf9a000000ffff');
  expect(result).toHaveFinding('not-present', 0x08);
  expect(result).not.toHaveFinding('not-present', 0x10);
});

test('a warning passes unless strict', async () => {
  const result = await explain([0n, CODE32, DATA], { limit: 0x18 });
  expect(result).toPassAudit();
  expect(result).not.toPassAudit({ strict: true });
});

test('a promise that was not awaited passes neither way', () => {
  expect(() => expect(Promise.resolve()).not.toPassAudit()).toThrow('await it');
});

test('two tables can be compared without a boot', () => {
  expect(presets.long()).toMatchTable(presets.long());
  expect(presets.long()).not.toMatchTable(presets.long(0x1000));
});
