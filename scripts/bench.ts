// Measures gdtlab beside the usual practice, in one run. docs/performance.md has the method and the figures.

import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { execa } from 'execa';
import { echo } from 'zx';
import { quadHex, range } from '../gdt/numbers.ts';
import { withScratch } from '../host/lifetime.ts';
import { BIN, buildIfStale } from './compile.ts';
import { fetchRealKernels, realKernel } from './real-kernels.ts';
import { sampleTable, wideTable, writeTable } from './sample-tables.ts';
import { install } from './system-packages.ts';

type Work = () => Promise<unknown>;

const PANIC = 'end Kernel panic';
const QEMU = ['-nodefaults', '-nic', 'none', '-display', 'none', '-accel', 'tcg'];

/** The median time of each piece of work in milliseconds. They take turns, so that a busy moment hits all alike. */
async function medians(rounds: number, ...works: Work[]): Promise<number[]> {
  const times = works.map((): number[] => []);
  for (const _ of range(rounds)) {
    for (const [index, work] of works.entries()) {
      const start = performance.now();
      await work();
      times[index]?.push(performance.now() - start);
    }
  }
  return times.map((each) => each.sort((a, b) => a - b)[rounds >> 1] ?? 0);
}

const node = (...args: string[]): Promise<unknown> => execa(process.execPath, args, { stdout: 'ignore' });
const gdtlab =
  (...args: string[]): Work =>
  () =>
    node(BIN, ...args);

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

async function bareLinux(kernel: string): Promise<void> {
  const qemu = execa(
    'qemu-system-x86_64',
    [
      ...QEMU,
      '-vga',
      'std',
      '-m',
      '256',
      '-smp',
      '2',
      '-serial',
      'stdio',
      '-kernel',
      kernel,
      '-append',
      'console=ttyS0',
    ],
    { reject: false, timeout: 120_000 },
  );
  let serial = '';
  qemu.stdout.on('data', (bytes: Buffer) => {
    serial += bytes;
    if (serial.includes(PANIC, serial.length - bytes.length - PANIC.length)) qemu.kill('SIGKILL');
  });
  await qemu;
  if (!serial.includes(PANIC)) throw new Error('Linux did not reach its panic in a bare QEMU');
}

function report(work: string, figures: string, ratio: number, target: number, atLeast = false): void {
  const met = atLeast ? ratio >= target : ratio <= target;
  if (!met) process.exitCode = 1;
  echo(
    `| ${work} | ${figures} | ${ratio.toFixed(2)} | ${atLeast ? 'at least' : 'at most'} ${target} | ${met ? 'met' : 'MISSED'} |`,
  );
}

await install(['qemu', 'nasm']);
await buildIfStale();
await fetchRealKernels();
await withScratch(async (folder) => {
  const ms = (time: number): string => `${time.toFixed(time < 20 ? 1 : 0)} ms`;
  const files = range(5000).map((number) => writeTable(folder, String(number), sampleTable(number)));
  const usual = (): Promise<void> => usualPractice(folder);
  echo(
    `Node ${process.version}, ${availableParallelism()} cores\n\n| work | measured | ratio | target | |\n|---|---|---|---|---|`,
  );

  const [bare = 0, practice = 0, one = 0, quadword = 0] = await medians(
    21,
    () => node('-e', '0'),
    usual,
    gdtlab('boot', files[1] ?? ''),
    gdtlab('explain', '0x00af9a000000ffff'),
  );
  report(
    'one table, whole process',
    `${ms(one)}; \`node -e 0\` ${ms(bare)}, usual practice ${ms(practice)}`,
    one / (bare + practice),
    1.3,
  );
  report('`explain` of one quadword', `${ms(quadword)}; \`node -e 0\` ${ms(bare)}`, quadword / bare, 1.5);

  const peaks = new Map<number | string, number>();
  writeFileSync(
    join(folder, 'peak.cjs'),
    "process.on('exit', () => require('fs').writeFileSync(__filename + '.kib', String(process.resourceUsage().maxRSS)));",
  );
  const measured =
    (key: number | string, ...args: string[]): Work =>
    async () => {
      await node('--require', join(folder, 'peak.cjs'), BIN, ...args);
      const mib = Number(readFileSync(join(folder, 'peak.cjs.kib'), 'utf8')) / 1024;
      peaks.set(key, Math.max(peaks.get(key) ?? 0, mib));
    };
  const many = (count: number): Work => measured(count, 'boot', ...files.slice(0, count));
  const [again = 0, few = 0, lots = 0] = await medians(
    3,
    async () => {
      for (const _ of range(10)) await usual();
    },
    many(500),
    many(5000),
  );
  const [small = 0, large = 0] = [peaks.get(500), peaks.get(5000)];
  report(
    '500 tables in one `boot`',
    `${ms(few / 500)} a table; usual practice ${ms(again / 10)}`,
    again / 10 / (few / 500),
    20,
    true,
  );
  report('5,000 tables against 500', `${ms(lots)} against ${ms(few)}`, lots / few, 10);
  report('their peak memory', `${large.toFixed(0)} MiB against ${small.toFixed(0)} MiB`, large / small, 1.3);
  report('the same against 200 MiB', `${large.toFixed(0)} MiB`, large / 200, 1);

  const [narrow = 0, wide = 0] = await medians(
    3,
    ...[800, 8192].map((entries) => gdtlab('boot', writeTable(folder, `wide${entries}`, wideTable(entries)))),
  );
  report('8192 entries against 800', `${ms(wide)} against ${ms(narrow)}`, wide / narrow, 10);

  const linux = realKernel(/^vmlinuz/);
  const args = ['check', linux, '--smp', '2', '--append', 'console=ttyS0', '--until-serial', PANIC];
  const [plain = 0, recorded = 0, checked = 0] = await medians(
    7,
    () => bareLinux(linux),
    measured('linux', ...args),
    gdtlab(...args, '--no-history'),
  );
  const peak = peaks.get('linux') ?? 0;
  report('`check` of Linux', `${ms(recorded)}; bare QEMU ${ms(plain)}`, recorded / plain, 2);
  report("Node's peak memory for that, against 300 MiB", `${peak.toFixed(0)} MiB`, peak / 300, 1);
  report('the same with `--no-history`', ms(checked), checked / plain, 1.3);
});
