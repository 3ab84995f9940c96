// C and C++.

import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { CompileFolder, Complaint, Product } from './compile-folder.ts';
import { type Compiler, cCompiler, forBothWidths, objectOf, preprocessorFlags } from './objects.ts';
import { compilePruned } from './pruning.ts';
import { withStatements } from './statements.ts';

const COMMON = '-c -w -ffreestanding -fno-pic -fno-common -fno-stack-protector -fno-asynchronous-unwind-tables'.split(
  ' ',
);
/** Each keeps a static variable that nothing uses. */
const KEEPING = { gcc: ['-O1', '-fno-toplevel-reorder', '-fmax-errors=100'], clang: ['-O0', '-femit-all-decls'] };
const LENIENT = ['implicit-function-declaration', 'int-conversion', 'incompatible-pointer-types'].map(
  (name) => `-Wno-${name}`,
);
/** The host's C library may lack its 32-bit half, which declares nothing that a table needs. */
const HOST_HEADERS = ['-idirafter', '/usr/include/x86_64-linux-gnu', '-idirafter', 'stubs'];
const STANDARD = ['stdint', 'stddef', 'stdbool'].map((name) => `#include <${name}.h>\n`).join('');

export const readC = (compileFolder: CompileFolder): Promise<Product> => compile(compileFolder, 'c');
export const readCpp = (compileFolder: CompileFolder): Promise<Product> => compile(compileFolder, 'c++');

function compile(compileFolder: CompileFolder, language: 'c' | 'c++'): Promise<Product> {
  const compiler = cCompiler();
  const { text } = compileFolder.source;
  mkdirSync(join(compileFolder.cwd, 'stubs/gnu'), { recursive: true });
  compileFolder.write('stubs/gnu/stubs-32.h', '');
  return forBothWidths(compileFolder, async (bits) => {
    const args = [
      ...flagsOf(compiler, language, bits),
      ...preprocessorFlags(compileFolder),
      `${bits}.c`,
      '-o',
      `${bits}.o`,
    ];
    let prelude = '';
    const attempt = async (part: string): Promise<Complaint[]> => {
      compileFolder.write(`${bits}.c`, `${prelude}#line 1 "source.c"\n${part}`);
      const complaints = await compileFolder.run(compiler, args);
      const wanted = complaints.some(({ message }) =>
        /unknown type|not name a type|undeclared|not (been )?declared|not constant/.test(message),
      );
      if (!wanted || prelude) return complaints;
      prelude = preludeFor(text, complaints);
      return attempt(part);
    };
    const omission = await compilePruned(compileFolder, compiler, text, attempt);
    const { binary } = objectOf(compileFolder, `${bits}.o`);
    return { readings: [omission ? withStatements(binary, text) : binary], omission };
  });
}

function flagsOf(compiler: Compiler, language: string, bits: 32 | 64): string[] {
  const dialect = language === 'c' ? ['-std=gnu17', ...LENIENT] : ['-std=gnu++20', '-fno-exceptions', '-fpermissive'];
  return [
    '-x',
    language,
    ...compiler.target(bits),
    ...COMMON,
    ...KEEPING[compiler.name as keyof typeof KEEPING],
    ...dialect,
    ...HOST_HEADERS,
  ];
}

/** What a fragment takes for granted: the standard headers, and types whose names state their width. */
function preludeFor(text: string, complaints: readonly Complaint[]): string {
  const names = new Set(complaints.flatMap(({ message }) => /'(\w+)'/.exec(message)?.[1] ?? []));
  const types = [...names].flatMap((name) => {
    const bits = /^_*u_?(?:int)?_?(8|16|32|64)(?:int|_t)?$/i.exec(name)?.[1];
    return bits && !/^uint\d+_t$/.test(name) ? `typedef __UINT${bits}_TYPE__ ${name};\n` : [];
  });
  const hasOwn = /typedef[^;]{1,80}\b(u?int\d+_t|size_t|bool);/.test(text);
  return `${hasOwn ? '\n' : STANDARD}${types.join('')}`;
}
