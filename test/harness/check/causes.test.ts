import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { execaSync } from 'execa';
import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { kernel } from '../../kernels/build.ts';
import { anyKernel, asmKernel, caseKernel, cKernel } from '../../kernels/cases.ts';
import { planted } from '../../kernels/planted.ts';
import { C_GDT, LONG, reported } from '../../kernels/reported.ts';
import { firstWords, gdtlab, ROOT, serious } from '../../support.ts';

const QEMU = { engine: 'qemu', strict: true };

test.concurrent.for([...reported, ...planted])('%s: %s', async ([, rule, words, text, options]) => {
  const result = await check(anyKernel(text), { ...QEMU, origin: false, ...options });
  const [first] = result.findings;
  expect([result.ok, first.rule]).toEqual([false, rule]);
  expect(firstWords(result)).toMatch(words);
  expect([first.patch !== undefined, first.proof]).toEqual(options?.prove ? [true, 'confirmed'] : [false, undefined]);
  expect(serious(await check(anyKernel(text, 'FIXED'), { ...QEMU, ...options }))).toEqual([]);
});

test('a GS that takes its base from a code descriptor draws no advice to clear it', async () => {
  const image = asmKernel(`${LONG}mov rax, 0x00af9a001000ffff\nmov [gdt + 0x18], rax\nmov ax, 0x18\nmov gs, ax\nDONE`);
  expect(serious(await check(image, QEMU))).not.toContain('warning base-ignored');
});

describe.concurrent('--prove', () => {
  test.for([
    [32, 'gate-data'],
    [32, 'gdtr-padded'],
    [64, 'gdtr-swapped'],
    [32, 'gdtr-is-table'],
    [32, 'limit-short'],
    [64, 'tss-padded'],
    [32, 'ss0-is-code'],
    [64, 'user-ss-rpl-0'],
    [64, 'ist-plus-one'],
    [64, 'star-rpl-0'],
    [32, 'sysenter-data'],
    [64, 'long-and-default'],
  ])('confirms the fix for the %i-bit kernel with "%s"', async ([bits, append]) => {
    const { findings } = await check(kernel(bits), { ...QEMU, append, prove: true });
    expect(findings[0]).toMatchObject({ proof: 'confirmed', trial: expect.stringContaining('ran on to its halt') });
  });

  test('confirms on Bochs a fix for a fault that only Bochs raises', async () => {
    const { findings } = await check(kernel(32), { append: 'expand-down early', prove: true });
    expect(findings[0]).toMatchObject({ rule: 'empty-expand-down', proof: 'confirmed' });
  });

  test('goes on to the next fault, changes no file, and keeps the exit status', async () => {
    const image = asmKernel(`and byte [gdt + 0x25], 0x7f\nPROTECTED_MODE\nGATE 0x80, last
      DATA_SEGMENTS 0x1b\nTO_USER user\nuser: int 0x80\nlast: DONE`);
    const before = readFileSync(image);
    const { stdout, exitCode } = await gdtlab(['check', image, '--prove', '--json']);
    expect(exitCode).toBe(1);
    expect(JSON.parse(stdout).findings[0]).toMatchObject({
      patch: { where: 'entry 4', after: '0xcffa000000ffff' },
      proof: 'confirmed',
      trial: expect.stringMatching(/met gate-privilege.*With that and IDT gate 0x80 .* ran on to its halt/),
    });
    expect(readFileSync(image).equals(before)).toBe(true);
  });

  test('withdraws a fix that does not help', async () => {
    // The table has no LDT, within its limit or beyond it.
    const image = asmKernel('PROTECTED_MODE\nmov ax, 0x48\nlldt ax\nDONE');
    const [finding] = (await check(image, { ...QEMU, prove: true })).findings;
    expect(finding).toMatchObject({ proof: 'refuted', fix: 'none is known', patch: undefined });
  });
});

describe.concurrent('source lines', () => {
  test('the terminal shows the line that made the mistake, and the annotation lands on it', async () => {
    const image = caseKernel('lgdt-pointer-to-pointer.c');
    const { stdout } = await gdtlab(['check', image], { cwd: ROOT, env: { GITHUB_ACTIONS: 'true' } });
    const file = 'test/kernels/cases/lgdt-pointer-to-pointer.c';
    expect(stdout).toContain(`→ used    ${file}:11  __asm__ volatile("lgdt %0" ::"m"(pointer));`);
    expect(stdout).toContain(`::error file=${file},line=11,`);
  });

  test('a higher-half kernel has them before paging is on', async () => {
    const { findings } = await check(asmKernel('HIGH_ENTRY\nmov ax, 0x40\nmov ds, ax'), QEMU);
    expect(findings[0].at).toMatchObject({ symbol: expect.stringMatching(/^_start/), line: 3, source: 'mov ax, 0x40' });
  });

  test('a kernel that runs elsewhere than it was linked has them', async () => {
    const image = cKernel(
      `${C_GDT}void kmain(void) {\n__asm__ volatile("mov %0, %%ds" :: "r"(0x40));\nreload_segments(); done(); }`,
    );
    const symbols = join(dirname(image), 'linked-elsewhere');
    const source = (await check(image, QEMU)).findings[0].at;
    execaSync('objcopy', ['--change-addresses', '0x40000000', image, symbols]);
    const { at } = (await check(image, { ...QEMU, symbols })).findings[0];
    expect([at.symbol, at.address]).toEqual([source.symbol, source.address]);
  });
});
