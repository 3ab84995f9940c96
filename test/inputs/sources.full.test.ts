// Each source holds the flat table, unless it says otherwise. The real tools compile them.

import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { execaSync } from 'execa';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { EnvironmentError, explain, readTable } from '../../harness/index.ts';
import { findCommand } from '../../host/programs.ts';
import { CODE32, CODE64, DATA, file, gdtlab, ROOT, scratch, serious } from '../support.ts';

const FLAT = [0n, CODE32, DATA];
const QUADS = '0, 0x00cf9a000000ffff, 0x00cf92000000ffff';
const read = async (name, text, options) => (await readTable(file(name, text), options)).quads;
const judged = (name, text, options) => explain(file(name, text), options);
const withZig = () => vi.stubEnv('PATH', `${process.env.PATH}:${join(ROOT, '.cache/zig/bin')}`);
/** Debian has no zig. The set-up takes it from conda-forge where it can, and CI must. */
const lacksZig = !findCommand('zig') && !existsSync(join(ROOT, '.cache/zig/bin/zig')) && !process.env.CI;

/** Leaves only these programs on the PATH. */
function only(...names) {
  const folder = scratch();
  for (const name of ['sh', 'rm', 'sleep', ...names]) symlinkSync(findCommand(name), join(folder, name));
  vi.stubEnv('PATH', folder);
}

afterEach(() => vi.unstubAllEnvs());

const PACKED = `typedef struct __attribute__((packed)) { uint16_t limit, low; uint8_t middle, access, flags, high; } entry;
#define ENTRY(access) { 0xffff, 0, 0, access, 0xcf, 0 }\n`;
const GAS = '#define SEG(type) .word 0xffff, 0; .byte 0, 0x90 | type, 0xcf, 0\n';

