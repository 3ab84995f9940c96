import { expect, test } from 'vitest';
import { readTable } from '../../../harness/index.ts';
import { file, fixture } from '../../support.ts';

const read = (contents, name = 'gdt.yaml') => readTable(file(name, contents));

test('a spec in format 1 opens whole', async () => {
  const table = await read(fixture('format-1.yaml'));
  expect(table.quads).toEqual([
    0n,
    0x00cf9a000000ffffn,
    0x00cf93000000ffffn,
    0n,
    0x0010f30b80007fffn,
    0x0000890090000079n,
    0x00008200a0000007n,
    0x0000ec0100081000n,
    0x0000850000280000n,
    0x00cff2000000ffffn,
    0n,
  ]);
  expect(table).toMatchObject({
    mode: 'protected',
    base: 0x8000n,
    limit: 0x57,
    selectors: { video: 0x23 },
    roles: { code: 'code', data: 0x10, userCode: 'none' },
  });
  expect(Buffer.from(table.contents[0x28]).readUInt32LE(4)).toBe(0x7000);
});

test.each([
  ['gdt.json', '{"mode": "long", "entries": [{"kind": "tss", "base": 18446744071562100745}]}'],
  ['gdt.yaml', 'mode: long\nentries:\n  - kind: tss\n    base: 0xffffffff80008009\n'],
  [
    'pasted.txt',
    '```json\n// mine\n{"mode": "long", "entries": [{"kind": "tss", "base": "0xffffffff80008009"}]}\n```\n',
  ],
])('a 64-bit number in %s loses no digit', async (name, contents) => {
  expect((await read(contents, name)).quads).toEqual([0n, 0x8000890080090067n, 0xffffffffn]);
});

test.each([
  ['entries:\n  - kind: code\n    dlp: 3\n', 'gdt.yaml:3: entries[0]: unknown key "dlp"; did you mean "dpl"?'],
  ['entries:\n  - kind: cod\n', 'did you mean "code"?'],
  ['entries:\n  - kind: data\n    dpl: 4\n', 'gdt.yaml:3: entries[0].dpl: 4 must be one of 0, 1, 2, 3'],
  ['entries:\n  - kind: data\n    limit: 0x100000\n', 'gdt.yaml:3: entries[0]: limit 0x100000 cannot be encoded'],
  ['entries:\n  - { kind: data, base: 0100 }\n', 'may be decimal, octal or hexadecimal'],
  ['entries:\n  - { kind: data, name: a }\n  - { kind: data, name: a }\n', 'gdt.yaml:3:'],
  ['roles: { code: kernel }\nentries: [{ kind: code, name: kernal }]\n', 'did you mean "kernal"?'],
  ['entries: [{ kind: code, bits: "64" }]', '"64" must be one of 16, 32, 64, without quotes'],
  ['entries:\n  - kind: code\n    dpl: 0\n    dpl: 3\n', 'gdt.yaml:4: the key "dpl" stands twice'],
  [`entries: [${'1,'.repeat(900_000)}]`, 'at most 300000 keys, values'],
  [`entries: [${'1,'.repeat(149_000)}]`, /too many mistakes|entries\[0\]: 1 must be/],
  [`mode: long\n${Array.from({ length: 90_000 }, (_, at) => `k${at}: 1\n`).join('')}`, 'unknown key "k0"'],
  ['version: 2\nentries: []\n', 'needs a newer gdtlab'],
  ['entries: [\n', 'gdt.yaml:'],
  [`entries: ${'['.repeat(5000)}`, 'at most 16 levels'],
  [
    `mode: long\na: &a [1, 1]\n${[...'bcdefghijkl'].map((name, at) => `${name}: &${name} [${new Array(9).fill(`*${'abcdefghijk'[at]}`)}]`).join('\n')}`,
    'aliases',
  ],
])('a mistake in a spec is named with its place (%#)', async (contents, message) => {
  await expect(read(contents)).rejects.toThrow(message);
});
