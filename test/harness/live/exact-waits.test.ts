// A wait means what it says, and the kernel gets what a plain QEMU would give it.

import { relative } from 'node:path';
import { expect } from 'vitest';
import { chordsOf } from '../../../harness/engines/qemu/clients/keyboard.ts';
import { test } from '../../../harness/vitest.ts';
import { cKernel, workingKernel } from '../../kernels/cases.ts';
import { file } from '../../support.ts';

const given = () => workingKernel('prints-what-it-was-given.c');

test.for([1, 2, 3, 4])('the guest stands at the byte that completes the match, round %i', async (_, { launch }) => {
  const vm = await launch(given());
  await vm.waitFor('line=');
  expect(vm.serial).toBe('line=');
  await vm.waitFor('END');
  await vm.runTo('next');
  expect((await vm.registers()).rip).toBe(vm.address('next'));
});

test('waits and failOn read through colour codes, and a pattern may name one', async ({ launch }) => {
  const vm = await launch(given());
  await vm.waitFor('test ok');
  await expect(vm.waitFor('END', { failOn: 'FAILED: nothing' })).rejects.toThrow(/failure-printed/);
  await (await launch(given())).waitFor('\x1b[31mFAILED');
});

test('the kernel and its modules keep their names', async ({ launch }) => {
  const [kernel, initrd] = [given(), file('shell,1.bin', 'x')].map((path) => relative('', path));
  const vm = await launch(kernel, { initrd, append: 'a="b"' });
  await vm.waitFor('END');
  expect(vm.serial).toContain(`line=[${kernel} a="b"]\nmodule=[${initrd}]\n`);
});

test('a write to ROM is an error', async ({ launch }) => {
  const vm = await launch(given(), { until: 'next' });
  await expect(vm.write(0xffff_fff0n, [1, 2, 3])).rejects.toThrow(/did not change/);
});

// QEMU's qapi/ui.json has the names.
test.for([
  ['Enter', [['ret']]],
  ['F1', [['f1']]],
  ['ctrl-alt-del', [['ctrl', 'alt', 'delete']]],
  ['A', [['shift', 'a']]],
])('press knows %s', ([keys, chords]) => {
  expect(chordsOf(keys)).toEqual(chords);
});

test('each key that press accepts reaches the guest', async ({ launch }) => {
  const names = [
    ..."abcdefghijklmnopqrstuvwxyz0123456789`-=[]\\;',./ \n\t\b",
    ...Array.from({ length: 12 }, (_, index) => `F${index + 1}`),
    ...[...'0123456789', 'add', 'subtract', 'multiply', 'divide', 'decimal', 'enter'].map((name) => `kp_${name}`),
    ...'shift shift_r ctrl ctrl_r alt alt_r meta_l meta_r esc up down left right home end pgup pgdn'.split(' '),
    ...'insert delete caps_lock num_lock scroll_lock print pause alt-sysrq menu'.split(' '),
  ];
  const kernel = cKernel(`u8 codes[2000]; int count;
    u8 in(u16 port) { u8 value; __asm__ volatile("inb %1, %0" : "=a"(value) : "Nd"(port)); return value; }
    void kmain(void) { for (;;) if (in(0x64) & 1 && (codes[count++] = in(0x60)) == 0xb8 && codes[count - 2] == 0xbb) done(); }`);
  const vm = await launch(kernel);
  // In scan code set 1, Shift-Escape is 2a 01 81 aa. It parts the keys, and Alt-F1 ends them.
  await vm.press([...names.flatMap((name) => [name, 'shift-esc']), 'alt-f1']);
  await vm.waitFor('OK', { on: 'debugcon' });
  const codes = (await vm.read('codes', 2000)).toString('hex').split('2a0181aa').slice(0, -1);
  expect(codes).not.toContain('');
  const repeats = names.filter((_, index) => codes.indexOf(codes[index]) !== index);
  expect([codes.length, repeats]).toEqual([names.length, []]);
});

test('a wait is exact after a REP OUTSB, after a false start, and for a pattern', async ({ launch }) => {
  const vm = await launch(
    cKernel(`void say(const char *text) { while (*text) __asm__ volatile("outb %0, %w1" :: "a"(*text++), "d"(0x3f8)); }
      void kmain(void) {
        const char *text = "first "; int count = 6;
        __asm__ volatile("rep outsb" : "+S"(text), "+c"(count) : "d"(0x3f8));
        say("half, ababac, abacus, n\\xc3\\xa9" "e 12 and more"); done(); }`),
  );
  for (const wanted of ['first half', 'abac', 'abacus', 'née', /\d\d/]) {
    const [found] = await vm.waitFor(wanted);
    expect(vm.serial.slice(-found.length)).toBe(found);
  }
});
