import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { imageOf } from '../../../harness/boot/boot.ts';
import { build, code, data, fromQuads, ldt, presets, table, tss } from '../../../harness/index.ts';
import { flatten } from '../../../images/stub/program.ts';
import { resolveTable } from '../../../inputs/table-input.ts';
import { plainQemu } from '../../plain-qemu.ts';
import { CODE32, DATA, file, LINUX, realTables, scratch } from '../../support.ts';

test.each([
  ['rom', (path) => ['-bios', path]],
  ['disk', (path) => ['-drive', `file=${path},format=raw`]],
  ['disk', (path) => ['-drive', `file=${path},format=raw,if=floppy`]],
  ['multiboot', (path) => ['-kernel', path]],
])('a %s image halts in the proved state in a plain QEMU (%#)', async (format, args) => {
  const wide = [...LINUX, ...new Array(8192 - 16).fill(0n)];
  const image = await build(wide, { format, base: 0xfffffe0000001000n });
  const dump = await plainQemu(...args(file('image', image))).until('info registers', /RIP=.*HLT=1[\s\S]*EFER/);
  expect(dump).toMatch(/CS =0010 .* CS64/);
  expect(dump).toMatch(/SS =0018 /);
  expect(dump).toMatch(/TR =0040 fffffe0000003000 0000206f/);
  expect(dump).toMatch(/GDT= +fffffe0000001000 0000ffff/);
});

test('the source that --keep leaves assembles by hand to the same image', async () => {
  const keep = join(scratch(), 'my stub');
  const image = await build(LINUX, { keep });
  execaSync('nasm', ['-f', 'bin', 'rom.asm', '-o', 'gdt.rom'], { cwd: keep });
  expect(readFileSync(join(keep, 'gdt.rom')).equals(image)).toBe(true);
  expect(readFileSync(join(keep, 'memory.asm'), 'utf8')).toContain('dq 0x00af9b000000ffff ; 0x10: 64-bit code');
});

test.each([
  ...realTables.slice(0, 4).map(({ name, quads, options }) => [name, fromQuads(quads, options)]),
  ['an odd base across a page edge', fromQuads([0n, CODE32, DATA], { base: 0xc0000ff5n })],
  ['a copied landing', presets.bits16(0x123456)],
  [
    'a TSS and an LDT',
    table('long', {
      c: code(),
      t: tss({ base: 0x10ff9, fields: { rsp0: 0x8000 }, ioPorts: [7] }),
      l: ldt({ base: 0x5000, entries: [data()] }),
    }),
  ],
])('for %s, the bytes made without NASM are those that NASM gives', async (_, gdt) => {
  const payload = flatten(await imageOf(await resolveTable(gdt, {})));
  expect(
    Buffer.from(await build(gdt))
      .subarray(0, payload.length)
      .equals(payload),
  ).toBe(true);
});
