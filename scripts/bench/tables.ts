// `boot` and `explain`, beside the usual practice.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { quadHex, range } from '../../x86/numbers.ts';
import { sampleTable, wideTable, writeTable } from '../sample-tables.ts';
import { gdtlab, medians, ms, node, QEMU, report, withPeak } from './measure.ts';

/** NASM, then a boot sector through SeaBIOS in a new QEMU, which the guest ends. */
async function usualPractice(folder: string): Promise<void> {
  const table = sampleTable(0).map(quadHex).join(', ');
  const source = `org 0x7c00\ncli\nlgdt [cs:gdtr]\nmov eax, 0x11\nmov cr0, eax\njmp 8:done\nbits 32\ndone: out 0xf4, al\ngdt: dq ${table}\ngdtr: dw $ - gdt - 1\ndd gdt\ntimes 510 - ($ - $$) db 0\ndw 0xaa55\n`;
  writeFileSync(join(folder, 'usual.asm'), source);
  await execa('nasm', ['-o', 'usual.img', 'usual.asm'], { cwd: folder });
  const { exitCode } = await execa(
    'qemu-system-x86_64',
    [...QEMU, '-drive', 'file=usual.img,format=raw', '-device', 'isa-debug-exit,iobase=0xf4'],
    { cwd: folder, reject: false, timeout: 10_000 },
  );
  if (exitCode !== 0x23) throw new Error(`the boot sector did not reach its end: QEMU exited with ${exitCode}`);
}

export async function benchOne(folder: string): Promise<void> {
  const file = writeTable(folder, 'one', sampleTable(1));
  const [bare = 0, practice = 0, one = 0, quadword = 0, table = 0] = await medians(
    21,
    () => node('-e', '0'),
    () => usualPractice(folder),
    gdtlab('boot', file),
    gdtlab('explain', '0x00af9a000000ffff'),
    gdtlab('explain', file),
  );
  const start = `\`node -e 0\` ${ms(bare)}`;
  report('one table, whole process', `${ms(one)}; ${start}, usual practice ${ms(practice)}`, one / (bare + practice));
  report('`explain` of one quadword', `${ms(quadword)}; ${start}`, quadword / bare);
  report('`explain` of a table file', `${ms(table)}; ${start}`, table / bare);
}

export async function benchMany(folder: string): Promise<void> {
  const files = range(5000).map((number) => writeTable(folder, String(number), sampleTable(number)));
  const [small, large] = [withPeak(folder, 'boot', ...files.slice(0, 500)), withPeak(folder, 'boot', ...files)];
  const tenTimes = async (): Promise<void> => {
    for (const _ of range(10)) await usualPractice(folder);
  };
  const [usual = 0, batch = 0] = await medians(7, tenTimes, small.work);
  const figures = `${ms(batch / 500)} a table; usual practice ${ms(usual / 10)}`;
  report('500 tables in one `boot`', figures, usual / 10 / (batch / 500), true);

  const [few = 0, lots = 0] = await medians(3, small.work, large.work);
  report('5,000 tables against 500', `${ms(lots)} against ${ms(few)}`, lots / few);
  report(
    'their peak memory',
    `${large.mib().toFixed(0)} MiB against ${small.mib().toFixed(0)} MiB`,
    large.mib() / small.mib(),
  );

  const [narrow = 0, wide = 0] = await medians(
    3,
    ...[800, 8192].map((entries) => gdtlab('boot', writeTable(folder, `wide${entries}`, wideTable(entries)))),
  );
  report('8192 entries against 800', `${ms(wide)} against ${ms(narrow)}`, wide / narrow);
}
