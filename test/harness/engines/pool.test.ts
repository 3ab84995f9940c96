import { readdirSync } from 'node:fs';
import { execa } from 'execa';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { boot, check, code, data, fromQuads, presets, table } from '../../../harness/index.ts';
import { endSession } from '../../../host/guardian.ts';
import { resultJson } from '../../../report/json.ts';
import { kernel } from '../../kernels/build.ts';
import { emulatorsUnder, ownEmulators } from '../../processes.ts';
import { CODE32, CODE64, DATA, LINUX, ROOT, realTables, SEED, scratch } from '../../support.ts';

const tables = [
  ...realTables.slice(0, 6).map(({ quads, options }) => fromQuads(quads, options)),
  presets.bits16(0x40000),
  table('protected', { c: code({ base: 0x40003, limit: 0xff }), d: data() }),
  fromQuads([0n, CODE32, DATA], { base: 0x10000 }),
  fromQuads([0n, 0x00af1a000000ffffn]),
  fromQuads([0n, CODE32, 0x00cf12000000ffffn]),
  fromQuads([0n, CODE64, DATA, 0x00008b0010000067n, 0n]),
  // Behind its short limit, the table before it has left descriptors.
  fromQuads([0n, CODE64], { data: 0x18, limit: 0x7f }),
];

test('warm boots, all at once and in any order, give what cold ones give', async () => {
  const cold = await Promise.all(tables.map(async (gdt) => resultJson(await boot(gdt, { cold: true }))));
  expect(cold.filter(({ ok }) => !ok)).toHaveLength(4);
  const order = fc.sample(fc.nat(tables.length - 1), { seed: SEED, numRuns: 200 });
  const warm = await Promise.all(order.map(async (index) => resultJson(await boot(tables[index]))));
  expect(warm).toEqual(order.map((index) => cold[index]));
});

test('one QEMU serves a run of good and bad tables, and no descriptor leaks', async () => {
  await endSession();
  await boot(LINUX);
  const held = () => [ownEmulators(), readdirSync('/proc/self/fd').length];
  const before = held();
  for (let round = 0; round < 100; round++) expect((await boot(tables[round % 3 ? 0 : 9])).ok).toBe(round % 3 !== 0);
  expect(before[0]).toHaveLength(1);
  expect(held()).toEqual(before);
});

test.each(['SIGKILL', 'SIGABRT'])('the pool recovers when its QEMU gets %s', async (signal) => {
  await boot(LINUX);
  for (const pid of ownEmulators()) process.kill(pid, signal);
  expect((await boot(LINUX)).ok).toBe(true);
});

test('a QEMU that hangs gives an error with its command, and is replaced', async () => {
  await endSession();
  await boot(LINUX, { timeout: 3 });
  for (const pid of ownEmulators()) process.kill(pid, 'SIGSTOP');
  await expect(boot(LINUX)).rejects.toThrow(/QEMU did not answer system_reset[\s\S]*command: .*qemu-system-x86_64/);
  expect(ownEmulators()).toEqual([]);
  expect((await boot(LINUX)).ok).toBe(true);
});

test.each(['qemu', 'bochs'])('an AbortSignal ends a check on %s, and its emulator', async (engine) => {
  await endSession();
  const controller = new AbortController();
  const onProgress = () => controller.abort(new Error('enough'));
  await expect(
    check(kernel(32), { engine, append: 'spin', after: 100, signal: controller.signal, onProgress }),
  ).rejects.toThrow('enough');
  expect(ownEmulators()).toEqual([]);
});

test('an AbortSignal rejects boots that run and boots that wait', async () => {
  const controller = new AbortController();
  const boots = Array.from({ length: 200 }, () => boot(LINUX, { signal: controller.signal }));
  const settled = Promise.allSettled(boots);
  await boots[0];
  controller.abort(new Error('enough'));
  const reasons = (await settled).flatMap(({ reason }) => reason?.message ?? []);
  expect(new Set(reasons)).toEqual(new Set(['enough']));
  expect((await boot(LINUX)).ok).toBe(true);
});

test.each(['', 'process.exit(0)'])(
  'a program that boots a table ends by itself and leaves nothing (%s)',
  async (ending) => {
    const folder = scratch();
    const script = `import { boot, presets } from 'gdtlab'; console.log((await boot(presets.long())).ok); ${ending}`;
    // The pool's own timer would close QEMU after ten seconds, but must not be what lets Node exit.
    const { stdout } = await execa(
      process.execPath,
      ['--input-type=module', '-e', `${script}; setTimeout(() => console.log('kept alive'), 9000).unref()`],
      { cwd: ROOT, env: { TMPDIR: folder } },
    );
    expect(stdout).toBe('true');
    expect(readdirSync(folder)).toEqual([]);
    await expect.poll(() => emulatorsUnder(folder)).toEqual([]);
  },
);
