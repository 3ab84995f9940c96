import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { kernel } from '../../kernels/build.ts';
import { asmKernel } from '../../kernels/cases.ts';
import { gdtlab } from '../../support.ts';

const QEMU = { engine: 'qemu', strict: true };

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
