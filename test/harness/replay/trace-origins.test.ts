// The lines that are expected here are those that the kernels' sources mark.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { check, run } from '../../../harness/index.ts';
import { asmKernel, cKernel, originKernel, workingKernel } from '../../kernels/cases.ts';
import { firstWords, gdtlab, scratch, serious } from '../../support.ts';
import { shell } from '../run/project.ts';

const QEMU = { engine: 'qemu' };
const MARKED = /MISTAKE/;
const GDT = `u64 gdt[3];
struct table_register gdtr = {sizeof gdt - 1, gdt};
void set(int index, u8 access) { gdt[index] = 0x00cf00000000ffff; ((u8 *)&gdt[index])[5] = access; }`;

test.concurrent.for([
  ['helper-given-read-only-data.c', MARKED],
  ['helper-shifts-base-by-8.c', MARKED],
  ['helper-omits-present-bit.c', MARKED],
  ['user-cs-off-by-one.c', MARKED],
  ['inlined-helper.c', MARKED, ['-O2']],
  ['gdtr-struct-line.c', MARKED],
  ['atomic-write-to-table.asm', MARKED],
  ['null-pointer-before-own-gdt.c', MARKED],
  ['esp-from-void-handler.asm', MARKED],
  ['cpuid-clobbers-base-register.asm', /^cpuid$/],
  ['iretq-frame-without-stack.asm', /^iretq$/],
  ['trampoline-over-page-table.asm', /^rep movsb$/, [], { smp: 2 }],
  ['argument-left-before-popa.asm', /^push 1$/],
])('the first error in %s is at %s', async ([name, source, flags = [], options]) => {
  const [{ at, origin }] = (await check(originKernel(name, ...flags), { ...QEMU, ...options })).findings;
  expect(at.source).toMatch(source);
  expect(origin.length).toBeLessThanOrEqual(5);
  expect(origin).toContainEqual(expect.objectContaining({ file: at.file, line: at.line }));
  expect(serious(await check(originKernel(name, ...flags, '-DFIXED'), { ...QEMU, ...options }))).toEqual([]);
});

test.concurrent.for([
  ['large-pages-without-pse.asm', /CR4.PSE/],
  ['gdtr-base-is-a-word.asm', /operand's base/],
  ['esp-from-void-handler.asm', /The stack pointer is what is wrong/],
  ['cpuid-clobbers-base-register.asm', /address of the operand is what is wrong/],
  ['null-pointer-before-own-gdt.c', /0x8 is not mapped/],
  ['atomic-write-to-table.asm', /The instruction at .* wrote/],
])('the cause in %s is %s', async ([name, words]) => {
  expect(firstWords(await check(originKernel(name), QEMU))).toMatch(words);
});

test.concurrent("each report has the origin and the backtrace, and a line of a header is the header's", async () => {
  const page = join(scratch(), 'out.html');
  const run = (...flags) => gdtlab(['check', originKernel('gdtr-struct-line.c'), '--engine', 'qemu', ...flags]);
  const { fault, findings } = JSON.parse((await run('--json')).stdout);
  expect(fault.backtrace.slice(0, 2)).toMatchObject([
    { symbol: expect.stringMatching(/^reload_segments/), file: expect.stringMatching(/start\.h$/), line: 14 },
    { symbol: expect.stringMatching(/^kmain/), address: expect.stringMatching(/^0x/) },
  ]);
  expect(new Set(findings[0].origin.map(({ role }) => role))).toEqual(new Set(['declared', 'stored', 'used']));
  const { stdout } = await run('--html', page);
  expect(stdout).toMatch(
    /→ declared .*MISTAKE.*Backtrace: reload_segments.*← kmain.*#GP is a general protection fault/s,
  );
  expect(readFileSync(page, 'utf8')).toMatch(/declared.*MISTAKE.*&#34;ljmp.*RSP/s);
});

test.concurrent('a store that lies before the record of a long run is found in another replay', async () => {
  const image = cKernel(`${GDT}
    void kmain(void) {
      set(1, 0x9a);
      set(2, 0x12); /* MISTAKE */
      for (volatile int spin = 0; spin < 5000000; spin++);
      __asm__ volatile("lgdt gdtr");
      reload_segments();
    }`);
  expect((await check(image, QEMU)).findings[0].at.source).toMatch(MARKED);
});

test.concurrent('an error that nothing has run into yet has its origin too, under run as well', async () => {
  const image = asmKernel('PROTECTED_MODE\nGATE 0x80, kmain, 0xee\nmov eax, 8 ; MISTAKE\nmov [tss + 8], ax\nDONE');
  const { results } = await run(['qemu-system-x86_64', '-nic', 'none', '-display', 'none', '-kernel', image]);
  expect(results[0].findings[0]).toMatchObject({ rule: 'tss-stack', at: { source: expect.stringMatching(MARKED) } });
});

test.concurrent('a fault that does not recur is told as the first run had it', async () => {
  const k = workingKernel('prompt.c');
  const { reports } = await shell(
    { k },
    ['--json'],
    'printf c | qemu-system-x86_64 -nic none -display none -serial stdio -kernel k',
  );
  expect(reports[0].findings[0].rule).toBe('tss-already-busy');
  expect(reports[0].unchecked).toContainEqual({
    what: 'where the bad value came from',
    why: expect.stringContaining('did not recur'),
  });
});

test.concurrent('--no-origin leaves the replay out', async () => {
  const [finding] = (await check(originKernel('helper-given-read-only-data.c'), { ...QEMU, origin: false })).findings;
  expect([finding.origin, finding.at.line]).toEqual([undefined, 19]);
});

test.concurrent('a change that only makes the kernel crash sooner is not proved', async () => {
  const { findings } = await check(originKernel('null-ss-leaving-long-mode.asm'), { prove: true });
  expect(findings.slice(0, 2).map(({ rule, proof }) => [rule, proof])).toEqual([
    ['null-selector', undefined],
    ['code-size-mismatch', 'refuted'],
  ]);
});
