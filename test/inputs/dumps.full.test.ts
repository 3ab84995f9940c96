// Dumps by the real tools, and by debuggers that decode a table.

import { readFileSync } from 'node:fs';
import { execaSync } from 'execa';
import { describe, expect, test } from 'vitest';
import { diff, explain, readTable } from '../../harness/index.ts';
import { sector } from '../kernels/build.ts';
import { CODE32, DATA, file, fixture, LINUX, serious } from '../support.ts';

const FLAT = [0n, CODE32, DATA];
const read = async (text, options) => (await readTable(file('dump.txt', text), options)).quads;
const judged = (text) => explain(file('dump.txt', text));
const output = (tool, ...args) => execaSync(tool, args).stdout;
const raw = (quads, before = 0) =>
  file('gdt.bin', Buffer.concat([Buffer.alloc(before, 0x90), Buffer.from(BigUint64Array.from(quads).buffer)]));

function object(source) {
  const path = file('gdt.s', source);
  execaSync('gcc', ['-c', path, '-o', `${path}.o`]);
  return `${path}.o`;
}

test("gdb's x is read in every radix and width, with its command or without", async () => {
  const forms = [...'xduotz'].flatMap((radix) =>
    Object.entries({ b: 1, h: 2, w: 4, g: 8 }).map(([unit, size]) => `x/${(LINUX.length * 8) / size}${radix}${unit}`),
  );
  const commands = [...forms, `x/${LINUX.length * 8}cb`, `x/${LINUX.length}ag`];
  const script = commands.flatMap((command) => ['-ex', 'echo NEXT', '-ex', `${command} &gdt`]);
  const dumps = output('gdb', '-batch', '-nx', ...script, object(`.data\ngdt: .quad ${LINUX.join()}\n`))
    .split('NEXT')
    .slice(1);
  expect(dumps).toHaveLength(commands.length);
  for (const [index, dump] of dumps.entries()) {
    expect(await read(dump), commands[index]).toEqual(LINUX);
    expect(await read(`(gdb) ${commands[index]} &gdt\n${dump}`), commands[index]).toEqual(LINUX);
  }
});

test.each([
  ['od'],
  ['od', '-tx1'],
  ['od', '-tu8'],
  ['od', '-Ad', '-td4'],
  ['od', '-Ax', '-to1'],
  ['xxd', '-p'],
  ['xxd', '-i'],
])('%s %s %s', async (tool, ...args) => {
  expect(await read(output(tool, ...args, raw(LINUX)))).toEqual(LINUX);
});

test.each([0x18, 0x33, 0x100])('xxd from offset %i', async (offset) => {
  expect(await read(output('xxd', '-s', String(offset), raw(LINUX, offset)))).toEqual(LINUX);
});

describe('sections', () => {
  const source = `lgdt r\nret\n.data\n.ascii "some | text"\ngdt: .quad ${FLAT.join()}\nr: .word 23\n.quad 11\n.ascii "more"\n`;

  test.each([
    ['objdump', '-s'],
    ['objdump', '-s', '-j', '.data'],
    ['readelf', '-x', '.data'],
  ])('%s %s %s', async (tool, ...args) => {
    expect(await read(output(tool, ...args, object(source)))).toEqual(FLAT);
    expect(await read(output(tool, ...args, object(`.data\n.quad ${LINUX.join()}\n`)))).toEqual(LINUX);
  });

  test('two with tables are both named', async () => {
    const dump = output(
      'objdump',
      '-s',
      object(`.data\n.quad ${FLAT.join()}\n.section .rodata\n.quad ${LINUX.join()}\n`),
    );
    await expect(read(dump)).rejects.toThrow('.data and .rodata');
    expect(await read(dump, { symbol: '.rodata' })).toEqual(LINUX);
  });
});

describe('a whole boot sector', () => {
  test.each([['hexdump', '-C'], ['xxd'], ['xxd', '-i'], ['od', '-Ax', '-tx1'], ['xxd', '-s', '32']])(
    'by %s %s',
    async (tool, ...args) => {
      expect(await read(output(tool, ...args, sector()))).toEqual(FLAT);
    },
  );

  test.each([
    [[], []],
    [['NO_ORG'], ['error lgdt-operand']],
    [['PADDED'], ['error lgdt-operand']],
    [['LIMIT=15'], ['error selector-beyond-limit']],
  ])('with %j gets %j, as bytes and as a dump', async (defines, findings) => {
    const path = sector(...defines);
    expect(serious(await explain(path))).toEqual(findings);
    expect(serious(await judged(output('xxd', path)))).toEqual(findings);
  });

  test('with no table says so', async () => {
    const bytes = readFileSync(sector()).fill(0x90, 0, 510);
    await expect(readTable(file('a.bin', bytes))).rejects.toThrow('nothing in it looks like a table');
  });
});

