import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { cKernel } from '../../kernels/cases.ts';
import { ROOT, scratch } from '../../support.ts';

test("the example kernel's tests pass, and a failed test gets the report", async () => {
  const cwd = scratch();
  cpSync(join(ROOT, 'examples'), cwd, { recursive: true });
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/gdtlab'));
  symlinkSync(join(ROOT, 'node_modules/vitest'), join(cwd, 'node_modules/vitest'));
  await execa('make', ['-B', '-C', 'kernel', 'tasks.elf'], { cwd });
  writeFileSync(
    join(cwd, 'kernel-fails.test.ts'),
    `import { test } from 'gdtlab/vitest';
    import { expect } from 'vitest';
    test('wrong', { timeout: 60_000 }, async ({ launch }) => {
      const vm = await launch('kernel/tasks.elf');
      await vm.waitFor('called');
      expect(1).toBe(2);
    });
    test('slow', { timeout: 5000 }, async ({ launch }) => { await (await launch('kernel/tasks.elf')).waitFor('never'); });`,
  );
  const vitest = join(ROOT, 'node_modules/vitest/vitest.mjs');
  const { all } = await execa(process.execPath, [vitest, 'run', 'kernel', '--exclude', 'ring3/**'], {
    cwd,
    reject: false,
    all: true,
    env: { NO_COLOR: '1', GITHUB_ACTIONS: '' },
  });
  expect(all).toMatch(/2 failed \| 3 passed/);
  expect(all).toMatch(/expected 1 to be 2.*\n\n✓ kernel.tasks.elf: no fault found[\s\S]*│ task 0 called/);
  expect(all).toMatch(/timed out[\s\S]*kernel.tasks.elf/);
  expect(all).not.toMatch(/Unhandled/);
});

test('a late crash fails its test, and each attempt that times out tells what it awaited', async () => {
  const cwd = scratch();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/gdtlab'));
  symlinkSync(join(ROOT, 'node_modules/vitest'), join(cwd, 'node_modules/vitest'));
  const printing = (rest) => cKernel(`#include "irq.h"\nvoid kmain(void) { set_up(); outb(0x3f8, '>'); ${rest} }`);
  writeFileSync(
    join(cwd, 'late.test.ts'),
    `import { test } from 'gdtlab/vitest';
    test('late', { timeout: 60_000 }, async ({ launch }) => { await (await launch('${printing('__asm__("ud2");')}')).waitFor('>'); });
    let attempt = 0;
    test('slow', { timeout: 4000, retry: 1 }, async ({ launch }) => {
      await (await launch('${printing('while (!(inb(0x3fd) & 1)) {}')}')).waitFor('never ' + ++attempt);
    });`,
  );
  const vitest = join(ROOT, 'node_modules/vitest/vitest.mjs');
  const { stdout } = await execa(process.execPath, [vitest, 'run', '--reporter=json'], { cwd, reject: false });
  const [late, slow] = JSON.parse(stdout).testResults[0].assertionResults.map(({ failureMessages }) => failureMessages);
  expect(late).toEqual([expect.stringMatching(/crashed after the test's last wait.*ud2/s)]);
  expect(slow).toEqual([1, 2].map((attempt) => expect.stringMatching(`✗ [^]*never reached "never ${attempt}"`)));
});