test.each([
  [
    'C macros and designators',
    'a.c',
    '#include <stdint.h>\n#define F(a) (0xcf00000000ffffULL | (uint64_t)(a) << 40)\nenum { C = 1, D };\nstatic const uint64_t boot[] = {[C] = F(0x9a), [D] = F(0x92)};',
  ],
  [
    'C structures, in a fragment with no includes',
    'a.c',
    `${PACKED}static entry gdt[] = { {0}, ENTRY(0x9a), ENTRY(0x92) };`,
  ],
  ['C with a type that only its name describes', 'a.c', `u64 crc[] = {1, 2, 3};\nu64 gdt[] = {${QUADS} | 0};`],
  [
    'C with a function that does not compile',
    'a.c',
    `unsigned long long gdt[] = {${QUADS} + 0};\nvoid f(void) { outside.x = 1; }`,
  ],
  ['C whose long has 32 bits', 'a.c', 'unsigned long gdt[] = {0, 0, 0xffff, 0xcf9a00, 0xffff, 0xcf9200};'],
  ['C whose long has 64 bits', 'a.c', `int x;\nunsigned long gdt[] = {${QUADS}};`],
  ['plain C beside a header that is missing', 'a.c', `#include "absent.h"\nint x;\nuint64_t gdt[] = {${QUADS}};`],
  [
    'C++',
    'a.cpp',
    'namespace cpu { constexpr unsigned long long flat(unsigned long long a) { return 0xcf00000000ffffULL | a << 40; }\nunsigned long long gdt[] = {0, flat(0x9a), flat(0x92)}; }',
  ],
  ['C that was pasted', 'paste.txt', `\`\`\`c\n${PACKED}entry gdt[] = { {0}, ENTRY(0x9a), ENTRY(0x92) };\n\`\`\``],
  [
    'GAS in a section with no flags',
    'a.S',
    `${GAS}.section .boot\ngdt: .quad 0\nSEG(10)\nSEG(2)\ngdtr: .word . - gdt - 1\n.long gdt`,
  ],
  [
    'GAS with 64-bit code, local labels and a comment',
    'a.s',
    `# if it works\nlgdt .Lr(%rip)\ncall outside\n.data\n.Lt: .quad ${QUADS}\n.Lr: .word 23\n.quad .Lt`,
  ],
  [
    'GAS with a physical base',
    'a.S',
    `${GAS}lgdt gdtr - 0xc0000000\n.data\ngdtr: .word 23\n.long gdt - 0xc0000000\n.p2align 3\ngdt: .quad 0\nSEG(10)\nSEG(2)\n.asciz "hello, world"`,
  ],
  ['NASM in a .s file', 'a.s', `gdt: dq ${QUADS}\n.word: dw 23\ndd gdt`],
  [
    'a NASM fragment',
    'a.asm',
    `lgdt [gdtr]\njmp CODE:elsewhere\nmov ax, DATA\ngdt: dq ${QUADS}\ngdtr: dw 23\ndd gdt + OFFSET`,
  ],
  [
    'NASM with a label named like a key of a spec',
    'a.asm',
    `version: db 1\nentries: dq ${QUADS}\ngdtr: dw 23\ndd entries`,
  ],
  ['quadwords after other data', 'a.asm', `count: dq 5\ngdt: dq ${QUADS}`],
  [
    'FASM macros',
    'a.asm',
    'use16\nmacro flat a { dw 0FFFFh, 0, a shl 8, 0CFh }\nlgdt fword [r]\ncall outside\ng: dq 0\nflat 9Ah\nflat 92h\nr: dw $ - g - 1\ndd g',
  ],
  [
    'a FASM object file',
    'a.asm',
    `format ELF\nsection '.text' executable\nlgdt [r]\nsection '.data'\ng: dq ${QUADS}\nr: dw 23\ndd g`,
  ],
  [
    'a Rust constant',
    'a.rs',
    'const fn flat(a: u64) -> u64 { 0xcf_0000_0000_ffff | a << 40 }\nconst GDT: [u64; 3] = [0, flat(0x9a), flat(0x92)];',
  ],
  [
    'Rust that uses its crate',
    'a.rs',
    `use crate::io::print;\n#[repr(C)]\nstruct Table { entries: [u64; 3] }\nimpl Table {\nconst fn new() -> Self { Self { entries: [${QUADS}] } }\nfn load(&self) { other::lgdt(self); }\n}\nstatic GDT: Table = Table::new();`,
  ],
])('%s', async (_, name, text) => {
  expect(await read(name, text)).toEqual(FLAT);
});

test.skipIf(lacksZig)('Zig that imports its project', async () => {
  withZig();
  const text = `const io = @import("../io.zig");\nconst Entry = packed struct { limit: u16 = 0xffff, base: u24 = 0, access: u8, flags: u8 = 0xcf, high: u8 = 0 };
var gdt = [_]Entry{ .{ .limit = 0, .access = 0, .flags = 0 }, .{ .access = 0x9a }, .{ .access = 0x92 } };\npub fn load() void { io.lgdt(&gdt); }`;
  expect(await read('gdt.zig', text)).toEqual(FLAT);
});

test('clang serves where there is no gcc', async () => {
  only('clang');
  expect(await read('a.c', `${PACKED}static entry gdt[] = { {0}, ENTRY(0x9a), ENTRY(0x92) };`)).toEqual(FLAT);
  expect(await read('a.S', `${GAS}gdt: .quad 0\nSEG(10)\nSEG(2)`)).toEqual(FLAT);
});

