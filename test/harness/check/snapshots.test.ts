// What a snapshot of format 2 catches, what it lets be, and what becomes of a file of format 1.

import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { kernel } from '../../kernels/build.ts';
import { asmKernel, built, cKernel, either, eitherC, kernelIn } from '../../kernels/cases.ts';
import { gdtlab, ROOT, scratch, serious } from '../../support.ts';

const QUICK = { engine: 'qemu', origin: false };

async function snapshotOf(image) {
  const snapshot = join(scratch(), 'gdt.snap');
  expect((await check(image, { ...QUICK, snapshot, update: true })).snapshotWritten).toBe(snapshot);
  return snapshot;
}

/** The sentences for a kernel against the snapshot of its corrected twin. */
async function changes(build) {
  const { findings } = await check(build(), { ...QUICK, snapshot: await snapshotOf(build('FIXED')) });
  return (
    findings
      .find(({ rule }) => rule === 'snapshot-mismatch')
      ?.message.split('\n  ')
      .slice(1) ?? []
  );
}

const asm =
  (text) =>
  (...defines) =>
    asmKernel(text, ...defines);
const TWO_ENTRIES = `PROTECTED_MODE\nGATE 0x80, first, 0xee\nDATA_SEGMENTS 0x1b\nTO_USER user\nuser: int 0x80\nint 0x80
first: GATE 0x80, last, 0xee\n${either('', 'sub dword [tss + 4], 64')}\niretd\nlast: DONE`;

describe.concurrent('a step that is lost', () => {
  test.for([
    [
      'ring 3',
      (...defines) => kernelIn('hangs', 'user-frame-without-iret.asm', ...defines),
      'ring 3 was never entered; in gdt.snap it was, by start_program',
    ],
    [
      'an IRQ',
      (...defines) => kernelIn('hangs', 'second-pic-mask-bit-too-high.c', ...defines),
      /^IRQ 8 never came; in gdt.snap it came/,
    ],
    ['ESP0', asm(TWO_ENTRIES), /stack for ring 0 was never updated/],
    [
      'a new exception',
      asm(`PROTECTED_MODE\nGATE 3, back\n${either('int3')}\nDONE\nback: iretd`),
      /#BP.* was raised in ring 0/,
    ],
    [
      'a gate',
      asm(`PROTECTED_MODE\n${either('GATE 0x80, kmain, 0x8e', 'GATE 0x80, kmain, 0xee')}\nDONE`),
      'vector 128: DPL 3 → 0',
    ],
    [
      'CR0.WP',
      asm(`PROTECTED_MODE\n${either('', 'mov eax, cr0\nbts eax, 16\nmov cr0, eax')}\nDONE`),
      'CR0.WP is now clear',
    ],
    [
      'SFMASK',
      asm(`PAGE_TABLES\nLONG_MODE\n${either('', 'mov ecx, 0xc0000084\nmov eax, 0x200\nxor edx, edx\nwrmsr')}\nDONE`),
      'the MSRs: SFMASK 0x200 → 0x0',
    ],
    [
      'a timer that ticks once',
      (...defines) =>
        cKernel(
          `#include "irq.h"\nvoid on_clock(void) { ${eitherC('', 'rearm_clock();')} outb(0xa0, 0x20), outb(0x20, 0x20); }
void stub(void); __asm__(".text; stub: pusha; call on_clock; popa; iret");
void kmain(void) { set_up(); set_gate(0x28, stub); outb(0x21, 0xfb), outb(0xa1, 0xfe); start_clock(); for (;;) __asm__ volatile("sti; hlt"); }`,
          ...defines,
        ),
      'IRQ 8 came once; in gdt.snap it came again and again',
    ],
    [
      'a port',
      (...defines) =>
        cKernel(
          `#include "irq.h"\nunsigned char tss[0x68 + 17]; u64 table[] = {0, 0x00cf9a000000ffff, 0x00cf92000000ffff, 0};
void kmain(void) { set_up(); tss[0x66] = 0x68; for (int at = 0; at < 17; at++) tss[0x68 + at] = 0xff; ${eitherC('tss[0x68 + 12] = 0xef;')}
  table[3] = 0x0000890000000078 | (u64)(u32)tss << 16; gdtr = (struct table_register){31, table};
  __asm__ volatile("lgdt gdtr; ltr %w0" :: "r"(0x18)); done(); }`,
          ...defines,
        ),
      'the TSS: port 0x64 is now open',
    ],
  ])('%s', async ([, build, sentence]) => {
    expect(await changes(build)).toContainEqual(
      typeof sentence === 'string' ? sentence : expect.stringMatching(sentence),
    );
  });

  test('a crashed run gets the first thing that differs', async () => {
    const text = `PROTECTED_MODE\nGATE 0x80, last, 0xee\n${either('ud2')}\nDATA_SEGMENTS 0x1b\nTO_USER user\nuser: int 0x80\nlast: DONE`;
    expect(await changes(asm(text))).toEqual([expect.stringMatching(/^ring 3 was never entered/)]);
  });

  test('a kernel that is stuck is never written', async () => {
    const result = await check(kernelIn('hangs', 'spins-with-interrupts-off.c'), {
      snapshot: join(scratch(), 'a.snap'),
      update: true,
      ignore: ['stuck'],
    });
    expect([result.snapshotWritten, serious(result)]).toEqual([undefined, ['error check-not-run']]);
  });
});

