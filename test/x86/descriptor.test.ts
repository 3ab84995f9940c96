import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decode, decodeGdtr, encode, encodeGdtr } from '../../harness/index.ts';
import { SEED } from '../support.ts';

const quad = fc.bigInt({ min: 0n, max: 2n ** 64n - 1n });

test('decoding and then encoding returns any quadword unchanged', () => {
  fc.assert(
    fc.property(quad, quad, fc.constantFrom('protected', 'long'), (low, high, mode) => {
      const descriptor = decode(low, mode, high);
      expect(encode(descriptor)).toEqual(descriptor.wide ? [low, high] : [low]);
    }),
    { seed: SEED, numRuns: 5000 },
  );
});

test("a segment's base and limit are gathered from their pieces", () => {
  expect(decode(0x125a_9334_5678_bcden)).toMatchObject({
    kind: 'data',
    base: 0x12345678n,
    limit: 0xabcde,
    avl: 1,
    l: 0,
    db: 1,
    g: 0,
    p: 1,
    dpl: 0,
  });
});

test('in long mode a TSS takes the upper half of its base from the next slot', () => {
  // From a WinDbg dump of Windows on x64.
  expect(decode(0x87008ba760000067n, 'long', 0xfffff801n)).toMatchObject({
    kind: 'tss',
    type: 0xb,
    base: 0xfffff80187a76000n,
    limit: 0x67,
  });
});

test('long mode has no 16-bit TSS and no task gate', () => {
  const kinds = (mode) => [1n, 5n].map((type) => decode((0x80n | type) << 40n, mode).kind);
  expect(kinds('protected')).toEqual(['tss', 'task-gate']);
  expect(kinds('long')).toEqual(['reserved', 'reserved']);
});

test('the GDTR takes 6 bytes, or 10 in long mode', () => {
  expect([...encodeGdtr({ base: 0x8000n, limit: 0x17 }, 'protected')]).toEqual([0x17, 0, 0, 0x80, 0, 0]);
  expect(decodeGdtr(Buffer.from('7f000010000000feffff', 'hex'), 'long')).toEqual({
    limit: 0x7f,
    base: 0xfffffe0000001000n,
  });
  expect(() => encodeGdtr({ base: 1n << 32n, limit: 0 }, 'protected')).toThrow(
    'GDTR base 0x100000000 does not fit in 32 bits',
  );
});
