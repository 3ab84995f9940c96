// The faults are those of public bug reports, cut down to the entries that matter.

import { expect, test } from 'vitest';
import { explain } from '../../harness/index.ts';
import { CODE32, CODE64, DATA, realTables, serious } from '../support.ts';

const FLAT = [0n, CODE32, DATA];
const [USER32, USER64, USER_DATA] = [0x00cffa000000ffffn, 0x00affa000000ffffn, 0x00cff2000000ffffn];

test.each([
  ['L and D both set', 'error long-and-default-size', [0n, 0x00ef9a000000ffffn], [0n, CODE64], {}],
  [
    'conforming kernel code',
    'warning conforming-kernel-code',
    [0n, 0x00cf9e000000ffffn, DATA, 0x00cffe000000ffffn, USER_DATA],
    [...FLAT, USER32, USER_DATA],
    {},
  ],
  [
    'a code selector that names data',
    'error wrong-descriptor-type',
    [0n, 0x920000000000n, 0x920000000000n, 0x209a0000000000n],
    [0n, 0x209a0000000000n, 0x920000000000n],
    { code: 8, data: 0x10 },
  ],
  ['limit 0 in protected mode', 'error zero-limit', [0n, 0x409a0000000000n, 0x40920000000000n], FLAT, {}],
  [
    'a TSS base with no upper half',
    'warning tss-base-truncated',
    [0n, CODE64, 0x8000891230000067n, 0n],
    [0n, CODE64, 0x8000891230000067n, 0xffffffffn],
    { base: 0xffffffff80120000n },
  ],
  [
    'a TSS limit below 0x67',
    'error tss-limit-too-small',
    [...FLAT, 0x40e91050000064n],
    [...FLAT, 0x40e91050000067n],
    {},
  ],
  ['G on a TSS', 'warning tss-limit-too-large', [...FLAT, 0x80890000000068n], [...FLAT, 0x890000000067n], {}],
  [
    'ring 3 code with no stack',
    'error user-stack-missing',
    [0n, CODE64, USER64],
    [0n, CODE64, USER64, 0x008ff2000000ffffn],
    { userCode: 0x13 },
  ],
  ['a flat expand-down stack', 'error empty-expand-down', [0n, CODE32, 0x00cf96000000ffffn], FLAT, {}],
  ['no null descriptor', 'error null-entry', [CODE32, DATA], FLAT, {}],
  ['G forgotten', 'warning granularity-missing', [0n, 0x004f9a000000ffffn, DATA], FLAT, {}],
  [
    'an 8-byte TSS in long mode',
    'error system-upper-half',
    [0n, CODE64, 0x890000000067n, DATA],
    [0n, CODE64, 0x890000000067n, 0n, DATA],
    {},
  ],
  [
    'kernel code that is not present, before a good one',
    'error not-present',
    [0n, 0x00cf1a000000ffffn, DATA, CODE32],
    [...FLAT, CODE32],
    {},
  ],
])('%s gets one finding, and its repair none', async (_, finding, bad, good, options) => {
  expect(serious(await explain(bad, options))).toEqual([finding]);
  expect(serious(await explain(good, options))).toEqual([]);
});

test.each([
  ['swapped dwords', 0x0000ffff00cf9a00n],
  ['big-endian bytes', 0xffff0000009acf00n],
  ['the access byte and the flags swapped', 0x009acf000000ffffn],
  ['the nibbles of the flags byte swapped', 0x00fc9a000000ffffn],
  ['S forgotten', 0x00cf8a000000ffffn],
  ['P forgotten', 0x00cf1a000000ffffn],
])('a descriptor with %s gets its corrected quadword', async (_, quad) => {
  const { findings } = await explain([0n, quad, DATA], { mode: 'protected' });
  expect(findings[0]).toMatchObject({ selector: 8, corrected: CODE32 });
});

test('a limit that is the size is a warning, which fails only under strict', async () => {
  expect(serious(await explain(FLAT, { limit: 0x18 }))).toEqual(['warning gdtr-limit']);
  const verdicts = [{}, { strict: true }, { strict: true, ignore: ['gdtr-limit'] }].map(
    async (options) => (await explain(FLAT, { limit: 0x18, ...options })).ok,
  );
  expect(await Promise.all(verdicts)).toEqual([true, false, true]);
});

test('an entry that nothing uses is never an error, and like findings fold', async () => {
  const result = await explain([...FLAT, 0x00cf12000000ffffn, 0x00cf12000000ffffn]);
  expect(serious(result)).toEqual(['warning not-present']);
  expect(result.findings[0]).toMatchObject({ selector: 0x18, also: [0x20] });
});

test('a misspelt rule is refused', async () => {
  await expect(explain(FLAT, { ignore: ['gdtr-limt'] })).rejects.toThrow('did you mean "gdtr-limit"?');
});

test.each(realTables)(
  '$name gets no error, and only the warnings that it deserves',
  async ({ name, quads, options }) => {
    const warnings = {
      'linux-x86_64-decompressor-old': ['warning tss-limit-too-large'],
      'sel4-x86_64': ['warning tss-limit-too-large'],
      'firecracker-linux-boot': ['warning system-upper-half'],
    };
    expect(serious(await explain(quads, options))).toEqual(warnings[name] ?? []);
  },
);
