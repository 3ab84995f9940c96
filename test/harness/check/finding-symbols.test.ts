// Symbols that nobody has named: on the CD, in the project's folder, or behind .gnu_debuglink.

import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execaSync } from 'execa';
import { describe, expect, test } from 'vitest';
import { image } from '../../../harness/index.ts';
import { caseKernel, cKernel } from '../../kernels/cases.ts';
import { gdtlab, scratch } from '../../support.ts';

const LINE = /→ used .*lgdt-pointer-to-pointer\.c:11/;

function project() {
  const cwd = scratch();
  copyFileSync(caseKernel('lgdt-pointer-to-pointer.c'), join(cwd, 'kernel.elf'));
  execaSync('strip', ['-o', 'stripped', 'kernel.elf'], { cwd });
  return cwd;
}
const report = async (name, cwd, env) => (await gdtlab(['check', name, '--engine', 'qemu'], { cwd, env })).stdout;

describe.concurrent('with no --symbols', () => {
  test('the ELF file on a CD is used', async () => {
    const cwd = scratch();
    writeFileSync(join(cwd, 'os.iso'), await image(caseKernel('lgdt-pointer-to-pointer.c')));
    const text = await report('os.iso', cwd);
    expect(text).toMatch(LINE);
    expect(text).toMatch(/The symbols are from the ELF file at byte 0x\w+ of os\.iso/);
  });

  test("a stripped kernel gets the file in the project's folder", async () => {
    const text = await report('stripped', project());
    expect(text).toMatch(LINE);
    expect(text).toContain('The symbols are from kernel.elf');
  });

  test('a file with other code is not used, and the report says what would help', async () => {
    const cwd = project();
    copyFileSync(
      cKernel('void kmain(void) { reload_segments(); reload_segments(); reload_segments(); done(); }'),
      join(cwd, 'kernel.elf'),
    );
    const text = await report('stripped', cwd);
    expect([text.includes('kmain'), text.includes('--symbols')]).toEqual([false, true]);
  });

  test('.gnu_debuglink is followed, in any locale', async () => {
    const cwd = project();
    execaSync('objcopy', ['--only-keep-debug', 'kernel.elf', 'kernel.debug'], { cwd });
    execaSync('objcopy', ['--strip-all', '--add-gnu-debuglink=kernel.debug', 'kernel.elf'], { cwd });
    expect(await report('kernel.elf', cwd, { LANGUAGE: 'fr', LC_ALL: 'C.UTF-8' })).toMatch(LINE);
  });
});
