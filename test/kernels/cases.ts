// Builds the kernels in cases/, and others that a test writes with the same macros. Each has one mistake, and a
// corrected twin under -DFIXED.

import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execaSync } from 'execa';
import { scratch } from '../support.ts';

const CASES = join(import.meta.dirname, 'cases');
const C_FLAGS = '-m32 -O0 -g -ffreestanding -fno-pie -no-pie -fno-toplevel-reorder -nostdlib -static -w'.split(' ');

export const caseNames = readdirSync(CASES).filter((name) => /\.(asm|c)$/.test(name));

/** One of those in cases/working/, which gdtlab must leave alone. */
export const workingKernel = (name, ...defines) => built(join(CASES, 'working', name), defines);

/** One of those in cases/origins/, whose mistake is marked. Each flag is one for the compiler. */
export const originKernel = (name, ...flags) => built(join(CASES, 'origins', name), [], flags);

/** One of those in cases/hardware/, which QEMU treats otherwise than a real CPU. */
export const hardwareKernel = (name, ...defines) => built(join(CASES, 'hardware', name), defines);

export const caseKernel = (name, ...defines) => built(join(CASES, name), defines);

/** A boot sector if it has SECTOR_START, a higher-half kernel if it has HIGH_ENTRY, or else a Multiboot kernel. */
export function asmKernel(text, ...defines) {
  const head = text.includes('SECTOR_START') ? '%include "sector.inc"' : '%include "kernel.inc"\nENTRY';
  if (text.includes('HIGH_ENTRY')) return fromText('high.asm', `%include "high.inc"\n${text}\n`, defines);
  return fromText('case.asm', `${head}\n${text}\n`, defines);
}

export const cKernel = (text, ...defines) => fromText('case.c', `#include "start.h"\n${text}\n`, defines);

function fromText(name, text, defines) {
  const path = join(scratch(), name);
  writeFileSync(path, text);
  return built(path, defines);
}

export function built(source, defines, more = []) {
  const output = join(scratch(), 'kernel');
  const flags = [`-I${CASES}/`, ...defines.map((define) => `-D${define}`), ...more];
  if (source.endsWith('.c'))
    execaSync('gcc', [...C_FLAGS, ...flags, '-Wl,-N,-Ttext=0x100000,--build-id=none', source, '-o', output]);
  else if (readFileSync(source, 'utf8').includes('sector.inc')) execaSync('nasm', [...flags, source, '-o', output]);
  else {
    execaSync('nasm', ['-f', 'elf32', '-g', '-F', 'dwarf', ...flags, source, '-o', `${output}.o`]);
    const place = source.endsWith('high.asm') ? ['-T', join(CASES, 'high.ld')] : ['-Ttext=0x100000'];
    execaSync('ld', ['-m', 'elf_i386', '-N', ...place, `${output}.o`, '-o', output]);
  }
  return output;
}

/** The options of a case whose fix is a change of data, so that it must have a patch, and that must be proved. */
export const PROVE = { prove: true };

/** The mistake, and what stands in its place under -DFIXED. */
export const either = (wrong, right = '') => `\n%ifdef FIXED\n${right}\n%else\n${wrong}\n%endif\n`;
export const eitherC = (wrong, right = '') => `\n#ifdef FIXED\n${right}\n#else\n${wrong}\n#endif\n`;

export const anyKernel = (text, ...defines) => (text.includes('void kmain') ? cKernel : asmKernel)(text, ...defines);

/** One of those in another folder of cases/. */
export const kernelIn = (folder, name, ...defines) => built(join(CASES, folder, name), defines);
