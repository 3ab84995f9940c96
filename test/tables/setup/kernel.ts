// Builds test/kernels/setup/kernel.c with the generated set-up of a table, in one of the languages.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { build } from '../../../harness/index.ts';
import { ROOT, RUSTC, scratch } from '../../support.ts';

export const FREESTANDING = ['-ffreestanding', '-fno-stack-protector', '-fcf-protection=none'];
export const RUST_TARGETS = { 32: 'i686-linux-android', 64: 'x86_64-unknown-linux-gnu' };
export const bitsOf = ({ mode }) => (mode === 'long' ? 64 : 32);

/** Gives each function of the module its name in C. */
function rustCrate(module) {
  const wrappers = [...module.matchAll(/^pub unsafe fn (\w+)\((.*?)\)( -> !)? \{$/gm)].map(
    ([, name, parameters, never = '']) => {
      const names = [...parameters.matchAll(/(\w+):/g)].map(([, each]) => `${each} as _`);
      const declared = parameters.replace(/(cpu|number): usize/g, '$1: u32');
      return `#[unsafe(no_mangle)] unsafe extern "C" fn gdt_${name}(${declared})${never} { unsafe { gdt::${name}(${names}) } }`;
    },
  );
  return `#![no_std]\nmod gdt;\n#[panic_handler] fn stop(_: &core::panic::PanicInfo) -> ! { loop {} }\n${wrappers.join('\n')}\n`;
}

/** Leaves gdt.h and gdt.o in a new folder. `tool` and `flags` take the place of the usual compiler's. */
export async function compiled(table, format, { cpus, tool, flags = [] } = {}) {
  const [cwd, bits] = [scratch(), bitsOf(table)];
  const name = { c: 'gdt.c', nasm: 'gdt.asm', gas: 'gdt.S', rust: 'gdt.rs' }[format];
  const source = Buffer.from(await build(table, { setup: true, format, cpus })).toString();
  writeFileSync(join(cwd, name), source);
  writeFileSync(join(cwd, 'gdt.h'), await build(table, { setup: true, format: 'h', cpus }));
  if (format === 'rust') writeFileSync(join(cwd, 'lib.rs'), rustCrate(source));
  const c = ['gcc', `-m${bits}`, ...FREESTANDING, '-Wall', '-Wextra', '-Werror', ...flags, '-c', name];
  const rust = [
    RUSTC,
    '--crate-type=staticlib',
    `--target=${RUST_TARGETS[bits]}`,
    '-Dwarnings',
    '-O',
    '-Clto',
    '-Cpanic=abort',
  ];
  const [usual, ...args] = {
    c,
    gas: c,
    nasm: ['nasm', '-f', `elf${bits}`, '-Werror', name],
    rust: [...rust, ...(flags.length > 0 ? flags : ['--edition=2021']), 'lib.rs'],
  }[format];
  await execa(tool ?? usual, [...args, '-o', 'gdt.o'], { cwd });
  return cwd;
}

export async function setupKernel(table, format, defines, options) {
  const cwd = await compiled(table, format, options);
  const flags = [
    `-m${bitsOf(table)}`,
    '-O1',
    '-g',
    ...FREESTANDING,
    '-fno-pie',
    '-mgeneral-regs-only',
    '-mno-red-zone',
    '-I.',
  ];
  const link = ['-nostdlib', '-static', '-no-pie', '-Wl,-N,-Ttext=0x100000,--build-id=none,--gc-sections'];
  const source = join(ROOT, 'test/kernels/setup/kernel.c');
  await execa('gcc', [...flags, ...defines.map((each) => `-D${each}`), ...link, source, 'gdt.o', '-o', 'kernel'], {
    cwd,
  });
  return join(cwd, 'kernel');
}
