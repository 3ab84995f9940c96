import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { hasKvm } from '../../../harness/engines/qemu/process.ts';
import {
  boot,
  callGate,
  code,
  data,
  ldt,
  presets,
  raw,
  table,
  taskGate,
  tss,
  withMachine,
} from '../../../harness/index.ts';
import '../../../harness/vitest.ts';
import { CODE32, CODE64, DATA, LINUX, realTables, SEED, serious } from '../../support.ts';

describe.concurrent.each(['qemu', 'bochs'])('on %s', (engine) => {
  test.for(realTables)(
    '$name boots, and CS, the GDTR and TR read back as its bytes say',
    async ({ quads, options, selectors, mode }) => {
      const limit = Number(selectors.gdtr_limit);
      const result = await boot(quads, { ...options, limit, engine });
      expect(result).toPassAudit();
      const [{ segments, gdtr, table: live }] = result.cpus;
      expect(result.cpus[0].mode).toBe(mode);
      expect(gdtr.limit).toBe(limit);
      expect(segments.cs.selector).toBe(Number(selectors.kernel_code));
      expect(segments.cs.flags & 0xf0fe00).toBe(Number(quads[segments.cs.selector >> 3] >> 32n) & 0xf0fe00);
      expect(segments.tr.selector).toBe(options.tss ? 0 : Number(selectors.tss ?? 0));
      expect(live.map((quad) => quad | (3n << 40n))).toEqual(quads.map((quad) => quad | (3n << 40n)));
    },
  );

  test.for([
    ['code that is not present', [0n, 0x00af1a000000ffffn], {}, 11, 0x08, 'far jump to long mode'],
    ['a busy TSS', [0n, CODE64, DATA, 0x00008b0010000067n, 0n], {}, 13, 0x18, 'LTR'],
    ['a short GDTR limit', [0n, CODE32, DATA], { limit: 0x16 }, 13, 0x10, 'DS, ES, FS, GS and SS'],
    ['a read-only stack', [0n, CODE32, 0x00cf90000000ffffn], {}, 13, 0x10, 'DS, ES, FS, GS and SS'],
    ['an LDT that is not present', [0n, CODE32, DATA, 0x0000020010000007n], {}, 11, 0x18, 'LLDT'],
  ])('%s gives its vector, error code and step', async ([, quads, options, vector, errorCode, step]) => {
    const result = await boot(quads, { ...options, engine });
    expect(result).toMatchObject({ ok: false, fault: { vector, errorCode, step } });
    expect(result.findings.filter(({ severity }) => severity === 'error')).toMatchObject([{ selector: errorCode }]);
    expect(
      result.steps
        .slice(result.steps.findIndex(({ name }) => name === step) + 1)
        .filter(({ status }) => status !== 'not reached'),
    ).toEqual([]);
  });

  test.for([
    ['16-bit code with a base', presets.bits16(0xf0000)],
    [
      'code of 16 bytes across a page edge',
      table('protected', { c: code({ base: 0x12345ffe, limit: 15 }), d: data() }),
    ],
    ['code whose base wraps around to the stub', table('protected', { c: code({ base: 0xc0000000 }), d: data() })],
    [
      'small code that shares its page with the TSS',
      table('protected', { c: code({ limit: 0xff }), d: data(), t: tss() }),
    ],
    ['no data segment', table('protected', { c: code() })],
    ['a GDTR where the stub would be', table('long', { c: code(), t: tss({ base: 0x20000 }) }, { base: 0x10000 })],
    [
      'a GDTR and a TSS in the higher half, across page edges',
      table(
        'long',
        { c: code(), t: tss({ base: 0xffff800000004fd0n, fields: { rsp0: 0xffff800000009000n } }) },
        { base: 0xffffffff80000ff4n },
      ),
    ],
    ['a protected-mode GDTR at the top of memory', table('protected', { c: code(), d: data() }, { base: 0xffffffe8 })],
    ['a 16-bit TSS', table('protected', { c: code(), d: data(), t: tss({ bits: 16, base: 0x3000 }) })],
    [
      'gates and an LDT',
      table('protected', {
        c: code(),
        d: data(),
        t: tss({ base: 0x3000 }),
        g: callGate({ target: 'c', offset: 0x9000, dpl: 3, parameters: 3 }),
        k: taskGate({ target: 't' }),
        l: ldt({ base: 0x6000, entries: [data({ base: 0x70000 }), code({ dpl: 3 })] }),
      }),
    ],
    [
      'a 64-bit call gate',
      table('long', {
        c: code(),
        t: tss({ base: 0x3000 }),
        g: callGate({ target: 'c', offset: 0xffffffff80001000n, dpl: 3 }),
      }),
    ],
  ])('a table with %s boots unchanged', async ([, gdt]) => {
    const result = await boot(gdt, { engine });
    expect(result).toPassAudit();
    expect(result).toMatchTable(gdt);
  });
});

test('8192 entries boot, with the kernel code in the last', async () => {
  const result = await boot([...new Array(8190).fill(0n), DATA, CODE64], { probes: false });
  expect(result).toMatchObject({
    ok: true,
    cpus: [{ gdtr: { limit: 0xffff }, segments: { cs: { selector: 0xfff8 }, ss: { selector: 0xfff0 } } }],
  });
});

test("the CPU's own writes are allowed, and shown as such", async () => {
  const { cpuWrites, cpus } = await boot([0n, CODE32, DATA, 0x0000890030000067n]);
  expect(cpuWrites).toEqual([
    { selector: 0x10, bit: 'accessed' },
    { selector: 0x18, bit: 'busy' },
  ]);
  expect(cpus[0].table).toEqual([0n, CODE32, 0x00cf93000000ffffn, 0x00008b0030000067n]);
});

