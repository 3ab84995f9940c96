// The lines that are expected here are those that the kernels' sources mark.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { check, run } from '../../../harness/index.ts';
import { asmKernel, built, cKernel, originKernel, workingKernel } from '../../kernels/cases.ts';
import { file, firstWords, gdtlab, scratch, serious } from '../../support.ts';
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

  ['trampoline-over-page-table.asm', /^rep movsb$/, [], { smp: 2 }],
  ['argument-left-before-popa.asm', /^push 1$/],
])('the first error in %s is at %s', async ([name, source, flags = [], options]) => {
  const [{ at, origin }] = (await check(originKernel(name, ...flags), { ...QEMU, ...options })).findings;
  expect(at.source).toMatch(source);
  expect(origin.length).toBeLessThanOrEqual(5);
  expect(origin).toContainEqual(expect.objectContaining({ file: at.file, line: at.line, blamed: true }));
  expect(serious(await check(originKernel(name, ...flags, '-DFIXED'), { ...QEMU, ...options }))).toEqual([]);
});

test.concurrent.for([
  ['large-pages-without-pse.asm', /CR4.PSE/],
  ['gdtr-base-is-a-word.asm', /operand's base/],
  ['esp-from-void-handler.asm', /The stack pointer is what is wrong/],
  ['cpuid-clobbers-base-register.asm', /address of the operand is what is wrong/],
  ['null-pointer-before-own-gdt.c', /0x8 is not mapped/],
  ['atomic-write-to-table.asm', /The instruction at .* wrote/],
  ['iretq-frame-without-stack.asm', /The IRETQ at .* loaded the stack pointer/],
  ['rsp0-at-bottom-of-stack.asm', /pushes of the last interrupt overwrote the frame/],
  ['kernel-read-one-sector-late.asm', /The cause is not known/],
])('the cause in %s is %s', async ([name, words]) => {
  expect(firstWords(await check(originKernel(name), QEMU))).toMatch(words);
});

test.concurrent("each report has the origin and the backtrace, and a line of a header is the header's", async () => {
  const page = join(scratch(), 'out.html');
  const run = (...flags) => gdtlab(['check', originKernel('gdtr-struct-line.c'), '--engine', 'qemu', ...flags]);
  const { fault, findings } = JSON.parse((await run('--json')).stdout);
  expect(fault.backtrace.slice(0, 2)).toMatchObject([
    { symbol: expect.stringMatching(/^reload_segments/), file: expect.stringMatching(/start\.h$/), line: 15 },
    { symbol: expect.stringMatching(/^kmain/), address: expect.stringMatching(/^0x/) },
  ]);
  expect(new Set(findings[0].origin.map(({ role }) => role))).toEqual(new Set(['declared', 'stored', 'used']));
  const { stdout } = await run('--html', page);
  expect(stdout).toMatch(/a general protection fault, #GP.*→ declared .*MISTAKE.*Backtrace: reload_segments.*← kmain/s);
  expect(readFileSync(page, 'utf8')).toMatch(/→.*declared.*MISTAKE.*&#34;ljmp.*RSP/s);
});

const LOAD = '__asm__ volatile("lgdt gdtr"); reload_segments();';
const withFields = (fields) => `struct descriptor {\n${fields}\n} gdt[3];
struct table_register gdtr = {sizeof gdt - 1, gdt};
void kmain(void) { for (int at = 1; at < 3; at++) { gdt[at].limit = 0xffff; gdt[at].access = 0xa2 - 8 * at; gdt[at].flags = 0xcf; } ${LOAD} }`;

test.concurrent.for([
  [
    'a member that is too wide',
    withFields('u16 limit, base;\nu16 middle; /* MISTAKE */\nu8 access, flags, high;'),
    /member middle takes bits 47:32/,
  ],
  [
    'a bit field that is too wide',
    withFields('u32 limit:16, base:16, middle:8;\nu32 access:9; /* MISTAKE */\nu32 flags:8, high:8;'),
    /member access takes bits 48:40/,
  ],
])('the line of %s is found', async ([, text, words]) => {
  const [{ at, message, basis }] = (await check(cKernel(text), QEMU)).findings;
  expect([at.source, message, basis]).toEqual([expect.stringMatching(MARKED), expect.stringMatching(words), 'traced']);
});

test.concurrent.for([
  [
    'a constant of C',
    cKernel,
    `#define DATA 0x12 /* MISTAKE */\n${GDT}\nvoid kmain(void) {\nset(1, 0x9a);\nset(2, DATA);\n${LOAD} }`,
  ],
  [
    'the use of a NASM macro',
    asmKernel,
    'PROTECTED_MODE\nnop\nGATE 0x7f, stop\nGATE 0x80, stop, 0x0e ; MISTAKE\nGATE 0x81, stop\nint 0x80\nstop: DONE',
  ],
  [
    'the element of an initialiser',
    cKernel,
    `#define DATA 0x10\nu64 gdt[] = {\n0, /* null, first */\n[1] = 0x00cf9a000000ffff,\n[DATA >> 3] = 0x00cf12000000ffff, /* MISTAKE */\n0 };
    struct table_register gdtr = {sizeof gdt - 1, gdt};\nvoid kmain(void) { ${LOAD} }`,
  ],
  [
    'the directive that has the byte',
    asmKernel,
    'lgdt [gdtr]\njmp 8:on\non: DONE\nsection .data\ngdt: dq 0\ndw 0xffff, 0\ndb 0\ndb 0x1a ; MISTAKE\ndb 0xcf, 0\ngdtr: dw 15\ndd gdt',
  ],
  [
    'the value of an MSR',
    asmKernel,
    'PAGE_TABLES\nLONG_MODE\nWRITE_MSR 0xc0000080, 0x501\nWRITE_MSR 0xc0000081, 0, 0x00100008 ; MISTAKE\nWRITE_MSR 0xc0000082, kmain\njmp $',
  ],
  [
    'a dummy error code beside a real one',
    asmKernel,
    'PROTECTED_MODE\nGATE 11, on\nand byte [gdt + 0x1d], 0x7f\nmov ax, 0x1b\nmov fs, ax\nDONE\non: push 0\npush 11\nor byte [gdt + 0x1d], 0x80\nadd esp, 8 ; MISTAKE\niretd',
  ],
  [
    'a pop too many',
    asmKernel,
    'PROTECTED_MODE\nGATE 0x80, on\nint 0x80\nDONE\non: push eax\nadd esp, 8 ; MISTAKE\niretd',
  ],
  ['a trap flag', asmKernel, 'PROTECTED_MODE\npush 0x102 ; MISTAKE\npopfd\nnop\nDONE'],
])('the origin shows %s', async ([, kernel, text]) => {
  const [{ origin }] = (await check(kernel(text), QEMU)).findings;
  expect(origin.map(({ source }) => source).join('\n')).toMatch(MARKED);
});

test.concurrent('a pattern is a possibility until a trace or a proof confirms it', async () => {
  const first = async (options) =>
    (await check(originKernel('gdtr-struct-line.c'), { ...QEMU, ...options })).findings[0];
  expect(await first({ origin: false })).toMatchObject({
    basis: 'pattern',
    message: expect.stringMatching(/^A possible cause/),
  });
  expect(await first()).toMatchObject({ basis: 'traced', message: expect.not.stringContaining('possible') });
  expect(await first({ prove: true })).toMatchObject({ basis: 'proved' });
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
  expect((await check(image, { ...QEMU, timeout: 100 })).findings[0].at.source).toMatch(MARKED);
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
  const { findings } = await check(originKernel('null-ss-leaving-long-mode.asm'), { prove: true, timeout: 100 });
  expect(findings.slice(0, 2).map(({ rule, proof }) => [rule, proof])).toEqual([
    ['null-selector', undefined],
    ['code-size-mismatch', 'refuted'],
  ]);
});

test.concurrent('a page fault of a program that cannot be delivered is blamed on the TSS, and not on the page', async () => {
  const image = asmKernel(
    'PAGE_TABLES\nLONG_MODE\nGATE 14, kmain\nmov dword [tss + 4], 0x76543210 ; MISTAKE\nTO_USER 0x300000',
  );
  const result = await check(image, QEMU);
  expect(serious(result)).toEqual(['error tss-stack']);
  expect(result.findings[0].at.source).toMatch(MARKED);
});

test.concurrent('assembly with stabs has its lines beside C with DWARF', async () => {
  const cwd = scratch();
  writeFileSync(join(cwd, 'load.s'), '.globl load\nload: mov $0x48, %ax # MISTAKE\nmov %ax, %ss\nret\n');
  execaSync('as', ['--32', '--gstabs', 'load.s', '-o', 'load.o'], { cwd });
  const source = file('main.c', '#include "start.h"\nvoid load(void); void kmain(void) { load(); }');
  const { findings } = await check(built(source, [], [join(cwd, 'load.o')]), QEMU);
  expect(findings[0].at).toMatchObject({ file: expect.stringMatching(/load\.s$/), line: 2 });
});

test.concurrent('a higher-half kernel whose file gives no load addresses has the lines that ran before paging', async () => {
  const kernel = asmKernel('HIGH_ENTRY\nmov byte [gdt - HIGH + 0x15], 0x12\nHIGH_PAGING\nHIGH_PROTECTED_MODE\nDONE');
  const elf = readFileSync(kernel);
  // In each program header of 32 bytes, p_paddr becomes p_vaddr, as without AT().
  for (let at = elf.readUInt32LE(28), left = elf.readUInt16LE(44); left > 0; at += 32, left--)
    elf.copy(elf, at + 12, at + 8, at + 12);
  const { findings } = await check(kernel, { ...QEMU, symbols: file('no-at.elf', elf) });
  expect(findings[0].at.source).toContain('0x12');
});

test.concurrent('a table in memory above 4 GiB is traced to the line that wrote it', async () => {
  const kernel = asmKernel(`
PAGE_TABLES
mov dword [pd + 8], 0x83
mov dword [pd + 12], 1
LONG_MODE
mov rax, 0x00af9a000000ffff
mov [0x200008], rax
mov rax, 0x00cf12000000ffff ; MISTAKE
mov [0x200010], rax
lgdt [high_gdtr]
mov ax, 0x10
mov ds, ax
DONE
high_gdtr: dw 23
dq 0x200000`);
  const [{ at }] = (await check(kernel, { ...QEMU, memory: 4608 })).findings;
  expect(at.source).toMatch(MARKED);
});
