import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { build, code, fromQuads, presets, readTable, table } from '../../../harness/index.ts';
import { LINUX, RUSTC, realTables, scratch } from '../../support.ts';

const XV6 = realTables.find(({ name }) => name === 'xv6').quads;

const compilers = {
  nasm: (bits) => ['gdt.asm', 'nasm', '-f', `elf${bits}`, '-Werror'],
  gas: (bits) => ['gdt.s', 'as', `--${bits}`, '--fatal-warnings'],
  c: (bits) => ['gdt.c', 'gcc', `-m${bits}`, '-ffreestanding', '-fno-pie', '-Wall', '-Werror', '-c'],
  rust: () => ['gdt.rs', RUSTC, '--edition=2024', '--crate-type=lib', '--emit=obj', '-Dwarnings'],
};
const languages = Object.keys(compilers);

async function compiled(gdt, format, bits, more = '') {
  const cwd = scratch();
  const [name, tool, ...args] = compilers[format](bits);
  writeFileSync(join(cwd, name), Buffer.from(await build(gdt, { format })) + more);
  execaSync(tool, [...args, '-o', 'gdt.o', name], { cwd });
  return join(cwd, 'gdt.o');
}

test.each(
  languages.flatMap((format) => [
    [format, 64, LINUX],
    [format, 32, XV6],
  ]),
)('%s source for %i bits compiles to the same bytes and limit', async (format, bits, quads) => {
  const object = await compiled(fromQuads(quads), format, bits);
  expect(await readTable(object, { symbol: 'gdt' })).toMatchObject({ quads, limit: quads.length * 8 - 1 });
  expect((await readTable(object, { symbol: 'gdtr' })).quads).toEqual(quads);
});

const setters = {
  nasm: '\nglobal gdt, set\nsection .text\nset: mov rax, rdi\ngdt_set_base GDT_tss\nret\n',
  gas: '\n.globl set\n.text\nset: mov %rdi, %rax\ngdt_set_base GDT_tss\nret\n',
  c: '\nvoid set(uint64_t base) { gdt_set_base(GDT_tss, base); }\n',
  rust: '\n#[unsafe(no_mangle)]\npub unsafe extern "C" fn set(base: u64) { unsafe { gdt_set_base(GDT_tss, base) } }\n',
};

test.each(languages)('%s source fills in a TSS base at run time', async (format) => {
  const object = await compiled(presets.long(), format, 64, setters[format]);
  const cwd = scratch();
  writeFileSync(
    join(cwd, 'main.c'),
    'extern unsigned long gdt[]; void set(unsigned long);\nvoid _start(void) { set(0xfffff80187a76000); __asm__("syscall" : : "a"(60), "D"(gdt[6] == 0x870089a760000067 && gdt[7] == 0xfffff801 ? 42 : 1)); }',
  );
  // -N makes the text writable, where NASM source with no section of its own has put the table.
  execaSync(
    'gcc',
    [
      '-static',
      '-nostdlib',
      '-fno-stack-protector',
      '-Wl,-N,--unresolved-symbols=ignore-all',
      'main.c',
      object,
      '-o',
      'run',
    ],
    { cwd },
  );
  expect(execaSync(join(cwd, 'run'), { reject: false }).exitCode).toBe(42);
});

test.each([
  ['nasm', 'a b'],
  ['gas', 'x\n.byte 1'],
  ['c', '*/ evil'],
  ['c', 'int'],
  ['rust', 'fn'],
])('%s refuses the name %j', async (format, name) => {
  await expect(build(table('long', { [name]: code() }), { format })).rejects.toThrow('is not an identifier');
});
