import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { check, image } from '../../../harness/index.ts';
import { required } from '../../../host/programs.ts';
import { realKernel } from '../../../scripts/real-kernels.ts';
import { FLAT } from '../../diagnosis/captures.ts';
import { kernel, uefiApplication } from '../../kernels/build.ts';
import { cKernel } from '../../kernels/cases.ts';
import { plainSerial } from '../../plain-qemu.ts';
import { file, serious } from '../../support.ts';
import { ATTACHED, ECHO, modules, WAYS, written } from './images.ts';

describe.concurrent.for(WAYS)('on a plain QEMU, --format %s as %s', ([format, way]) => {
  test('gives a Multiboot kernel its command line and modules', async () => {
    const path = await written(cKernel(ECHO), { format, append: 'a=$b; {c}', initrd: modules() });
    expect(await plainSerial(/\[.*\]/, ...ATTACHED[way](path))).toBe('[a=$b; {c}|first|second]');
  });

  test('starts a UEFI application, and gives it its command line', async () => {
    const append = way === 'a USB stick' ? undefined : 'two words';
    const path = await written(uefiApplication(), { format, append });
    const firmware = ['-drive', `if=pflash,format=raw,readonly=on,file=${required('ovmf')}`];
    expect(await plainSerial(/<<.*>>/, ...firmware, ...ATTACHED[way](path))).toBe(`<<${append ?? ''}>>`);
  });

  test('calls a program under a table', async () => {
    const path = await written(file('flat', Buffer.from('66baf803b021eef4', 'hex')), { format, table: FLAT });
    expect(await plainSerial(/!/, ...ATTACHED[way](path))).toBe('!');
  });
});

test.concurrent.for(['iso', 'disk'])('Linux boots from --format %s with its command line', async (format) => {
  const path = await written(realKernel(/^vmlinuz/), { format, append: 'earlyprintk=ttyS0 mark=1' });
  expect(
    await plainSerial(
      /Command line: .*mark=1/,
      '-m',
      '256',
      ...ATTACHED[format === 'iso' ? 'a CD' : 'a hard disk'](path),
    ),
  ).toContain('earlyprintk=ttyS0 mark=1');
});

describe.concurrent.for(['iso', 'disk'])('--format %s', (format) => {
  test('boots on Bochs', async () => {
    const path = await written(cKernel(ECHO), { format, append: 'word', initrd: modules() });
    const result = await check(path, { engine: 'bochs', untilSerial: '[word|first|second]', timeout: 100 });
    expect(serious(result).filter((each) => each.startsWith('error'))).toEqual([]);
    const program = await written(file('flat', Buffer.from('f4', 'hex')), { format, table: FLAT });
    const { cpus } = await check(program, { engine: 'bochs', timeout: 100 });
    expect(cpus[0].table.slice(1, 3)).toEqual([0x00cf9b000000ffffn, 0x00cf93000000ffffn]);
  });

  test('holds a 64-bit Multiboot 2 kernel', async () => {
    const path = kernel(64, { header: 2, elf64: true });
    const result = await check(await written(path, { format }), { symbols: path, timeout: 100 });
    expect([serious(result), result.cpus[0].mode]).toEqual([[], 'long']);
  });

  test('gives the same bytes from the same inputs, at another time and place', async () => {
    const inputs = [
      [cKernel(ECHO), { append: 'a', initrd: modules() }],
      [uefiApplication(), { append: 'a', initrd: modules() }],
      [file('flat', Buffer.from('f4', 'hex')), { table: FLAT }],
    ];
    const made = () =>
      Promise.all(
        inputs.map(async ([path, options]) => {
          const bytes = await image(file('kernel', readFileSync(path)), { ...options, format });
          return createHash('sha256').update(bytes).digest('hex');
        }),
      );
    const first = await made();
    // FAT counts time in steps of two seconds.
    await setTimeout(2100);
    expect(await made()).toEqual(first);
  });
});

test('mtools reads the files of a disk, under their long names', async () => {
  const text = 'x'.repeat(100_000);
  const path = await written(uefiApplication(), { format: 'disk', initrd: file('a long name.config', text) });
  const { stdout } = await execa('mtype', ['-i', `${path}@@1M`, '::/a long name.config']);
  expect(stdout).toBe(text);
});

test.concurrent('a UEFI CD with more than 32 MiB of files boots', async () => {
  const path = await written(uefiApplication(), { format: 'iso', initrd: file('large', Buffer.alloc(40 << 20)) });
  expect((await check(path, { engine: 'qemu', timeout: 100 })).capture.stop.started).toBe(true);
});