describe.each(['bochs-2.7', 'bochs-3.1'])('%s', (version) => {
  // Of the table in the guest, these are the entries that `info gdt` shows whole, with the bits that the CPU set.
  const SHOWN = {
    1: 0x00cf9b000000ffffn,
    2: 0x00cf93000000ffffn,
    5: 0x00008b0090000067n,
    9: 0x0000850000280000n,
    10: 0x000081009000002bn,
    12: 0x0000e40000081234n,
  };

  test('info gdt gives what it shows, and lists the rest', async () => {
    const path = file('gdt.txt', fixture(`${version}/info-gdt.txt`));
    const { capture, unchecked, ok } = await explain(path, { mode: 'protected' });
    expect({ ...capture.generated.table.quads }).toMatchObject(SHOWN);
    expect([ok, capture.generated.table.limit]).toEqual([true, 0x6f]);
    expect(unchecked.map(({ what }) => what).join()).toContain('DPL');
    await expect(diff(path, FLAT)).rejects.toThrow("does not hold all of the table's bytes");
  });

  test('sreg gives the descriptors that registers hold', async () => {
    const result = await judged(fixture(`${version}/sreg.txt`));
    expect(result.capture.generated.table.quads.filter(Boolean)).toEqual([SHOWN[1], SHOWN[2], SHOWN[5]]);
    expect(serious(result)).toEqual([]);
    expect(serious(await judged(fixture(`${version}/sreg.txt`).replace('limit=0x6f', 'limit=0xf')))).toContain(
      'error selector-beyond-limit',
    );
  });

  test('the log of a triple fault names the first check that failed', async () => {
    const result = await judged(fixture(`${version}/triple-fault.log`));
    expect(result).toMatchObject({ ok: false, fault: { address: 0x7c2dn } });
    expect(result.findings).toMatchObject([
      {
        rule: 'logged-crash',
        selector: 0x38,
        event: expect.stringContaining('mov es, ax'),
        fix: expect.stringContaining('set P'),
      },
    ]);
  });
});

// The values are those of 64-bit Windows 10.
test("WinDbg's dg gives each descriptor whole", async () => {
  const rows = [
    '0000 00000000`00000000 00000000`00000000 <Reserved> 0 Nb By Np Nl 00000000',
    '0008 00000000`00000000 00000000`00000000 <Reserved> 0 Nb By Np Nl 00000000',
    '0010 00000000`00000000 00000000`00000000 Code RE Ac 0 Nb By P  Lo 0000029b',
    '0018 00000000`00000000 00000000`00000000 Data RW Ac 0 Bg By P  Nl 00000493',
    '0020 00000000`00000000 00000000`ffffffff Code RE Ac 3 Bg Pg P  Nl 00000cfb',
    '0028 00000000`00000000 00000000`ffffffff Data RW Ac 3 Bg Pg P  Nl 00000cf3',
    '0030 00000000`00000000 00000000`00000000 Code RE Ac 3 Nb By P  Lo 000002fb',
    '0038 00000000`00000000 00000000`00000000 <Reserved> 0 Nb By Np Nl 00000000',
    '0040 00000000`71e7b000 00000000`00000067 TSS32 Busy 0 Nb By P  Nl 0000008b',
    '0048 00000000`0000ffff 00000000`0000f805 <Reserved> 0 Nb By Np Nl 00000000',
  ];
  const whole = await judged(`kd> dg 0 48\n${rows.join('\n')}\n`);
  expect(whole.capture.generated.table.quads).toEqual([
    0n,
    0n,
    0x00209b0000000000n,
    0x0040930000000000n,
    0x00cffb000000ffffn,
    0x00cff3000000ffffn,
    0x0020fb0000000000n,
    0n,
    0x71008be7b0000067n,
    0xfffff805n,
  ]);
  expect(serious(whole)).toEqual([]);
  const one = await judged(rows[5]);
  expect([serious(one), one.unchecked.map(({ what }) => what)]).toEqual([
    [],
    expect.arrayContaining(['the other entries']),
  ]);
});

test('a QEMU log that is cut anywhere never passes, and never names another cause', async () => {
  const log = fixture('qemu-7.2.22/triple-fault-long.log');
  const [start, end] = [log.indexOf('new 0xd') + 7, log.indexOf('Triple fault')];
  for (let at = start; at <= end; at += 23) {
    for (const part of [log.slice(0, at), log.slice(at)]) {
      const { findings, fault, unchecked } = await judged(part);
      expect(['selector-fault', 'other-crash', 'logged-crash']).toContain(findings[0].rule);
      expect([13, null]).toContain(fault.vector);
      expect([0x1043cn, null]).toContain(fault.address);
      expect(findings[0].event ?? '').not.toMatch(/real mode|delivering/);
      expect(unchecked).not.toEqual([]);
    }
  }
});
