import { join } from 'node:path';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { check, code, data, image, launch, presets, table } from '../../../harness/index.ts';
import { asmKernel } from '../../kernels/cases.ts';
import { plainSerial } from '../../plain-qemu.ts';
import { file, gdtlab, ROOT, scratch, serious } from '../../support.ts';

const LONG = join(ROOT, 'examples/long-mode.yaml');
/** It needs its data, its zeros and a stack. */
const GREETING = `
char text[] = "data"; char zeros[ZEROS]; int result;
static void put(char each) { __asm__ volatile("outb %0, %w1" :: "a"(each), "d"(0x3f8)); }
void finished(void) {}
void _start(void) {
  for (char *each = text; *each; each++) put(*each);
  for (int index = 0; index < ZEROS; index++) result |= zeros[index];
  put('0' + result); put('.');
  result = 42; finished();
  LAST;
}`;

function program(flags, { last = '', zeros = 5000, source = GREETING } = {}) {
  const output = join(scratch(), 'main.elf');
  const common = '-g -ffreestanding -nostdlib -static -fno-pie -no-pie -fno-stack-protector -Wl,--build-id=none';
  const defines = [`-DLAST=${last}`, `-DZEROS=${zeros}`];
  execaSync('gcc', [...`${common} ${flags}`.split(' '), ...defines, file('main.c', source), '-o', output]);
  return output;
}
const based = (base, limit) => table('protected', { code: code({ base, limit }), data: data({ base, limit }) });

test.concurrent.for([
  ['64-bit code at its usual address', '-m64', LONG, 'long'],
  ['64-bit code in the higher half', '-mcmodel=kernel -Wl,-Ttext-segment=0xffffffff80200000', LONG, 'long'],
  ['64-bit code far from the top', '-mcmodel=large -Wl,-Ttext-segment=0xffff800000100000', presets.long(), 'long'],
  ['32-bit code at its usual address', '-m32', presets.flat32(), 'protected'],
  ['32-bit code at 1 MiB', '-m32 -Wl,-Ttext-segment=0x100000', presets.flat32(0x9000), 'protected'],
  ['32-bit code in the higher half', '-m32 -Wl,-Ttext-segment=0xc0100000', presets.flat32(), 'protected'],
  ['32-bit code over the boot sector', '-m32 -Wl,-Ttext-segment=0x6000', presets.flat32(), 'protected'],
  ['32-bit code in segments with a base', '-m32 -Wl,-Ttext-segment=0x1000', based(0x40_0000, 0x3_ffff), 'protected'],
  ['16-bit code', '-m16 -Wl,-Ttext-segment=0x1000', presets.bits16(0x3_0000), 'protected'],
])('%s runs, and passes', async ([, flags, given, mode]) => {
  const path = program(flags);
  const disk = file('disk', await image(path, { table: given, format: 'disk' }));
  expect(await plainSerial(/.*\./, '-drive', `file=${disk},format=raw`)).toBe('data0.');
  const result = await check(path, { table: given });
  expect([serious(result), result.cpus[0].mode]).toEqual([[], mode]);
});

test('launch stops in a program, under the table and its TSS', async () => {
  await using vm = await launch(program('-m64'), { table: LONG });
  await vm.runTo('finished');
  expect((await vm.read('result', 4)).readUInt32LE()).toBe(42);
  expect((await vm.registers()).gdtr.base).toBe(0xffffffff80100000n);
  expect((await vm.tss()).rsp0).toBe(0xffffffff80110000n);
});

test('a fault of the program is shown at its line', async () => {
  const path = program('-m64', { last: '__asm__ volatile("mov %0, %%ss" :: "r"(8))' });
  const { stdout, exitCode } = await gdtlab(['check', path, '--table', LONG]);
  expect([exitCode, stdout]).toEqual([1, expect.stringMatching(/triple fault in _start.*main\.c:10/)]);
});

test.for([
  ['another mode', () => program('-m32'), { table: LONG }, /32-bit program, and .* is 64-bit code/],
  ['too much memory', () => program('-m64', { zeros: 100 << 20 }), { table: LONG }, /does not fit: .* 59 MiB/],
  ['a short segment', () => program('-m32'), { table: based(0, 0xffff) }, /does not fit: .* end at 0xffff$/],
  ['a source file', () => file('main.c', GREETING), { table: LONG }, /it is text/],
  ['an object file', () => program('-c'), { table: LONG }, /link it first/],
  ['no table', () => program('-m64'), {}, /give it a table with --table/],
])('a program with %s is refused', ([, made, options, words]) => expect(image(made(), options)).rejects.toThrow(words));

test('build says that the disk of a kernel holds only its table', async () => {
  const args = [
    'build',
    asmKernel(
      'lgdt [gdtr]\nhlt\nsection .data\nmy_gdt: dq 0, 0x00cf9a000000ffff, 0x00cf92000000ffff\ngdtr: dw 23\ndd my_gdt',
    ),
    '--format',
    'disk',
    '-o',
    join(scratch(), 'disk.img'),
  ];
  const { stdout, stderr, exitCode } = await gdtlab(args);
  expect([exitCode, stdout + stderr]).toEqual([0, expect.stringContaining('only the table')]);
});

test("a program's text reaches the serial port of Bochs, which needs setting up", async () => {
  const result = await check(program('-m64'), { table: LONG, engine: 'bochs', untilSerial: 'data0.' });
  expect(serious(result)).toEqual([]);
});

test('text that the serial port of Bochs still sends when the program is dead is awaited', async () => {
  // With a divisor of 0x900 the port sends 5 bytes a second.
  const slowLine = `
    static void out(short port, char value) { __asm__ volatile("outb %0, %w1" :: "a"(value), "d"(port)); }
    void _start(void) {
      out(0x3fb, 0x80); out(0x3f8, 0); out(0x3f9, 9); out(0x3fb, 3);
      for (const char *each = "the last words."; *each; each++) out(0x3f8, *each);
      for (;;);
    }`;
  const path = program('-m64', { source: slowLine });
  const result = await check(path, { table: LONG, engine: 'bochs', untilSerial: 'the last words.' });
  expect(serious(result)).toEqual([]);
});
