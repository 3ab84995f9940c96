// One boot's effects, and no more, on anything that QEMU's arguments name.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Interrupted } from '../../../errors/errors.ts';
import { planOf } from '../../../harness/check/options.ts';
import { runGuest } from '../../../harness/examine/run-guest.ts';
import { check, launch, run } from '../../../harness/index.ts';
import { withOrigins } from '../../../harness/rerun/origins/trace-origins.ts';
import { Rerun } from '../../../harness/rerun/rerun.ts';
import { recognise } from '../../../inputs/kernel.ts';
import { resultOf } from '../../../report/result.ts';
import { asmKernel, cKernel, kernelIn } from '../../kernels/cases.ts';
import { file, gdtlab, scratch, serious, withBochsInTime } from '../../support.ts';

const counter = (...defines) => kernelIn('rerun', 'counts-on-disk.c', ...defines);
const newDisk = () => file('d.img', Buffer.alloc(1 << 20));
const countOn = (disk) => readFileSync(disk).readUInt16LE(512);
const drive = (disk) => ['-drive', `file=${disk},format=raw`];
const PLAIN = ['qemu-system-x86_64', '-nic', 'none', '-display', 'none', '-serial', 'null'];
const TRACE = 'where the bad value came from';

test.concurrent.for([
  ['check', (image, args) => check(image, { qemuArgs: args, prove: true })],
  ['run', async (image, args) => (await run([...PLAIN, '-kernel', image, ...args])).results[0]],
  [
    'launch',
    async (image, args) => {
      const live = await launch(image, { qemuArgs: args });
      return live
        .waitForExit()
        .catch(({ result }) => result)
        .finally(() => live.close());
    },
  ],
])('under %s a crash is traced, and the disk is written once', async ([, judged]) => {
  const disk = newDisk();
  const { findings } = await judged(counter(), drive(disk));
  expect([countOn(disk), findings[0].at.source]).toEqual([1, expect.stringContaining('MISTAKE')]);
  expect(findings[0].origin).toBeDefined();
});

test.concurrent('debug writes the disk once, and its second run has the disk as it was', async () => {
  const disk = newDisk();
  const { stdout } = await gdtlab([
    'debug',
    counter(),
    '--ex',
    'print sector[0]',
    '--ex',
    'quit',
    '--',
    ...drive(disk),
  ]);
  expect([countOn(disk), stdout]).toEqual([1, expect.stringContaining('$1 = 1')]);
});

test.concurrent('a kernel that passes on two CPUs writes its disk once', async () => {
  const disk = newDisk();
  expect([(await check(counter('FIXED', 'WAITS'), { smp: 2, qemuArgs: drive(disk) })).ok, countOn(disk)]).toEqual([
    true,
    1,
  ]);
});

test.concurrent('shared memory and a file of output get one boot', async () => {
  const [ram, output] = [file('ram', Buffer.alloc(16 << 20)), join(scratch(), 'output')];
  const image = asmKernel("PROTECTED_MODE\ninc dword [0x800000]\nmov al, 'x'\nout 0xe9, al\nmov ax, 0x40\nmov ds, ax");
  const memory = [
    '-m',
    '16',
    '-object',
    `memory-backend-file,id=m,size=16M,mem-path=${ram},share=on`,
    '-machine',
    'memory-backend=m',
  ];
  const console = ['-chardev', `file,id=c,path=${output},append=on`, '-device', 'isa-debugcon,chardev=c'];
  const { results } = await run([...PLAIN, '-kernel', image, ...memory, ...console]);
  expect(results[0].findings[0].origin).toBeDefined();
  expect([readFileSync(ram).readUInt32LE(0x800000), readFileSync(output, 'utf8')]).toEqual([1, 'x']);
});

test.concurrent('an argument whose effects are unknown means one run, under debug too', async () => {
  const [disk, other] = [newDisk(), newDisk()];
  const unknown = ['-object', 'secret,id=s,data=x'];
  const { unchecked } = await check(counter(), { qemuArgs: [...drive(disk), ...unknown] });
  expect(unchecked).toContainEqual({ what: TRACE, why: expect.stringContaining('-object secret') });
  const { stdout } = await gdtlab([
    'debug',
    counter(),
    '--ex',
    'break counts-on-disk.c:25',
    '--ex',
    'continue',
    '--ex',
    'quit',
    '--',
    ...drive(other),
    ...unknown,
  ]);
  expect([countOn(disk), countOn(other), stdout]).toEqual([1, 1, expect.stringContaining('booted only once')]);
});

const SLOW_CRASH = `void kmain(void) {
  __asm__ volatile("mov $6000000, %%ecx; 1: push %%eax; pop %%eax; loop 1b; mov %0, %%ds" :: "r"(0x400) : "ecx"); }`;

test.concurrent('Ctrl-C during a second run gives the report as it stands', async () => {
  const interrupted = new AbortController();
  const onProgress = (_, __, doing) => doing && interrupted.abort(new Interrupted('SIGINT'));
  const { ok, unchecked } = await check(cKernel(SLOW_CRASH), { signal: interrupted.signal, onProgress });
  expect([ok, unchecked]).toEqual([false, expect.arrayContaining([{ what: TRACE, why: 'gdtlab was interrupted' }])]);
});

test.concurrent('a replay that runs out of time says so', async () => {
  const image = cKernel(SLOW_CRASH);
  const plan = planOf(image, recognise(image), {});
  const first = await runGuest(plan);
  const rerun = new Rerun({ ...plan, machine: { ...plan.machine, timeout: 0.2 } });
  const { unchecked } = await rerun.withBudget(() =>
    withOrigins(resultOf('check', image, first.capture, {}), rerun, first),
  );
  expect(unchecked).toContainEqual({ what: TRACE, why: expect.stringContaining('ran out of time') });
});

test.concurrent('Bochs runs where it can add a check, and only there', async () => {
  const doings = async (image) => {
    const seen = new Set();
    const result = await withBochsInTime((options) =>
      check(image, { ...options, origin: false, onProgress: (_, __, doing) => doing && seen.add(doing) }),
    );
    return [serious(result), seen.size];
  };
  expect(await doings(asmKernel('PROTECTED_MODE\nDONE'))).toEqual([[], 0]);
  // Real mode checks a limit of 64 KiB, and neither QEMU nor the plugin does.
  const far =
    'org 0x7c00\nSECTOR_START\nmov ebx, 0x20000\nmov al, [ebx]\nlgdt [gdtr]\nSET_PE\njmp 8:on\nbits 32\non: FLAT_SEGMENTS\nDONE\nFLAT_TABLE\ngdtr: dw 23\ndd gdt\nSECTOR_END';
  expect(await doings(asmKernel(far))).toEqual([['error segment-limit'], 1]);
});

test.concurrent('a Bochs that is too slow to come to the kernel does not blame it', () =>
  expect(check(counter(), { engine: 'bochs', timeout: 0.3 })).rejects.toMatchObject({
    name: 'EnvironmentError',
    message: expect.stringContaining('Bochs was still'),
  }));