describe('-D and -I', () => {
  test.each([
    ['a.asm', '%include "x.inc"\ngdt: dq 0, 0xcf00000000ffff | ACCESS << 40, OTHER', '%define OTHER 0xcf92000000ffff'],
    ['a.asm', "include 'x.inc'\ngdt: dq 0, 0xcf00000000ffff or (ACCESS shl 40), OTHER", 'OTHER = 0xcf92000000ffff'],
    ['a.S', '#include "x.inc"\ngdt: .quad 0, 0xcf00000000ffff | ACCESS << 40, OTHER', '#define OTHER 0xcf92000000ffff'],
    [
      'a.c',
      '#include <x.inc>\nunsigned long long gdt[] = {0, 0xcf00000000ffff | ACCESS * 1ULL << 40, OTHER};',
      '#define OTHER 0xcf92000000ffff',
    ],
  ])('reach the tool (%#)', async (name, text, header) => {
    const [path, folder] = [file(name, text), join(scratch(), '-a "b" $c')];
    mkdirSync(folder);
    writeFileSync(join(folder, 'x.inc'), `${header}\n`);
    const { stdout } = await gdtlab(['explain', path, '-D', 'ACCESS=0x9a', `-I${folder}`, '--json']);
    expect(JSON.parse(stdout).entries.map(({ quad }) => BigInt(quad))).toEqual(FLAT);
  });

  test('a header that stands once in the repository is found', async () => {
    const root = scratch();
    for (const folder of ['.git', 'include/cpu', 'src']) mkdirSync(join(root, folder), { recursive: true });
    writeFileSync(join(root, 'include/cpu/seg.h'), GAS);
    writeFileSync(join(root, 'src/a.S'), '#include <cpu/seg.h>\ngdt: .quad 0\nSEG(10)\nSEG(2)');
    expect((await readTable(join(root, 'src/a.S'))).quads).toEqual(FLAT);
  });
});

test.each([
  ['a.asm', 'gdt: dq 0, 0xcf00000000ffff | ACCESS << 40\ndw 0', /does not define: ACCESS.*-D ACCESS=VALUE/],
  ['a.asm', 'format binary\ngdt: dq 0\nbogus here', /a.asm:3: FASM says: illegal instruction/],
  ['a.S', '.data\ngdt: .quad 0\n.bogus 1\n.word 1', /a.S:3: The assembler says: unknown pseudo-op/],
  ['a.S', `gdt: .quad ${QUADS}\n.word 0x67, tss, 0x8900, 0`, /linker has yet to fill in/],
  [
    'a.c',
    '#include "mmu.h"\nstruct seg gdt[] = { SEG(0) };',
    /a.c:1: gcc says: mmu.h: No such file[\s\S]*-I FOLDER.*gdtlab check/,
  ],
  [
    'a.c',
    `#ifdef __x86_64__\n#define C 0xaf9a000000ffff\n#else\n#define C 0xcf9a000000ffff\n#endif\nunsigned long long gdt[] = {0, C};`,
    /--mode/,
  ],
  ['a.c', '#include "/dev/zero"\nstruct a gdt[] = { A };', /within its limits|gcc says/],
  ['a.rs', 'use x86_64::Gdt;\nstatic GDT: Gdt = Gdt::new();', /a.rs:1: rustc says: .*x86_64[\s\S]*gdtlab run/],
])('a source that cannot serve says why (%#)', async (name, text, message) => {
  await expect(read(name, text)).rejects.toThrow(message);
});

test("a constructor in the user's file is never run", async () => {
  const mark = join(scratch(), 'ran');
  await read(
    'a.c',
    `unsigned long long gdt[] = {${QUADS}};\nint creat(const char *, int);\n__attribute__((constructor)) void f(void) { creat("${mark}", 0600); }`,
  );
  expect(existsSync(mark)).toBe(false);
});