test.concurrent('another -O level and a renamed function change nothing', async () => {
  const source = join(ROOT, 'test/kernels/cases/hangs/second-pic-never-acknowledged.c');
  const snapshot = await snapshotOf(built(source, ['FIXED']));
  const rebuilt = built(source, ['FIXED', 'set_up=renamed'], ['-O2', '-fno-strict-aliasing']);
  expect(serious(await check(rebuilt, { ...QUICK, snapshot }))).toEqual([]);
});

describe.concurrent('stored files', () => {
  const copyOf = (name) => {
    const path = join(scratch(), name);
    copyFileSync(join(ROOT, 'test/fixtures', name), path);
    return path;
  };

  test('one of format 2 opens whole', async () => {
    expect(serious(await check(kernel(64), { ...QUICK, snapshot: copyOf('format-2.snap') }))).toEqual([]);
  });

  test('--update moves one of format 1 on, with each *', async () => {
    const snapshot = copyOf('format-1.snap');
    writeFileSync(
      snapshot,
      readFileSync(snapshot, 'utf8')
        .replace(/ioMapBase=\w+/, 'ioMapBase=*')
        .replace(/(dpl3 vectors)=\S+/, '$1=*'),
    );
    await check(kernel(64), { ...QUICK, snapshot, update: true });
    expect(readFileSync(snapshot, 'utf8')).toMatch(
      /^gdtlab snapshot 2\n.*dpl3 vectors=\*.*cpu0 tss .*ioMapBase=\*.*run ring\/3/s,
    );
    expect(serious(await check(kernel(64), { ...QUICK, snapshot }))).toEqual([]);
  });

  test('on GitHub, a change is annotated on its line from the workspace, and stands in the summary', async () => {
    const snapshot = copyOf('format-2.snap');
    const lines = readFileSync(snapshot, 'utf8')
      .replace(/(0x18 .*dpl)=3/, '$1=0')
      .split('\n');
    writeFileSync(snapshot, lines.join('\n'));
    const [cwd, summary] = [dirname(snapshot), join(scratch(), 'summary.md')];
    const env = { GITHUB_ACTIONS: 'true', GITHUB_WORKSPACE: dirname(cwd), GITHUB_STEP_SUMMARY: summary };
    const { stdout } = await gdtlab(['check', kernel(64), '--snapshot', 'format-2.snap'], { cwd, env });
    const line = lines.findIndex((each) => each.startsWith('cpu0 0x18')) + 1;
    expect(stdout).toContain(`::error file=${cwd.split('/').at(-1)}/format-2.snap,line=${line},`);
    expect(readFileSync(summary, 'utf8')).toMatch(/^```text\n✗ .*entry 0x18: .*DPL.* 0 → 3/s);
  });
});
