// test/kernels/kernel.c plants the mistake that its command line names. With "early", it halts before the crash.

import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { kernel, sector } from '../../kernels/build.ts';
import { asmKernel } from '../../kernels/cases.ts';
import { firstWords, serious, withBochsInTime } from '../../support.ts';

const planted = (bits, append, options = {}) =>
  check(kernel(bits), { origin: false, append, smp: append.includes('smp') ? 2 : 1, ...options });

async function expectCause(result, finding, words) {
  expect(serious(await result)).toEqual([finding]);
  expect(firstWords(await result)).toMatch(words);
}

describe.concurrent.each([32, 64])('the %i-bit kernel', (bits) => {
  test.for(['correct', 'early', 'high', 'smp', 'read-only', 'junk', 'real-mode-data', 'no-ring-0-stack early'])(
    'gets no warning when it is %s',
    async (append) => {
      const result = await planted(bits, append, { strict: true });
      expect(serious(result)).toEqual([]);
      expect(result.cpus).toHaveLength(append === 'smp' ? 2 : 1);
      expect(result.cpus[0]).toMatchObject({
        mode: bits === 64 ? 'long' : 'protected',
        segments: { tr: { selector: 0x28 } },
      });
    },
  );

  test.for([
    ['stale-cs early', 'error stale-segment', /CS holds 0x08.*not reloaded after LGDT/],
    ['stale-cs', 'error stale-segment', /iret to 0x08.* raised #GP\(0x8\).*not reloaded after LGDT/],
    ['stale-ss early', 'error stale-segment', /SS/],
    ['gate-loader-cs early', 'error gate-selector', /gate 0 is 0x58.*beyond the GDTR limit/],
    ['gate-data', 'error gate-selector', /#GP\(0x10\).*not a code segment/],
    ['overwritten early', 'error gdt-overwritten', /0x4141414141414141/],
    ['unmapped early', 'error gdt-unmapped', /is not mapped/],
    ['unmapped', 'error gdt-unmapped', /raised #PF/],
    ['read-only-unaccessed early', 'error gdt-read-only', /accessed bit clear/],
    ['ltr-read-only', 'error gdt-read-only', /ltr 0x28 raised #PF\(0x3\).*busy bit/],
    ['gdtr-padded', 'error lgdt-operand', bits === 64 ? /byte 8 .*padded/ : /byte 4 .*padded/],
    ['gdtr-swapped', 'error lgdt-operand', /the base comes first/],
    ['gdtr-is-table', 'error lgdt-operand', /given the table itself/],
    ['limit-is-size', 'warning gdtr-limit', /subtract 1: 0x57/],
    ['limit-short', 'error selector-beyond-limit', /ltr 0x28 raised #GP\(0x28\)/],
    ['tss-padded early', 'error tss-layout', /sits at byte 0x8.*padded/],

    ['no-ring-0-stack', 'error tss-stack', /SP0 is 0x0: it was never set/],
    ['unmapped-ring-0-stack', 'error tss-stack', /#PF.*not mapped/],
    ['no-ltr early', 'error tss-not-loaded', /run LTR with 0x28/],
    ['no-ltr', 'error tss-not-loaded', bits === 32 ? /abort.*invalid tss type/ : /TR is null/],
    ['ltr-twice no-idt', 'error tss-already-busy', /LTR ran twice/],
    ['ltr-twice handler-crashes', 'error tss-already-busy', /ltr 0x28 raised #GP\(0x28\)/],
    ['io-map-zero', 'warning io-map', /the TSS itself is read as the I\/O bitmap/],
    ['user-rpl-0', 'error selector-rpl', /CS that IRET pops/],
    ['user-ss-rpl-0', 'error selector-rpl', /SS that IRET pops/],
    ['smp shared-tss', 'error tss-shared', /CPUs 0 and 1 share/],
    ['smp shared-descriptor', 'error tss-already-busy', /CPU 0 has loaded it/],
    ['bad-selector retry', 'error selector-beyond-limit', /mov ds, 0x80 raised #GP\(0x80\)/],
    ['null-pointer', 'error other-crash', /#PF\(0x2\) at 0x500000.*is not mapped/],
    ['ud2 no-idt', 'error other-crash', /ud2 raised #UD.*is there to raise/],
  ])('with the mistake "%s" gets the one finding %s', ([append, finding, words]) =>
    expectCause(planted(bits, append), finding, words),
  );
});

test.concurrent.for([
  [32, 'no-gdt', 'warning loader-table', /has not loaded one of its own/],
  [32, 'ss0-is-code early', 'error tss-stack', /SS0 is 0x08/],
  [32, 'sysenter-data', 'error sysenter-selectors', /SYSENTER_CS = 0x10/],
  [32, 'stale-fs early', 'error stale-segment', /FS holds 0x48/],
  [64, 'stale-fs early', 'warning stale-segment', /FS holds 0x48/],
  [32, 'stale-tr early', 'warning stale-segment', /TR holds 0x28/],
  [64, 'narrow-gates ist-zero early', 'warning gate-selector', /8-byte gates of protected mode/],
  [32, 'expand-down', 'error empty-expand-down', /bit 42/],
  [64, 'stale-ss', 'error stale-segment', /iret .* raised #GP\(0x10\)/],
  [64, 'base-cut', 'error lgdt-operand', /lost its upper bits/],
  [64, 'tss-base-cut early', 'error tss-base-truncated', /bits 63:32/],
  [64, 'ist-plus-one', 'error ist-stack', /off by one.*put 1 in the gate/],
  [64, 'ist-zero', 'warning ist-stack', /every IDT gate has IST index 0/],
  [64, 'star-rpl-0', 'error star-selectors', /set STAR\[63:48\] to 0x13/],
  [64, 'star-user-code', 'error star-selectors', /set STAR\[63:48\] to 0x13/],
  [64, 'star-kernel-data', 'error star-selectors', /set STAR\[47:32\] to 0x8/],
  [64, 'user-order early', 'error star-selectors', /put user data directly before/],
  [64, 'long-and-default early', 'error long-and-default-size', /clear D/],
])('the %i-bit kernel with the mistake "%s" gets the one finding %s', ([bits, append, finding, words]) =>
  expectCause(planted(bits, append), finding, words),
);

test.concurrent.for([
  ['NO_ORG', 'error lgdt-operand', /org 0x7c00/],
  ['WRONG_DS', 'error lgdt-operand', /lgdt \[cs:/],
  // Bochs would raise the fault itself, which has a test of its own.
  ['UNREAL=1', 'error pointer-outside-segment', /load SS too/, { engine: 'qemu' }],
  ['REAL_ONLY', 'error kernel-never-started', /firmware/],
])('a boot sector with %s gets the one finding %s', ([define, finding, words, options]) =>
  expectCause(check(sector(define), options), finding, words),
);

test('a stale TR that nothing needs is no mistake', async () => {
  expect(serious(await planted(32, 'stale-tr no-ring-3 early'))).toEqual([]);
});

test('unreal mode is allowed for', async () => {
  expect(serious(await check(sector('UNREAL=2')))).toEqual([]);
});

test('a crash names the first exception, its address and its symbol', async () => {
  const { fault } = await planted(64, 'ltr-twice no-idt');
  expect(fault).toMatchObject({ vector: 13, errorCode: 0x28, symbol: expect.stringMatching(/^load_tss(\+0x.)?$/) });
});

describe.concurrent('on Bochs', () => {
  test('a read past a 16-byte limit, which QEMU lets through, names its segment', async () => {
    const alone = await planted(32, 'past-limit', { engine: 'qemu' });
    expect(serious(alone)).toEqual([]);
    expect(alone.unchecked.map(({ what }) => what)).toContain('segment limits and rights');
    const beside = await withBochsInTime((options) => planted(32, 'past-limit', options));
    expect(serious(beside)).toEqual(['error segment-limit']);
    const result = planted(32, 'past-limit', { engine: 'bochs' });
    await expectCause(result, 'error segment-limit', /FS holds 0x30.*limit 0xf.*read beyond limit/);
    expect((await result).fault).toMatchObject({
      vector: 13,
      errorCode: 0,
      symbol: expect.stringContaining('misbehave'),
    });
  });

  test('a kernel of 700 KiB reaches it whole', async () => {
    const text = `PROTECTED_MODE\njmp far_away\ntimes 300000 int3\ntimes 400000 db 0
far_away: xor eax, eax\nmov gs, ax\nmov eax, [gs:0x100000]\nDONE`;
    expect(serious(await withBochsInTime((options) => check(asmKernel(text), options)))).toEqual([
      'error null-selector',
    ]);
  });

  test.for([32, 64])('the correct %i-bit kernel gets no warning', async (bits) => {
    expect(serious(await planted(bits, bits === 64 ? 'smp' : 'correct', { engine: 'bochs' }))).toEqual([]);
  });

  test('STAR is audited', () =>
    expectCause(planted(64, 'star-rpl-0', { engine: 'bochs' }), 'error star-selectors', /RPL 0/));
  test('unreal mode with a small SS faults', () =>
    expectCause(check(sector('UNREAL=1'), { engine: 'bochs' }), 'error segment-limit', /#SS\(0\)/));
});
