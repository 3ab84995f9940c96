import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { built, originKernel } from '../../kernels/cases.ts';
import { file, gdtlab } from '../../support.ts';

describe.concurrent.for(['-gdwarf-4', '-gdwarf-5'])('with -gsplit-dwarf and %s', (version) => {
  const flags = [version, '-gsplit-dwarf'];

  test('the line of a call that was inlined is found', async () => {
    const { findings } = await check(originKernel('inlined-helper.c', '-O2', ...flags), { engine: 'qemu' });
    expect(findings[0].at.source).toContain('MISTAKE');
  });

  test('a structure is read', async () => {
    const other = file('other.c', 'struct first { int count; char *name; } first = {1};');
    const source = file(
      'case.c',
      `#include "start.h"
u64 gdt[3] = {0, 0x00cf9a000000ffff, 0x00cf92000000ffff};
struct unpacked { u16 limit; void *base; } gdtr = {sizeof gdt - 1, gdt};
void kmain(void) { __asm__ volatile("lgdt gdtr"); reload_segments(); done(); }`,
    );
    const { stdout } = await gdtlab(['check', built(source, [], [...flags, other]), '--engine', 'qemu']);
    expect(stdout).toMatch(/The structure unpacked.*its member base.*→ declared .*case\.c:3/s);
  });
});
