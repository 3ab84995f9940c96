// Kernels that can never go on, those that only look so, and where a report says that they stand.

import { describe, expect, test } from 'vitest';
import { check } from '../../../harness/index.ts';
import { cKernel, kernelIn } from '../../kernels/cases.ts';
import { gdtlab, serious } from '../../support.ts';

const withIrqs = (text) => cKernel(`#include "irq.h"\n${text}`);

describe.concurrent('a kernel that can never go on', () => {
  test.for([
    ['spins-with-interrupts-off.c', 'stuck', /`ticks`/, ['sleep_ticks', 'kmain'], 12],
    ['new-task-with-interrupts-off.c', 'stuck', /`ready`/, ['consumer'], 11],
    ['second-pic-never-acknowledged.c', 'interrupt-not-acknowledged', /^IRQ 8 .* second PIC/, ['kmain'], 31],
  ])('%s fails, and its twin passes', async ([name, rule, message, calls, line]) => {
    const { stdout, exitCode } = await gdtlab(['check', kernelIn('hangs', name), '--json']);
    const { findings, stop } = JSON.parse(stdout);
    expect([exitCode, findings[0].rule, stop.at.line]).toEqual([1, rule, line]);
    expect(findings[0].message).toMatch(message);
    expect(stop.backtrace.slice(0, calls.length).map(({ symbol }) => symbol.split('+')[0])).toEqual(calls);
    expect(serious(await check(kernelIn('hangs', name, 'FIXED'), { strict: true }))).toEqual([]);
  });

  test('a lock that is taken twice is found through its calls', async () => {
    const lock =
      'int held; int swap(int *p) { return __sync_lock_test_and_set(p, 1); } void lock(void) { while (swap(&held)) {} }';
    const result = await check(withIrqs(`${lock}\nvoid kmain(void) { set_up(); lock(); lock(); done(); }`));
    expect([serious(result), result.findings[0].message]).toEqual([['error stuck'], expect.stringContaining('`held`')]);
  });

  // Intel SDM volume 3, "Advanced Programmable Interrupt Controller": 0xf0 enables it, and 0x320 and 0x380 start its timer.
  test("the APIC's timer is never acknowledged", async () => {
    const result = await check(
      withIrqs(`void stub(void); __asm__(".text; stub: iret");
void kmain(void) { volatile u32 *apic = (u32 *)0xfee00000; set_up(); set_gate(0x2e, stub);
  apic[0xf0 / 4] = 0x1ff; apic[0x320 / 4] = 0x2002e; apic[0x380 / 4] = 1000000; for (;;) __asm__ volatile("sti; hlt"); }`),
    );
    expect(serious(result)).toEqual(['error interrupt-not-acknowledged']);
    expect(result.findings[0].message).toMatch(/^Vector 0x2e .* local APIC/);
  });
});

describe.concurrent('a wait with interrupts off that something can end', () => {
  test.for([
    ['a port', 'while (!(inb(0x3fd) & 1)) {}'],
    ['a port in a function, with a variable', 'static volatile int stop; while (!stop && !(inb(0x3fd) & 1)) {}'],
    ["a device's memory", 'while (!*(volatile u32 *)0xfee00280) {}'],
    ['nothing, in a loop of calls', 'for (;;) rest();'],
  ])('%s is no error', async ([, wait]) => {
    const result = await check(withIrqs(`void rest(void) {}\nvoid kmain(void) { set_up(); ${wait} }`), {
      strict: true,
    });
    expect([result.ok, result.capture.stop.kind]).toEqual([true, 'idle']);
  });

  // PCI Local Bus Specification: bit 2 of the command register lets a device write to memory. 00:01.1 is the PIIX's IDE.
  test('memory that a device may write is not judged, and the report says so', async () => {
    const enable = '__asm__ volatile("out %0, %1" :: "a"(0x80000904), "d"((u16)0xcf8)); outb(0xcfc, 5);';
    const result = await check(
      withIrqs(`volatile int full; void kmain(void) { set_up(); ${enable} while (!full) {} }`),
    );
    expect([result.ok, result.unchecked.map(({ why }) => why)]).toEqual([
      true,
      expect.arrayContaining([expect.stringContaining('DMA')]),
    ]);
  });
});

describe.concurrent('a run that gdtlab does not vouch for', () => {
  test('a panic gets !, the lines before it and its callers, and keeps exit 0', async () => {
    const image = withIrqs(`void panic(void) { for (char *s = "mounting\\npanic: no root\\n"; *s; s++) outb(0x3f8, *s);
for (;;) __asm__ volatile("cli; hlt"); }\nvoid mount(void) { panic(); }\nvoid kmain(void) { set_up(); mount(); }`);
    const { stdout, exitCode } = await gdtlab(['check', image]);
    expect(exitCode).toBe(0);
    expect(stdout).toMatch(
      /^! .*│ mounting\n {2}│ panic: no root.*is halted in panic.*interrupts off.*called from mount.*called from kmain/s,
    );
  });

  test('a time-out in old code gets !, and no advice to wait longer', async () => {
    const image = withIrqs('volatile u64 count; void kmain(void) { set_up(); for (;;) count++; }');
    const { stdout, exitCode } = await gdtlab(['check', image, '--timeout', '5']);
    expect([exitCode, stdout.includes('raise --timeout')]).toEqual([0, false]);
    expect(stdout).toMatch(/^! .*The CPU runs in kmain/s);
  });

  test('a pass has no place', async () => {
    const { stdout } = await gdtlab(['check', kernelIn('hangs', 'spins-with-interrupts-off.c', 'FIXED'), '--json']);
    expect(Object.keys(JSON.parse(stdout).stop)).not.toContain('at');
  });
});
