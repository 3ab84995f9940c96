// `build --setup` at the command line, its bad input, tables in TypeScript, and the example.

import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { build, check, code, data, presets, readTable, table, tss } from '../../../harness/index.ts';
import { BIN, file, gdtlab, ROOT, scratch } from '../../support.ts';
import { setupKernel } from './kernel.ts';

const KERNEL = { kernelCode: code(), kernelData: data() };
const withPorts = (ioPorts, fields) =>
  table('protected', {
    ...KERNEL,
    userCode: code({ dpl: 3 }),
    userData: data({ dpl: 3 }),
    tss: tss({ ioPorts, fields }),
  });

describe.concurrent('bad input', () => {
  test.for([
    [table('long', { kernelCode: code({ present: false }), kernelData: data() }), /error in "kernelCode"/],
    [table('long', { kernelCode: code() }), /no kernel data/],
    [
      table('protected', { kernelCode: code({ base: 0x1000 }), kernelData: data() }),
      /"kernelCode" has the base 0x1000/,
    ],
    [table('long', { ...KERNEL, '*/ int x; /*': data() }), /cannot become a constant/],
    [table('long', { ...KERNEL, kernel_code: code() }), /GDT_KERNEL_CODE, which is taken/],
  ])('%# is refused by its entry', async ([gdt, message]) => {
    await expect(build(gdt, { setup: true })).rejects.toThrow(message);
  });

  test.for([
    [['--preset', 'long', '--format', 'h'], /--setup/],
    [['--preset', 'long', '--setup', '--format', 'rom'], /--setup is for the formats/],
    [['--preset', 'long', '--format', 'c', '--cpus', '2'], /--cpus is for --setup/],
    [['--preset', 'long', 'gdt.txt'], /not both/],
    [[], /--preset long/],
  ])('build %j is refused', async ([args, message]) => {
    expect(await gdtlab(['build', ...args])).toMatchObject({ exitCode: 2, stderr: expect.stringMatching(message) });
  });
});

test('a function that the table cannot support is left out, with the reason', async () => {
  const gdt = table('long', { ...KERNEL, userCode: code({ dpl: 3 }), userData: data({ dpl: 3 }), tss: tss() });
  const text = Buffer.from(await build(gdt, { setup: true, format: 'h' })).toString();
  expect(text).not.toContain('gdt_enable_syscall(');
  expect(text).toMatch(/gdt_enable_syscall is left out: .*SYSRET/s);
});

test.concurrent.for(['boot', 'explain'])('%s takes a preset', async (command) => {
  expect((await gdtlab([command, '--preset', 'long'])).stdout).toMatch(/^✓ preset long/);
});

test.concurrent('without --setup, standard error tells of what is left out', async () => {
  const { stdout, stderr } = await gdtlab(['build', join(ROOT, 'examples/long-mode.yaml'), '--format', 'c']);
  expect([stdout.includes('gdt_load'), stderr]).toEqual([false, expect.stringMatching(/TSS's fields.*--setup/)]);
});

test.concurrent("--expect compares the TSS's ports and given fields, and names a bit", async () => {
  const kernel = await setupKernel(withPorts([0x3f8, 0x1234], { esp1: 0x1000 }), 'c', ['CLOSED=0x1235']);
  const other = withPorts([0x1234], { esp1: 0x2000 });
  const expected = { ...other, quads: other.quads.with(3, other.quads[3] | (1n << 42n)) };
  const { findings } = await check(kernel, {
    table: presets.flat32(),
    engine: 'qemu',
    expect: expected,
    origin: false,
  });
  expect(findings[0].message.split('\n  ').slice(1)).toEqual([
    '0x18 conforming bit: expected 1, found 0',
    '0x28 TSS esp1: expected 0x2000, found 0x1000',
    '0x28 TSS open ports: expected 0x1234, found 0x3f8,0x1234',
  ]);
});

describe.concurrent('a module', () => {
  test.for([
    [
      'gdt.ts',
      "import { presets, type Table } from 'gdtlab';\nconst gdt: Table = presets.long();\nexport default gdt;",
    ],
    ['gdt.mjs', "import { presets } from 'gdtlab';\nexport default presets.long();"],
    ['gdt.cjs', "module.exports = require('gdtlab').presets.long();"],
  ])('%s gives its table, in a folder with no packages', async ([name, text]) => {
    const { stdout, stderr } = await gdtlab(['explain', file(name, text), '--json']);
    expect(
      JSON.parse(stdout).entries?.map((entry) => entry.name),
      stderr,
    ).toContain('userCode32');
  });

  test.for([
    ['export default 5;', /default export is not a table/],
    ["throw new Error('no luck');\nexport default 5;", /running it failed: no luck/],
    ['export default (;', /running it failed/],
  ])('%j is refused', async ([text, message]) => {
    await expect(readTable(file('gdt.ts', text))).rejects.toThrow(message);
  });
});

test.concurrent('the example passes check --strict --expect, and its own test', async () => {
  const root = scratch();
  cpSync(join(ROOT, 'examples'), root, { recursive: true });
  mkdirSync(join(root, 'node_modules'));
  symlinkSync(ROOT, join(root, 'node_modules/gdtlab'));
  symlinkSync(join(ROOT, 'node_modules/vitest'), join(root, 'node_modules/vitest'));
  const cwd = join(root, 'ring3');
  await execa('make', ['-B', `GDTLAB=node ${BIN}`], { cwd });
  expect((await gdtlab(['check', 'kernel.elf', '--strict', '--expect', 'gdt.ts'], { cwd })).stdout).toMatch(/^✓/);
  const { stdout } = await execa('node', [join(ROOT, 'node_modules/vitest/vitest.mjs'), 'run', '--reporter=json'], {
    cwd,
  });
  expect(JSON.parse(stdout)).toMatchObject({ numPassedTests: 1, numFailedTests: 0 });
});