describe('with no compiler', () => {
  test.each([
    ['a.c', 'int other;\nunsigned short gdt[] = {0, 0, 0, 0, 0xffff, 0, 0x9a00, 0xcf, 0xffff, 0, 0x9200, 0xcf};'],
    ['a.c', 'unsigned char gdt[24] = {[8] = 255, 255, 0, 0, 0, 0x9a, 0xcf, 0, 255, 255, 0, 0, 0, 0x92, 0xcf};'],
    ['a.rs', `static PRIMES: [u8; 3] = [2, 3, 5];\nstatic GDT: [u64; 3] = [${QUADS}];`],
    ['a.zig', `const std = @import("std");\nconst gdt = [_]u64{ ${QUADS} };`],
    ['a.zig', 'const gdt: [6]u32 = .{ 0, 0, 0xffff, 0xcf9a00, 0xffff, 0xcf9200 };'],
  ])('plain numbers are read at their declared width (%#)', async (name, text) => {
    only();
    expect(await read(name, text)).toEqual(FLAT);
  });

  test.each([
    ['a.c', 'unsigned long gdt[] = {0, 0, 0xffff, 0xcf9a00};', /gcc is not installed[\s\S]*install gcc/],
    ['a.c', `#if 0\nuint64_t gdt[] = {${QUADS}};\n#endif`, /gcc is not installed/],
    ['a.zig', 'const gdt = [_]u64{ 0, flat(0x9a) };', /zig is not installed[\s\S]*ziglang.org/],
    ['a.asm', 'format binary\ngdt: dq 0\ndw 1 shl 2', /fasm is not installed/],
  ])('anything else names the tool (%#)', async (name, text, message) => {
    only();
    const error = await read(name, text).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(EnvironmentError);
    expect(error.message).toMatch(message);
  });
});

describe('finding the table', () => {
  const two = `a: dq ${QUADS}\nb: dq 0, ${CODE64}\n`;

  test('the one that an operand names is taken, and the other is listed', async () => {
    const result = await judged('a.asm', `lgdt [r]\ngdt32: dq ${QUADS}\ngdt64: dq 0, ${CODE64}\nr: dw 15\ndd gdt64`);
    expect(result.capture.generated.table.quads).toEqual([0n, CODE64]);
    expect(result.unchecked.map(({ what }) => what)).toContain('gdt32');
  });

  test.each([
    ['a.asm', two.replace('a:', 'gdt32:').replace('b:', 'gdt64:')],
    [
      'a.asm',
      `gdt32: dq ${QUADS}\ndw 23\ndd gdt32\ngdt64: dq 0, ${CODE64}\nr: dw 15\ndq gdt64 + 0xffffffff80000000`.replace(
        'dw 23',
        'p: dw 23',
      ),
    ],
    ['a.c', `unsigned long long gdt32[] = {${QUADS}}, gdt64[] = {0, ${CODE64}};`],
  ])('two with like claims are both named (%#)', async (name, text) => {
    await expect(read(name, text)).rejects.toThrow(/several tables \((gdt32, gdt64|gdt64, gdt32)\)/);
    expect(await read(name, text, { symbol: 'gdt64' })).toEqual([0n, CODE64]);
  });

  test('an unrelated array is never taken', async () => {
    await expect(read('a.c', 'unsigned long long masks[] = {0, 1, 3, 7};\nvoid load(void) {}')).rejects.toThrow(
      'nothing in it looks like a table',
    );
  });

  test.each([
    ['a.asm', `lgdt [r]\ngdt: dq ${CODE32}, ${DATA}\nr: dw 23\ndd gdt - 8`],
    ['a.asm', `r: dw 23\ndd first - 8\nfirst: dq ${CODE32}, ${DATA}`],
    ['a.S', `lgdt r\n.data\ngdt: .quad ${CODE32}, ${DATA}\nr: .word 23\n.long gdt - 8`],
  ])('a base 8 bytes before the first descriptor is correct (%#)', async (name, text) => {
    const result = await judged(name, text);
    expect(serious(result)).toEqual([]);
    expect(result.capture.generated.table.quads.slice(1)).toEqual([CODE32, DATA]);
  });

  test('without that offset, the null descriptor is missing', async () => {
    expect(serious(await judged('a.asm', `lgdt [r]\ngdt: dq ${CODE32}, ${DATA}\nr: dw 15\ndd gdt`))).toEqual([
      'error null-entry',
    ]);
  });

  test('only data is right for unreal mode, and wrong before a far jump', async () => {
    const table = `gdt: dq 0, ${DATA}\nr: dw 15\ndd gdt`;
    expect(serious(await judged('a.asm', `lgdt [r]\njmp 0:next\nnext:\n${table}`))).toEqual([]);
    expect(serious(await judged('a.asm', `lgdt [r]\njmp 8:next\nnext:\n${table}`))).toEqual([
      'error wrong-descriptor-type',
    ]);
  });

  test('a padded operand in C is followed through its LGDT', async () => {
    const text = `unsigned long long gdt[] = {${QUADS}};\nstruct { short limit; void *base; } r = {23, gdt};\nvoid f(void) { asm("lgdt %0" :: "m"(r)); }`;
    expect(serious(await judged('a.c', text))).toEqual(['error lgdt-operand']);
  });
});

