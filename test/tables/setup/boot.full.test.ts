// Random tables, generated in each language, compiled and booted.

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { check, code, data, ldt, presets, raw, table, tss } from '../../../harness/index.ts';
import { SEED, serious } from '../../support.ts';
import { setupKernel } from './kernel.ts';

const FORMATS = ['c', 'nasm', 'gas', 'rust'];
// No device of either emulator answers at these ports.
const port = fc.oneof(fc.integer({ min: 0x1000, max: 0x4fff }), fc.constantFrom(0xfff0, 0xfffe));

const specs = (mode) =>
  fc.record({
    // The order that SYSRET needs, or SYSEXIT (Intel SDM volume 2), or any other.
    order: fc.oneof(
      fc.constant([
        'kernelCode',
        'kernelData',
        ...(mode === 'long' ? ['userData', 'userCode'] : ['userCode', 'userData']),
        'tss',
      ]),
      fc.shuffledSubarray(['kernelCode', 'kernelData', 'userCode', 'userData', 'tss'], { minLength: 5 }),
    ),
    holes: fc.nat(3),
    open: fc.option(port, { nil: undefined }),
    gap: fc.constantFrom(0, 32),
    hasLdt: fc.boolean(),
    accessed: fc.boolean(),
    cpus: fc.integer({ min: 1, max: 3 }),
  });

function tableOf(mode, { order, holes, open, gap, hasLdt, accessed }) {
  const fields = { [mode === 'long' ? 'rsp2' : 'esp2']: 0x1f_f000, ioMapBase: 0x68 + gap };
  const parts = {
    kernelCode: code({ accessed }),
    kernelData: data({ accessed }),
    userCode: code({ dpl: 3 }),
    userData: data({ dpl: 3 }),
    tss: open === undefined ? tss() : tss({ ioPorts: [open], fields }),
  };
  return table(mode, {
    ...Object.fromEntries(Array.from({ length: holes }, (_, index) => [`hole${index}`, raw(0n)])),
    ...Object.fromEntries(order.map((name) => [name, parts[name]])),
    ...(hasLdt && { local: ldt({ entries: [data({ dpl: 3 })] }) }),
  });
}

describe.each(['protected', 'long'])('%s mode', (mode) => {
  test.concurrent.for(FORMATS.map((format, index) => [format, index]))('%s', async ([format, index]) => {
    const usual = fc.sample(specs(mode), { seed: SEED, numRuns: 1 })[0];
    const fastOrder = mode === 'long' ? 'userData,userCode' : 'kernelData,userCode,userData';
    const everything = {
      ...usual,
      order: ['kernelCode', 'kernelData', ...fastOrder.split(',').slice(-2), 'tss'],
      open: 0x1234,
      hasLdt: true,
    };
    await fc.assert(
      fc.asyncProperty(specs(mode), async (spec) => {
        const gdt = tableOf(mode, spec);
        const isFast = ['kernelCode,kernelData', fastOrder].every((part) => spec.order.join().includes(part));
        const defines = [
          `CLOSED=${(spec.open ?? 0x2000) ^ 1}`,
          ...(spec.open ? [`OPEN=${spec.open}`] : []),
          ...(isFast ? ['FAST'] : []),
        ];
        const kernel = await setupKernel(gdt, format, defines, { cpus: spec.cpus });
        const steps = [
          'interrupt',
          ...(mode === 'long' ? ['ist'] : []),
          ...(isFast ? ['fast call'] : []),
          'closed port',
        ];
        for (const engine of ['qemu', 'bochs']) {
          const stub = mode === 'long' ? presets.long() : presets.flat32();
          const result = await check(kernel, { table: stub, engine, expect: gdt, strict: true, timeout: 90 });
          expect([engine, serious(result), result.serial]).toEqual([
            engine,
            [],
            steps.map((step) => `${step} ok\n`).join(''),
          ]);
        }
      }),
      { seed: SEED + index, numRuns: 3, examples: [[everything]], endOnFailure: true, includeErrorInReport: true },
    );
  });
});

test.concurrent.for(FORMATS)('a second CPU gets its own table and TSS, in %s', async (format) => {
  const gdt = presets.flat32();
  const kernel = await setupKernel(gdt, format, ['CLOSED=0x2000', 'SECOND_CPU'], { cpus: 2 });
  const result = await check(kernel, { table: gdt, engine: 'qemu', smp: 2, expect: gdt, strict: true });
  expect(serious(result)).toEqual([]);
  expect(new Set(result.cpus.flatMap(({ gdtr, segments }) => [gdtr.base, segments.tr.base])).size).toBe(4);
});
