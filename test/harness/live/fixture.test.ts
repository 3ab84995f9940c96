import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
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