test('a step that the table cannot serve is never shown as proved', async () => {
  const statuses = async (quads) => (await boot(quads)).steps.map(({ status }) => status);
  expect(await statuses([0n, CODE64])).toEqual(['scaffold', 'proved', 'proved', 'skipped', 'skipped', 'skipped']);
  expect(await statuses(LINUX)).toEqual(['proved', 'proved', 'proved', 'proved', 'proved', 'skipped']);
});

test.each([
  ['L=1 with D=1', [0n, 0x00ef9a000000ffffn], {}, 'long-and-default-size'],
  ['a flat expand-down stack', [0n, CODE32, 0x00cf96000000ffffn], {}, 'empty-expand-down'],
  ['a non-canonical TSS', [0n, CODE64, 0x0000890000000067n, 0x00010000n], {}, 'non-canonical-address'],
  ['32-bit kernel code in long mode', [0n, CODE32, DATA], { mode: 'long' }, 'code-size-mismatch'],
])('%s fails although QEMU lets it through', async (_, quads, options, rule) => {
  const result = await boot(quads, options);
  expect(result.fault).toBeNull();
  expect(serious(result)).toEqual([`error ${rule}`]);
});

test('a table with no code fails without a boot', async () => {
  expect(await boot([0n, 0n], { ignore: ['kernel-segment-missing'] })).toMatchObject({ ok: false, cpus: [] });
});

test('random legal tables boot and read back', async () => {
  const u32 = fc.integer({ min: 0, max: 0xffffffff });
  const limit = fc.oneof(
    fc.integer({ min: 0x40, max: 0xfffff }),
    fc.integer({ min: 1, max: 0xfffff }).map((pages) => pages * 4096 + 4095),
  );
  const flag = fc.boolean();
  const shared = {
    base: u32,
    limit,
    dpl: fc.constantFrom(0, 1, 2, 3),
    avl: flag,
    accessed: flag,
    bits: fc.constantFrom(16, 32),
  };
  const extra = fc.oneof(
    fc.record({ ...shared, writable: flag, expandDown: flag }).map(data),
    fc.record({ ...shared, readable: flag, conforming: flag }).map(code),
    fc.constant(raw(0n)),
  );
  const legal = fc.record({
    long: flag,
    kernel: fc.record(shared),
    extras: fc.array(extra, { maxLength: 6 }),
    page: fc.integer({ min: 0, max: 0x7fff0 }),
    skew: fc.nat(4095),
  });
  await fc.assert(
    fc.asyncProperty(legal, async ({ long, kernel, extras, page, skew }) => {
      const base = (long ? 0xffff800000000000n : 0n) + BigInt(page * 4096 + skew);
      const entries = {
        code: code({ ...kernel, dpl: 0, bits: long ? 64 : kernel.bits }),
        data: data(),
        tss: tss({ base: base + 0x3000n }),
        ...Object.fromEntries(extras.map((entry, at) => [`extra${at}`, entry])),
      };
      const gdt = table(long ? 'long' : 'protected', entries, {
        base,
        code: 'code',
        data: 'data',
        userCode: 'none',
        userData: 'none',
      });
      const result = await boot(gdt);
      expect(result).toPassAudit();
      expect(result).toMatchTable(gdt);
    }),
    { seed: SEED, numRuns: 400 },
  );
});

test('any quadwords get a verdict, and the engine no surprise', async () => {
  const quad = fc
    .bigInt({ min: 0n, max: 2n ** 64n - 1n })
    .chain((value) => fc.constantFrom(value, value | (1n << 47n), value & 0x00f0ff000018ffffn));
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(CODE32, CODE64), fc.array(quad, { maxLength: 6 }), async (first, rest) => {
      const result = await boot([0n, first, DATA, ...rest], { mode: first === CODE64 ? 'long' : 'protected' });
      for (const rule of ['probe-mismatch', 'read-back-mismatch', 'other-crash'])
        expect(result).not.toHaveFinding(rule);
    }),
    { seed: SEED, numRuns: 400 },
  );
});

test.each(['qemu', 'bochs'])('a machine handle on %s reads memory at any address', async (engine) => {
  const base = 0xffffffff80008008n;
  await withMachine(
    LINUX,
    async (machine) => {
      expect((await machine.registers())[0].gdtr.base).toBe(base);
      expect(Buffer.from(await machine.readLinear(base + 16n, 8)).readBigUInt64LE()).toBe(LINUX[2]);
      expect(Buffer.from(await machine.readLinear(base, 1001)).readBigUInt64LE(16)).toBe(LINUX[2]);
      expect(Buffer.from(await machine.readPhysical(0x12008n, 24)).readBigUInt64LE(16)).toBe(LINUX[2]);
      await expect(machine.readLinear(0xffff800000000000n, 8)).rejects.toThrow('not all mapped');
    },
    { base, engine },
  );
});

test.runIf(hasKvm())('KVM boots a table', async () => {
  expect(await boot(LINUX, { accel: 'kvm', probes: false })).toPassAudit();
});

test.runIf(!hasKvm())('KVM is an error of the environment where it is absent', async () => {
  await expect(boot(LINUX, { accel: 'kvm' })).rejects.toMatchObject({
    name: 'EnvironmentError',
    message: expect.stringContaining('/dev/kvm'),
  });
});
