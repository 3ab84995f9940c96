import { appendFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { CODE32, DATA, file, gdtlab, LINUX, quadText, scratch } from '../support.ts';

const FLAT = quadText([0n, CODE32, DATA]);
const REFUSED = { exitCode: 2, stderr: expect.stringContaining('would be overwritten') };

test.concurrent.for([
  ['boot', '--html'],
  ['explain', '--junit'],
  ['check', '--html'],
  ['build', '-o'],
  ['build', '--format=c', '-o'],
  ['build', '--format=bin', '-o'],
])('%j does not replace a table that was meant as an input', async (words) => {
  const [first, second] = [file('a.txt', FLAT), file('b.txt', FLAT)];
  expect(await gdtlab([...words, first, second])).toMatchObject(REFUSED);
  expect(readFileSync(first, 'utf8')).toBe(FLAT);
});

test.concurrent.for([
  ['explain', '--html'],
  ['explain', '--junit'],
  ...['rom', 'disk', 'multiboot', 'bin', 'rust'].map((format) => ['build', `--format=${format}`, '-o']),
])('%j replaces an empty file, and its earlier output', async (words) => {
  const output = file('out', '');
  expect((await gdtlab([...words, output, file('a.txt', FLAT)])).exitCode).toBe(0);
  const earlier = readFileSync(output);
  await gdtlab([...words, output, file('b.txt', quadText(LINUX))]);
  expect(readFileSync(output).equals(earlier)).toBe(false);
});

test('two reports cannot share a file', async () => {
  const path = join(scratch(), 'report');
  expect(await gdtlab(['explain', file('a.txt', FLAT), '--html', path, '--junit', path])).toMatchObject(REFUSED);
});

test("--keep writes over its own files, and over none of the user's", async () => {
  const [kept, other] = [scratch(), scratch()];
  const keep = (text, folder) => gdtlab(['build', file('a.txt', text), '-o', join(scratch(), 'rom'), '--keep', folder]);
  for (const text of [FLAT, quadText(LINUX)]) expect((await keep(text, kept)).exitCode).toBe(0);
  appendFileSync(join(kept, 'stub.asm'), '; mine\n');
  expect(await keep(FLAT, kept)).toMatchObject(REFUSED);
  writeFileSync(join(other, 'memory.asm'), '; mine\n');
  expect(await keep(FLAT, other)).toMatchObject(REFUSED);
  expect(readdirSync(other)).toEqual(['memory.asm']);
});
