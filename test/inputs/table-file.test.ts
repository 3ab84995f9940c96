import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { explain, readTable } from '../../harness/index.ts';
import { kernel, SECTOR_SOURCE } from '../kernels/build.ts';
import { CODE32, CODE64, DATA, file, serious } from '../support.ts';

const FLAT = [0n, CODE32, DATA];
const variant = (define) => file('boot.asm', `%define ${define}\n${readFileSync(SECTOR_SOURCE, 'utf8')}`);

test("a boot sector's table is found through its LGDT", async () => {
  expect(await readTable(SECTOR_SOURCE)).toMatchObject({ quads: FLAT, limit: 0x17 });
  expect((await readTable(SECTOR_SOURCE, { symbol: 'gdt_start' })).quads).toEqual(FLAT);
  expect(serious(await explain(SECTOR_SOURCE))).toEqual([]);
});

test.each([
  ['NO_ORG', 'error lgdt-operand', 'org 0x7c00'],
  ['PADDED', 'error lgdt-operand', 'padded'],
  ['LIMIT 24', 'warning gdtr-limit', 'subtract 1'],
  ['LIMIT 15', 'error selector-beyond-limit', 'at least 0x17'],
  ['NINE_BYTES', 'warning gdtr-limit', '25 bytes'],
])('a boot sector with %s gets %s', async (define, finding, words) => {
  const result = await explain(variant(define));
  expect(serious(result)).toEqual([finding]);
  expect(result.findings[0].message + result.findings[0].fix).toContain(words);
});

test('a source for a linker, with local labels, expressions and an include, is assembled', async () => {
  const path = file(
    '-my boot, "1".asm',
    'global start\nextern main\nsection .text\nbits 32\nstart: lgdt [gdt64.pointer]\njmp gdt64.code:main\nsection .rodata\n%include "gdt.inc"\n',
  );
  writeFileSync(
    join(dirname(path), 'gdt.inc'),
    'gdt64: dq 0\n.code: equ $ - gdt64\ndq (1<<43) | (1<<44) | (1<<47) | (1<<53)\n.pointer: dw $ - gdt64 - 1\ndq gdt64\n',
  );
  expect(await readTable(path)).toMatchObject({ mode: 'long', quads: [0n, 0x0020980000000000n], limit: 15 });
});

test.each([0n, 0x000100000000ffffn])('a table that starts with %s is found with no LGDT instruction', async (first) => {
  const source = `gdt: dq ${first}\ndw 0xffff, 0, 0x9a00, 0xcf\ngdtr: dw 15\ndd gdt\n`;
  expect((await readTable(file('gdt.asm', source))).quads).toEqual([first, CODE32]);
});

test.each([
  ['gdt: dq 0\ndw 1\nbogus instruction here\n', /gdt.asm:3: NASM says/],
  ['gdt: dq 0\ntimes 1 << 26 dq 0\n', /within its limits/],
  ['gdt: dq 0\n%rep 1000000\n%rep 1000000\n%assign a 1\n%endrep\n%endrep\ndw 0\n', /within its limits/],
  [
    'lgdt [a]\nlgdt [b]\nx: dq 0, 0xcf9a000000ffff\na: dw 15\ndd x\ny: dq 0, 0xcf9a000000ffff\nb: dw 15\ndd y\n',
    /several tables \(x, y\)/,
  ],
])('a source that cannot serve says why (%#)', async (source, message) => {
  await expect(readTable(file('gdt.asm', source))).rejects.toThrow(message);
});

test.each([32, 64])('a static table in a %i-bit object file is found by its name', async (bits) => {
  const path = file(
    'gdt.c',
    'int before = 1;\nconst unsigned long long gdt[] = {0, 0x00cf9a000000ffff, 0x00cf92000000ffff, 0};\nconst int after = 2;',
  );
  execaSync('gcc', [`-m${bits}`, '-c', path, '-o', `${path}.o`]);
  expect((await readTable(`${path}.o`, { symbol: 'gdt' })).quads).toEqual([...FLAT, 0n]);
  await expect(readTable(`${path}.o`, { symbol: 'gtd' })).rejects.toThrow('did you mean "gdt"?');
});

test('in an executable, a label with no size ends where its operand says', async () => {
  expect((await readTable(kernel(64, { elf64: true }), { symbol: 'boot_gdt' })).quads).toEqual(
    [0n, CODE64, DATA, CODE32].map((quad) => quad && quad | (1n << 40n)),
  );
});

test('a table that is filled at run time points to check', async () => {
  await expect(readTable(kernel(32), { symbol: 'gdt' })).rejects.toThrow('`gdtlab check KERNEL`');
});

test('raw bytes are a table', async () => {
  expect((await readTable(file('gdt.bin', Buffer.from(BigUint64Array.from(FLAT).buffer)))).quads).toEqual(FLAT);
});

test('input past the limit is refused without being read', async () => {
  const huge = file('huge.txt', '0\n');
  truncateSync(huge, 2 ** 36);
  await expect(readTable(huge)).rejects.toThrow('larger than 4 MiB');
  await expect(readTable(file('long.txt', '0\n'.repeat(100_001)))).rejects.toThrow('more than 100000 lines');
  await expect(readTable('/dev/zero')).rejects.toThrow('larger than 4 MiB');
});
