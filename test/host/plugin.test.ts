// The plugin, compiled with every warning as an error.

import { join } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { SharedState } from '../../harness/engines/qemu/plugin/shared-state.ts';
import { compilePlugin } from '../../host/plugin.ts';
import { file, scratch } from '../support.ts';

const library = await compilePlugin(join(scratch(), 'plugin.so'), ['-Wall', '-Wextra', '-Werror']);

const load = (options) =>
  execa(
    'qemu-system-x86_64',
    ['-nodefaults', '-display', 'none', '-machine', 'none', '-plugin', `file=${library},${options}`],
    {
      reject: false,
      timeout: 30_000,
    },
  );

test.for([
  ['an unknown argument', () => 'colour=on', /colour=on: there is no such argument/],
  ['a shared file of another size', () => `socket=none,shared=${file('state', 'short')}`, /its size is not that of/],
  [
    'a shared file of another version',
    () => {
      const state = new SharedState(join(scratch(), 'state'));
      state.write('gdtlabVersion', [1n]);
      state.close();
      return `socket=none,shared=${state.path}`;
    },
    /its layout is not that of/,
  ],
])('the plugin refuses %s', async ([, options, message]) => {
  expect(await load(options())).toMatchObject({ exitCode: 1, stderr: expect.stringMatching(message) });
});

test('gdtlab refuses a plugin of another layout', () => {
  const state = new SharedState(join(scratch(), 'state'));
  state.write('pluginVersion', [1n, 4096n]);
  expect(() => state.checkLayout()).toThrow(/has layout 1 of 4096 bytes/);
  state.close();
});
