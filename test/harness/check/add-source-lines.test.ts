import { dirname, join } from 'node:path';
import { execaSync } from 'execa';
import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { asmKernel, caseKernel, cKernel } from '../../kernels/cases.ts';
import { C_GDT } from '../../kernels/reported.ts';
import { gdtlab, ROOT } from '../../support.ts';

const QEMU = { engine: 'qemu', strict: true };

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
