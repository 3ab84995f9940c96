import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { cKernel } from '../../kernels/cases.ts';
import { plainSerial } from '../../plain-qemu.ts';
import { file, gdtlab, scratch } from '../../support.ts';
import { ATTACHED, ECHO, modules, written } from './images.ts';

describe.concurrent.for([
  ['iso', 'a CD'],
  ['disk', 'a hard disk'],
])('on a plain QEMU, --format %s as %s', ([format, way]) => {
  test('gives a Multiboot kernel its command line and modules', async () => {
    const path = await written(cKernel(ECHO), { format, append: 'a=$b; {c}', initrd: modules() });
    expect(await plainSerial(/\[.*\]/, ...ATTACHED[way](path))).toBe('[a=$b; {c}|first|second]');
  });
});

test('the command replaces its own image, and no other file', async () => {
  const [path, output] = [cKernel(ECHO), join(scratch(), 'os.img')];
  for (const _ of ['new', 'again'])
    expect(JSON.parse((await gdtlab(['image', path, '-o', output, '--json'])).stdout)).toMatchObject({
      format: 'disk',
    });
  const other = file('notes.iso', 'notes');
  expect(await gdtlab(['image', path, '-o', other])).toMatchObject({ exitCode: 2 });
  expect(readFileSync(other, 'utf8')).toBe('notes');
  expect((await gdtlab(['image', output, '-o', join(scratch(), 'again.iso')])).stderr).toContain(
    'a boot image already',
  );
});