describe('a table that is built at run time', () => {
  const c = `unsigned long long gdt[] = {${QUADS}, 0};\n`;
  const asm = `\nret\ngdt: dq ${QUADS}\ntss: dq 0\nr: dw 31\ndd gdt\nTSS equ 0x18`;

  test.each([
    ['a.c', 'unsigned long long gdt[3] = {0};\nvoid set(int i, int a) { gdt[i] = a; }'],
    ['a.c', `${PACKED}entry gdt[5];\nvoid gdt_set_gate(int n) { gdt[n].limit = 1; }`],
    ['a.rs', 'static mut GDT: [u64; 3] = [0; 3];'],
    ['a.asm', 'mov dword [gdt + 8], 0xffff\nlgdt [r]\ngdt: times 3 dq 0\nr: dw 23\ndd gdt'],
  ])('is no error of the table, and gets the command (%#)', async (name, text) => {
    await expect(read(name, text)).rejects.toThrow(/built at run time.*`gdtlab check KERNEL`.*`gdtlab run --`/);
  });

  test.each([
    ['a.c', `${c}void f(void) { gdt[3] |= 1ULL << 47; }`],
    ['a.c', `${c}void set(void *);\nvoid f(void) { set(&gdt[3]); }`],
    ['a.c', `${c}void f(int cpu) { gdt[3 + (cpu & 0)] = cpu; }`, { mode: 'long' }],
    ['a.rs', `static mut GDT: [u64; 4] = [${QUADS}, 0];\nconst TSS: usize = 3;\nunsafe fn f() { GDT[TSS] = 1; }`],
    ['a.asm', `mov [tss + 2], ax${asm}`],
    ['a.asm', `mov edi, gdt + TSS\nmov [edi + 4], al${asm}`],
    ['a.S', `movw %ax, gdt + 26\n.data\ngdt: .quad ${QUADS}, 0`],
  ])('names the entry that code changes (%#)', async (name, text, options = {}) => {
    const { findings } = await judged(name, text, options);
    expect(findings.find(({ rule }) => rule === 'changed-at-run-time')).toMatchObject({
      severity: 'warning',
      message: expect.stringContaining('So 0x18 may differ'),
      fix: expect.stringContaining('gdtlab check'),
    });
  });

  test.each([
    [
      'a.c',
      `${c}struct __attribute__((packed)) { short limit; void *base; } r;\nunsigned long long f(void) { r.limit = 31; r.base = gdt; asm("lgdt %0" :: "m"(r)); return gdt[1]; }`,
    ],
    ['a.asm', `mov eax, gdt\nmov [r + 2], eax\nmov ebx, [tss]\nlgdt [r]${asm}`],
  ])('reading it or loading it is no change (%#)', async (name, text) => {
    expect(serious(await judged(name, text))).toEqual([]);
  });

  test('an entry that is not changed is still judged, and an object file is followed too', async () => {
    const path = file('a.c', `${c.replace('cf9a', 'cf1a')}void f(void) { gdt[3] = 1; }`);
    execaSync('gcc', ['-c', path, '-o', join(dirname(path), 'a.o')]);
    for (const input of [path, join(dirname(path), 'a.o')])
      expect(serious(await explain(input))).toEqual(['error not-present', 'warning changed-at-run-time']);
    expect(readFileSync(path, 'utf8')).toContain('cf1a');
  });
});
