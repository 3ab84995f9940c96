// A host that holds gdtlab up must not change the verdict.

import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { asmKernel } from '../../kernels/cases.ts';
import { BIN } from '../../support.ts';
import { QEMU, say } from '../run/project.ts';

test('a crash is found although gdtlab stood still while the plugin waited for it', async () => {
  // The plugin holds the CPU at each new LGDT, and reminds gdtlab of that four times a second.
  const loads = 'lgdt [gdtr]\n'.repeat(1000);
  const kernel = asmKernel(`PROTECTED_MODE\n${say('.')}\n${loads}mov ax, 0x78\nmov ds, ax\nDONE`);
  const command = [...QEMU.split(' '), '-display', 'none', '-serial', 'stdio', '-kernel', kernel];
  const child = execa(process.execPath, [BIN, 'run', '--no-origin', '--', ...command], {
    reject: false,
    stdin: 'ignore',
  });
  await once(child.stdout, 'data');
  process.kill(child.pid, 'SIGSTOP');
  await setTimeout(1500);
  process.kill(child.pid, 'SIGCONT');
  const { stdout, exitCode } = await child;
  expect([exitCode, stdout]).toEqual([1, expect.stringMatching(/triple fault.*selector-beyond-limit/s)]);
});
