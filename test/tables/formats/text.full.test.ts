import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { readTable } from '../../../harness/index.ts';
import { CODE32, DATA, file, LINUX, quadText } from '../../support.ts';

const FLAT = [0n, CODE32, DATA];
const read = async (contents, options) => (await readTable(file('table.txt', contents), options)).quads;
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');

test.each([
  ['bare digits in capitals', '0\n00CF9A000000FFFF\n00CF92000000FFFF'],
  [
    'a title, comments and blank lines',
    'My table, 2026\n\n0x0 # null\n0x00cf9a000000ffff ; code\n\n0x00cf92000000ffff // data\n',
  ],
  ['digit separators', '0\n0x00cf_9a00_0000_ffff\n00cf9200`0000ffff'],
  ['a byte-order mark and CRLF', `\ufeff${quadText(FLAT).replaceAll('\n', '\r\n')}`],
  ['UTF-16', utf16(quadText(FLAT))],
  ['big-endian UTF-16', utf16(quadText(FLAT)).swap16()],
  ['one line', '0, 0x00cf9a000000ffff, 0x00cf92000000ffff'],
  ['a JSON list', '["0x0", "0x00cf9a000000ffff", "0x00cf92000000ffff"]'],
  [
    'a C array',
    '#include <stdint.h>\nstatic uint64_t gdt[3] = {\n  0, /* null */\n  0x00cf9a000000ffffULL,\n  0x00cf92000000ffffULL, // data\n};',
  ],
  ['a C array with designators', 'uint64_t gdt[] = { [1] = 0x00cf9a000000ffff, [2] = UINT64_C(0x00cf92000000ffff) };'],
  ['a C array of dwords', 'uint32_t gdt[] = { 0, 0, 0x0000ffff, 0x00cf9a00, 0x0000ffff, 0x00cf9200 };'],
  ['a Rust array', '#[no_mangle]\nstatic GDT: [u64; 3] = [0, 0x00cf_9a00_0000_ffff, 0x00cf_9200_0000_ffff_u64];'],
  ['dq lines', 'gdt:\n  dq 0 ; null\n.code: dq 00cf9a000000ffffh\n  DQ 0x00cf92000000ffff\n'],
  ['.quad lines', '.p2align 3\ngdt: .quad 0\n.quad 0x00cf9a000000ffff, 0x00cf92000000ffff /* both */\n'],
  [
    'gdb',
    '(gdb) x/3gx &gdt\n0x8000 <gdt>:\t0x0000000000000000\t0x00cf9a000000ffff\n0x8010 <gdt+16>:\t0x00cf92000000ffff\n',
  ],
  ['gdb, by words', '0x8000:\t0x00000000\t0x00000000\t0x0000ffff\t0x00cf9a00\n0x8010:\t0x0000ffff\t0x00cf9200\n'],
  [
    "QEMU's monitor",
    '(qemu) xp /3gx 0x8000\n0000000000008000: 0x0000000000000000 0x00cf9a000000ffff\r\n0000000000008010: 0x00cf92000000ffff\r\n',
  ],
  [
    'WinDbg',
    '0: kd> dq gdtr L3\nfffff801`87a77fb0  00000000`00000000 00cf9a00`0000ffff\nfffff801`87a77fc0  00cf9200`0000ffff\n',
  ],
  [
    'WinDbg, by bytes',
    '80b95000  00 00 00 00 00 00 00 00-ff ff 00 00 00 9a cf 00  ................\n80b95010  ff ff 00 00 00 92 cf 00                          ........\n',
  ],
  ['a column of selectors', '0x00 0x0000000000000000\n0x08 0x00cf9a000000ffff\n0x10 0x00cf92000000ffff\n'],
  ['a column of indexes', '0: 0x0000000000000000\n1: 0x00cf9a000000ffff\n2: 0x00cf92000000ffff\n'],
])('%s gives the same table', async (_, contents) => {
  expect(await read(contents)).toEqual(FLAT);
});

// The zeros make hexdump and od fold lines, and the last entry puts comment markers in the column of characters.
const DUMPED = [...LINUX, 0n, 0n, 0n, 0n, 0n, 0n, 0x2f2f3b2320642020n, 0x3b71642071642a2fn];

test.each([
  ['xxd'],
  ['xxd', '-g1'],
  ['xxd', '-u'],
  ['xxd', '-a'],
  ['hexdump', '-C'],
  ['hexdump'],
  ['od', '-Ax', '-tx8'],
  ['od', '-Ax', '-tx1z'],
])('a dump by %s %s is read back', async (tool, ...args) => {
  const { stdout } = execaSync(tool, args, { input: Buffer.from(BigUint64Array.from(DUMPED).buffer) });
  expect(await read(stdout)).toEqual(DUMPED);
});

test.each([
  ['0\n0x00cf9g000000ffff\n', 'table.txt:2: "0x00cf9g000000ffff" is not a hexadecimal quadword'],
  ['0x000000000000000O\n0x00cf9a000000ffff\n', 'table.txt:1:'],
  ['0\n0x100cf9a000000ffff\n', 'table.txt:2: "0x100cf9a000000ffff" does not fit in 64 bits'],
  ['0\n58434644969848831\n', 'table.txt:2:'],
  ['ffff800000001000 0000000000000000 00cf9a000000ffff\n', '--input-format'],
  ['0\n0\n0x0000ffff\n0x00cf9a00\n', 'may be bytes, words or dwords'],
  ['0x8000: 0x0000000000000000\n0x8010: 0x00cf92000000ffff\n', 'the line before ends at 0x8008'],
  ['00000000: 00000000 00000000 ffff0000 009acf00  ................\n', 'xxd -e'],
  ['uint64_t gdt[] = {\n0,\nSEG(0, 1),\n};', 'table.txt:3:'],
  ['uint64_t a[] = {0}; uint64_t b[] = {0};', 'choose it with --symbol'],
  ['# nothing\n', 'no quadwords'],
  ['0\n'.repeat(8193), 'at most 8192 entries'],
])('input that is wrong or ambiguous is refused (%#)', async (contents, message) => {
  await expect(read(contents)).rejects.toThrow(message);
});

test('--input-format settles what is ambiguous', async () => {
  const line = 'ffff800000001000 0000000000000000 00cf9a000000ffff\n';
  expect(await read(line, { inputFormat: 'dump' })).toEqual([0n, CODE32]);
  expect(await read(line, { inputFormat: 'quads' })).toEqual([0xffff800000001000n, 0n, CODE32]);
});
