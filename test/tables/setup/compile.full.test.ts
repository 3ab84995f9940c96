// The generated set-up under the compilers and flags that kernels use.

import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { code, data, ldt, presets, table, tss } from '../../../harness/index.ts';
import { bitsOf, compiled } from './kernel.ts';

const rich = (mode) =>
  table(mode, {
    kernelCode: code(),
    kernelData: data(),
    ...(mode === 'long'
      ? { userData: data({ dpl: 3 }), userCode: code({ dpl: 3 }) }
      : { userCode: code({ dpl: 3 }), userData: data({ dpl: 3 }) }),
    tss: tss({ ioPorts: [0x60, 0x3f8, 0x3f9] }),
    ldt: ldt({ entries: [data()] }),
  });

describe.each([
  ['a rich long-mode table', rich('long')],
  ['a rich protected-mode table', rich('protected')],
  ['the long preset', presets.long()],
  ['a table with no ring 3', table('protected', { text: code(), stack: data() })],
])('%s', (_, gdt) => {
  const models = [['-fno-pie', ...(bitsOf(gdt) === 64 ? ['-mcmodel=kernel'] : [])], ['-fPIE']];
  const ways = ['gcc', 'clang'].flatMap((tool) => [
    ...['-O0', '-O2'].flatMap((level) =>
      models.map((model) => ['c', tool, [level, '-Wpedantic', '-Wmissing-prototypes', ...model]]),
    ),
    ['c', tool, ['-O2', '-xc++', '-std=c++20']],
    ['gas', tool, []],
  ]);

  test.concurrent.for([...ways, ['nasm', 'nasm', []]])(
    '%s builds with %s %j, and needs no library and no SSE',
    async ([format, tool, flags]) => {
      const cwd = await compiled(gdt, format, { tool, flags, cpus: 2 });
      const { stdout: symbols } = await execa('nm', ['-g', 'gdt.o'], { cwd });
      expect(symbols).toMatch(/ T gdt_load$/m);
      expect(symbols.split('\n').filter((line) => !/ T (gdt_|__x86\.get_pc)|_GLOBAL_OFFSET_TABLE_/.test(line))).toEqual(
        [],
      );
      const { stdout: listing } = await execa('objdump', ['-dr', 'gdt.o'], { cwd });
      expect(listing).not.toMatch(flags.includes('-fno-pie') ? /xmm/ : /xmm|R_386_32|R_X86_64_(32|64)/);
    },
  );

  test.concurrent.for(['2021', '2024'])('Rust builds in edition %s', async (edition) => {
    const cwd = await compiled(gdt, 'rust', { flags: [`--edition=${edition}`] });
    expect((await execa('nm', ['-g', 'gdt.o'], { cwd })).stdout).toMatch(/ T gdt_load$/m);
  });
});
