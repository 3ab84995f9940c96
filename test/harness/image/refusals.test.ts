// What `image` will not do, and where it writes.

import { truncateSync } from 'node:fs';
import { join } from 'node:path';
import { execa, execaSync } from 'execa';
import { describe, expect, test } from 'vitest';
import { check, image, presets } from '../../../harness/index.ts';
import { kernel } from '../../kernels/build.ts';
import { BIN, file, gdtlab, scratch } from '../../support.ts';

function linked(text, ...flags) {
  const output = join(scratch(), 'program');
  execaSync('gcc', [file('program.c', text), '-no-pie', ...flags, '-o', output]);
  return output;
}
const BARE = ['-nostdlib', '-static', '-ffreestanding'];

describe.concurrent('image', () => {
  test.for(['title="a b"', 'a\\b', 'x'.repeat(9000)])(
    'refuses a command line that GRUB would change: %#',
    async (append) => {
      await expect(image(kernel(32), { append })).rejects.toThrow(/^GRUB /);
    },
  );

  test('refuses an initrd past the limit', async () => {
    const initrd = file('initrd', '');
    truncateSync(initrd, 5 * 2 ** 30);
    await expect(image(kernel(32), { initrd })).rejects.toThrow(/5120 MiB, and the limit/);
  });

  test('refuses a dynamically linked program', async () => {
    await expect(image(linked('int main(void) { return 0; }'), { table: presets.long() })).rejects.toThrow(
      /linked dynamically/,
    );
  });

  // The tag for the base revision, from the Limine protocol's specification.
  test('knows a kernel for Limine', async () => {
    const elf = linked('long tag[] = {0xf9562b2d5c95a6c8, 0x6a7b384944536bdc, 2}; void _start(void) {}', ...BARE);
    for (const use of [image, check]) await expect(use(elf)).rejects.toThrow(/Limine protocol.*gdtlab check os\.iso/);
  });

  test('writes the image alone to standard output', async () => {
    const { stdout } = await gdtlab(['image', kernel(32), '-o', '-'], { encoding: 'buffer', stripFinalNewline: false });
    expect(Buffer.from(stdout).equals(await image(kernel(32)))).toBe(true);
  });

  // System V AMD64 psABI, "Initial Stack and Register State".
  test('gives _start a stack that is aligned to 16 bytes', async () => {
    const code =
      '__asm__(".globl _start; _start: mov %esp, %eax; and $15, %al; add $48, %al; mov $0x3f8, %dx; out %al, %dx; ret");';
    expect((await check(linked(code, ...BARE), { table: presets.long(), engine: 'qemu' })).serial).toBe('0');
  });
  test('gives a _start that never returns an argc of 0, and no arguments', async () => {
    const sum = 'pop %rax; or (%rsp), %rax; or 8(%rsp), %rax; setnz %al; add $48, %al';
    const code = `__asm__(".globl _start; _start: ${sum}; mov $0x3f8, %dx; out %al, %dx; 1: hlt; jmp 1b");`;
    expect((await check(linked(code, ...BARE), { table: presets.long(), engine: 'qemu' })).serial).toBe('0');
  });

  test('lets a _start return through a tail call', async () => {
    const code = '__asm__("rest: ret; .globl _start; _start: jmp rest");';
    expect((await check(linked(code, ...BARE), { table: presets.long(), engine: 'qemu' })).ok).toBe(true);
  });
});

describe.concurrent('a bad day', () => {
  test('a FIFO with no writer yields to SIGTERM', async () => {
    const fifo = join(scratch(), 'fifo');
    execaSync('mkfifo', [fifo]);
    expect((await gdtlab(['explain', fifo], { timeout: 2000, forceKillAfterDelay: 20_000 })).signal).toBe('SIGTERM');
  });

  test('with little address space, a crash gets its report or a clear exit 3', async () => {
    const script = 'ulimit -v 4000000; exec "$@"';
    const args = [process.execPath, BIN, 'check', kernel(32), '--append', 'ud2', '--engine', 'qemu'];
    const { exitCode, stderr } = await execa('sh', ['-c', script, 'sh', ...args], { reject: false });
    expect(`${exitCode} ${stderr}`).toMatch(/^1 $|^3 gdtlab: the disassembler cannot load/);
  });
});
