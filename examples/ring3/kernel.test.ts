// Build the kernel first, with `make`.

import { fileURLToPath } from 'node:url';
import { check } from 'gdtlab';
import 'gdtlab/vitest';
import { expect, test } from 'vitest';
import gdt from './gdt.js';

test('a program runs in ring 3 on the table, and its system call is served', { timeout: 60_000 }, async () => {
  const result = await check(fileURLToPath(new URL('kernel.elf', import.meta.url)));
  expect(result).toPassAudit({ strict: true });
  expect(result).toMatchTable(gdt);
  expect(result.serial).toBe('hello from ring 3\nthe kernel served call 42\n');
});
