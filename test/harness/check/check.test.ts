import { copyFileSync, existsSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { attach, build, check } from '../../../harness/index.ts';
import '../../../harness/vitest.ts';
import { recognise } from '../../../inputs/kernel.ts';
import { kernel, sector } from '../../kernels/build.ts';
import { asmKernel } from '../../kernels/cases.ts';
import { plainQemu, plainQemuOf } from '../../plain-qemu.ts';
import { CODE32, DATA, file, fixture, LINUX, scratch, serious } from '../../support.ts';

const sized = (path, size) => {
  truncateSync(path, size);
  return path;
};

/** With a Multiboot header that names the ROM's own address, as U-Boot has. */
function withHeader(rom) {
  const header = Uint32Array.of(0x1badb002, 0x10000, -0x1badb002 - 0x10000, 0xfff00000, 0xfff00000, 0, 0, 0xfff00000);
  return Buffer.concat([Buffer.from(header.buffer), Buffer.alloc(0x10000 - header.byteLength), rom]);
}

describe.concurrent('what people build is recognised by its contents', () => {
  test.for([
    ['a 64-bit Multiboot ELF file', () => kernel(64, { elf64: true }), 0x57],
    ['a Multiboot 2 kernel', () => kernel(64, { elf64: true, header: 2 }), 0x57],
    ['a PVH kernel', () => kernel(64, { elf64: true, header: 3 }), 0x57],
    ['a flat Multiboot file', async () => file('k', await build(LINUX, { format: 'multiboot' })), 0x7f],
    ['a ROM', async () => file('k', await build(LINUX)), 0x7f],
    ['a ROM with a Multiboot header', async () => file('k', withHeader(await build(LINUX))), 0x7f],
    ['a floppy', async () => file('k', await build(LINUX, { format: 'disk' })), 0x7f],
    ['a bare boot sector', () => sector(), 0x17],
    ['a hard disk', () => sized(sector(), 8 << 20), 0x17],
  ])('%s', async ([, make, limit]) => {
    const result = await check(await make(), { timeout: 60 });
    expect(result).toPassAudit();
    expect(result.cpus[0].gdtr.limit).toBe(limit);
  });

  test('anything else is refused', async () => {
    await expect(check(file('k', 'text'))).rejects.toThrow('not a kernel that gdtlab knows');
    await expect(check(process.execPath)).rejects.toThrow('no valid Multiboot header');
  });
});

test.each(['qemu', 'bochs'])("%s never writes to the user's image", async (engine) => {
  const path = sized(sector('WRITES'), 2 << 20);
  const before = readFileSync(path);
  expect(await check(path, { engine })).toPassAudit();
  expect(readFileSync(path).equals(before)).toBe(true);
});

test.concurrent.for([
  ['qemu', {}],
  ['qemu', { elf64: true }],
  ['bochs', {}],
])('odd paths and an odd command line reach %s as they are (%j)', async ([engine, build]) => {
  const path = join(scratch(), `-a b,c:d='e"$(f).elf`);
  copyFileSync(kernel(64, build), path);
  const result = await check(path, {
    engine,
    initrd: file('-in,it "rd', 'x'),
    // GRUB would change a quote, so there it is refused.
    append: `${engine === 'qemu' && !build.elf64 ? "'" : ''}; halt; $x { limit-is-size`,
    timeout: 60,
  });
  expect(serious(result)).toEqual(['warning gdtr-limit']);
});

describe.concurrent('when to look', () => {
  test.for([{}, { elf64: true }])('--until stops at a symbol, before a later crash (%j)', async (build) => {
    const result = await check(kernel(64, build), { append: 'ltr-twice', until: 'misbehave', timeout: 60 });
    expect(result).toPassAudit({ strict: true });
    expect(result.serial).not.toContain('stopped');
  });

  test('--until is refused where Bochs could run past it', async () => {
    await expect(check(kernel(32), { until: 'kmain', engine: 'bochs', smp: 2 })).rejects.toThrow('--until-serial');
  });

  test("at its entry, a kernel is still on its loader's table", async () => {
    expect(serious(await check(kernel(32), { until: 'start' }))).toEqual(['warning loader-table']);
  });

  test.for(['qemu', 'bochs'])('--until takes an address, on %s too', async (engine) => {
    expect((await check(sector(), { until: 0x7c00, engine })).findings).toMatchObject([
      { rule: 'kernel-never-started', message: expect.stringContaining('at 0x7c00') },
    ]);
  });

  test('--until-serial ends the wait for a kernel that floods the port and the log', async () => {
    const result = await check(kernel(32), { append: 'flood', untilSerial: '<flood> ::error' });
    expect(result).toPassAudit();
    expect(result.serial).toContain('<flood>');
  });

  test('a kernel that spins is looked at when it is idle', async () => {
    expect((await check(kernel(64), { append: 'spin', timeout: 60 })).capture.stop).toMatchObject({
      kind: 'idle',
      started: true,
    });
  });

  test('a fault ends any wait', async () => {
    expect(serious(await check(kernel(32), { append: 'bad-selector', after: 100 }))).toEqual([
      'error selector-beyond-limit',
    ]);
  });

  test.for([
    ['a halt', { untilSerial: 'never' }, /never reached the serial text "never".*halted/],
    [
      'an endless loop',
      { append: 'spin', until: 'enter_user' },
      /never reached enter_user.*endless loop with interrupts off/,
    ],
    ['the time-out', { append: 'flood', untilSerial: 'never', timeout: 3 }, /never reached .*time-out of 3 s/],
    ['a reset', { append: 'reset' }, /reset the machine/],
  ])('%s before the stop fails', async ([, options, words]) => {
    expect((await check(kernel(32), options)).findings[0]).toMatchObject({
      rule: 'stop-not-reached',
      message: expect.stringMatching(words),
    });
  });

  test("a disk that boots nothing does not pass on the firmware's table", async () => {
    const disk = Buffer.alloc(512);
    disk.writeUInt16LE(0x18cd, 0);
    disk.writeUInt16LE(0xaa55, 510);
    expect(serious(await check(file('disk', disk), { timeout: 2 }))).toEqual(['error kernel-never-started']);
  });

  test("a loader's table does not stand in for the kernel that --symbols names", async () => {
    expect(serious(await check(sector(), { symbols: kernel(32) }))).toEqual(['error kernel-never-started']);
  });

  test('a misspelt symbol is refused before the boot', async () => {
    await expect(check(kernel(32), { until: 'kmian' })).rejects.toThrow('did you mean "kmain"?');
  });
});

test.each([
  [['-nic', 'user']],
  [['-netdev', 'user,id=n']],
  [['-device', 'e1000']],
  [['-s']],
  [['-serial', 'tcp::4444,server']],
  [['--vnc', ':1']],
  [['-chardev', 'socket,id=a,port=4444']],
])('the QEMU arguments %j are refused', async (qemuArgs) => {
  await expect(check(kernel(32), { qemuArgs })).rejects.toThrow('no network device and no network port');
});

test('other arguments reach QEMU, and its complaint reaches the user', async () => {
  expect(await check(kernel(64), { qemuArgs: ['-cpu', 'max', '-machine', 'q35'] })).toPassAudit();
  await expect(check(kernel(64), { qemuArgs: ['-cpu', 'z80'] })).rejects.toThrow(
    /QEMU exited with status 1[\s\S]*command: .*-cpu z80[\s\S]*unable to find CPU model/,
  );
});

describe.concurrent('regression checks', () => {
  test('a snapshot is stable across a rebuild, and fails on a real change', async () => {
    const snapshot = join(scratch(), 'gdt.snap');
    expect((await check(kernel(64), { snapshot })).findings[0]).toMatchObject({
      rule: 'snapshot-mismatch',
      fix: expect.stringContaining('--update'),
    });
    expect(existsSync(snapshot)).toBe(false);
    await check(kernel(64), { snapshot, update: true });
    expect(await check(kernel(64, { padding: 70_001 }), { append: 'high' })).toMatchGdtSnapshot(snapshot);
    const changed = await check(kernel(64), { snapshot, append: 'avl' });
    expect(changed.findings[0].message).toContain('entry 0x18: AVL 0 → 1');

    writeFileSync(snapshot, readFileSync(snapshot, 'utf8').replaceAll('avl=0', 'avl=*'));
    await check(kernel(64), { snapshot, update: true });
    expect(await check(kernel(64), { snapshot, append: 'avl' })).toPassAudit();
  });

  test('a snapshot in format 1 still matches', async () => {
    expect(
      await check(kernel(64), { append: 'smp', smp: 2, snapshot: file('gdt.snap', fixture('format-1.snap')) }),
    ).toPassAudit();
  });

  test('--update destroys neither another file nor, after a crash, the snapshot', async () => {
    const [notes, snapshot] = [file('notes.txt', 'mine'), file('gdt.snap', fixture('format-1.snap'))];
    await expect(check(kernel(64), { snapshot: notes, update: true })).rejects.toThrow('not a snapshot');
    expect(await check(kernel(64), { snapshot, update: true, append: 'ltr-twice' })).not.toPassAudit();
    expect([readFileSync(notes, 'utf8'), readFileSync(snapshot, 'utf8')]).toEqual(['mine', fixture('format-1.snap')]);
  });

  test('--expect compares with a table', async () => {
    const result = await check(sector(), { expect: [0n, CODE32, 0x00cff2000000ffffn] });
    expect(result.findings[0]).toMatchObject({
      rule: 'table-mismatch',
      message: expect.stringContaining('0x10 dpl: expected 3, found 0'),
    });
    expect(result).toMatchTable([0n, CODE32, DATA]);
  });
});

test('--attach audits a running QEMU, and leaves it running', async () => {
  const qemu = plainQemu('-kernel', kernel(64), '-append', 'star-rpl-0 spin');
  await qemu.until('info registers', /EFER=0+501/);
  expect(serious(await attach(qemu.socket))).toEqual(['error star-selectors']);
  expect(await qemu.until('info status', /VM status/)).toContain('running');
  await expect(attach(join(scratch(), 'none'))).rejects.toThrow('cannot connect (ENOENT)');
});

test('--attach reads the MSRs of the 32-bit QEMU', async () => {
  const qemu = plainQemuOf('qemu-system-i386', '-kernel', kernel(32), '-append', 'sysenter-data spin');
  await qemu.until('info registers', /TR =0028/);
  await expect.poll(async () => serious(await attach(qemu.socket))).toEqual(['error sysenter-selectors']);
});

describe('what QEMU cannot load goes another way', () => {
  const multiboot = (flags, at) => {
    const header = Uint32Array.of(0x1badb002, flags, -0x1badb002 - flags, 0x100000 + at, 0x100000, 0, 0, 0x100000);
    return file('k', Buffer.concat([Buffer.alloc(at, 0xf4), Buffer.from(header.buffer), Buffer.alloc(64)]));
  };

  test.each([
    ['address fields', 0x10000, 64, true],
    ['address fields and a video request', 0x10004, 64, false],
    ['a header at offset 8140', 0x10000, 8140, true],
    ['a header at offset 8144', 0x10000, 8144, false],
  ])('a Multiboot kernel with %s', (_, flags, at, direct) => {
    expect(recognise(multiboot(flags, at)).direct).toBe(direct);
  });

  test('a qcow2 file is no ROM, whatever its size and its last bytes', () => {
    expect(() =>
      recognise(file('k', Buffer.concat([Buffer.from('QFI\xfb', 'latin1'), Buffer.alloc(0x2fffc, 0xea)]))),
    ).toThrow('qcow2');
  });
});

describe.concurrent('STAR', () => {
  const withStar = (star, user) =>
    asmKernel(`PAGE_TABLES\nLONG_MODE\nmov rax, ${user}\nmov [gdt + 0x18], rax\nmov rax, 0x00cff2000000ffff\nmov [gdt + 0x20], rax
      WRITE_MSR 0xc0000080, 0x501\nWRITE_MSR 0xc0000081, 0, ${star}\nDONE`);

  test('may name 32-bit user code, where there is no other', async () => {
    expect(serious(await check(withStar('0x001b0008', '0x00cffa000000ffff')))).toEqual([]);
  });

  // SDM volume 2, SYSCALL: CS is STAR[47:32] AND FFFCH, and SS is STAR[47:32] + 8.
  test('must have RPL 0 in the half for SYSCALL', async () => {
    expect((await check(withStar('0x001b000b', '0x00cffa000000ffff'))).findings[0].fix).toBe('set STAR[47:32] to 0x8');
  });
});
