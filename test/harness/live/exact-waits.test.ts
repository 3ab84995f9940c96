// A wait means what it says, and the kernel gets what a plain QEMU would give it.

import { relative } from 'node:path';
import { expect } from 'vitest';
import { chordsOf } from '../../../harness/engines/qemu/clients/keyboard.ts';
import { test } from '../../../harness/vitest.ts';
import { workingKernel } from '../../kernels/cases.ts';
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
