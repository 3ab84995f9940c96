import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { ROOT } from '../support.ts';

test('clang finds nothing to warn of either', async () => {
  const sources = readdirSync(join(ROOT, 'plugin')).filter((name) => name.endsWith('.c'));
  const { exitCode, stderr } = await execa('clang', ['-fsyntax-only', '-Wall', '-Wextra', '-Werror', ...sources], {
    cwd: join(ROOT, 'plugin'),
    reject: false,
  });
  expect([exitCode, stderr]).toEqual([0, '']);
});
