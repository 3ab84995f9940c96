// Every parser gets truncated and mangled input. It may succeed or throw one of our two errors, and nothing else.

import { readFileSync } from 'node:fs';
import { execaSync } from 'execa';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseBochsLog } from '../capture/logs/bochs-log.ts';
import { parseRegisters } from '../capture/logs/info-registers.ts';
import { parseLog } from '../capture/logs/saved-log.ts';
import { parseSnapshot } from '../capture/snapshot/file.ts';
import { judge } from '../diagnosis/judge.ts';
import { parseBochsRegisters, parseIncidents } from '../harness/engines/bochs/debugger-text.ts';
import { parsePackets } from '../harness/engines/qemu/clients/gdb.ts';
import { parseMsrs } from '../harness/engines/qemu/clients/migration.ts';
import { EnvironmentError, explain, InputError } from '../harness/index.ts';
import { readCpus } from '../harness/recording/read-cpus.ts';
import { bytesSource } from '../host/byte-source.ts';
import { recognise } from '../inputs/kernel.ts';
import { flatBinary } from '../inputs/locating/binary.ts';
import { tableInBytes } from '../inputs/locating/raw-bytes.ts';
import { fasBinary } from '../inputs/sources/fasm.ts';
import { withListing } from '../inputs/sources/listing.ts';
import { withoutDeclarations } from '../inputs/sources/pruning.ts';
import { tableFrom } from '../inputs/table-file.ts';
import { resultHtml } from '../report/html.ts';
import { resultJson } from '../report/json.ts';
import { resultOf } from '../report/result.ts';
import { resultText } from '../report/terminal.ts';
import { literalArrays, parseQuadLines } from '../tables/formats/arrays.ts';
import { languagesOf } from '../tables/formats/recognise.ts';
import { parseSpec } from '../tables/formats/spec.ts';
import { kernel, SECTOR_SOURCE, sector } from './kernels/build.ts';
import { file, fixture, LINUX, quadText, SEED } from './support.ts';

function mangled(sample) {
  const bytes = Buffer.from(sample);
  // An ELF file's headers are at its two ends.
  const place = fc.oneof(
    fc.nat(bytes.length - 1),
    fc.nat(Math.min(bytes.length - 1, 200)),
    fc.nat(Math.min(bytes.length - 1, 700)).map((back) => bytes.length - 1 - back),
  );
  const edit = fc.tuple(place, fc.oneof(fc.nat(255), fc.constantFrom(0, 255, ...Buffer.from('\n {[:*$#=f9'))));
  return fc.tuple(fc.array(edit, { maxLength: 6 }), fc.option(place, { freq: 2 })).map(([edits, cut]) => {
    const copy = Buffer.from(bytes);
    for (const [at, value] of edits) copy[at] = value;
    return copy.subarray(0, cut ?? undefined);
  });
}

function cpuSection() {
  const stream = Buffer.alloc(900);
  stream.write('\x03cpu\0\0\0\0\0\0\0\x0c', 'latin1');
  return stream;
}

function fasSymbols() {
  const path = file('a.asm', "lgdt [r]\nmov [g + 8], ax\ng: dq 0, 1\ndb 'text'\nr: dw 15\ndd g\n");
  execaSync('fasm', [path, `${path}.bin`, '-s', `${path}.fas`]);
  return readFileSync(`${path}.fas`);
}

function objectFile() {
  const path = file('a.c', 'long long gdt[] = {0, 0xcf9a000000ffff, 0};\nvoid f(int i) { gdt[i] = 1; }');
  execaSync('gcc', ['-c', path, '-o', `${path}.o`]);
  return readFileSync(`${path}.o`);
}

const text = (parse) => (bytes) => parse(bytes.toString('latin1'));
const table = (bytes) => tableFrom(bytesSource(bytes), 'k', { inputFormat: 'dump' });
const elfTable = (bytes) => tableFrom(bytesSource(bytes), 'k', { symbol: 'boot_gdt', inputFormat: 'elf' });

test.each([
  ['quadword text', () => quadText(LINUX), (bytes) => tableFrom(bytesSource(bytes), 'k', { inputFormat: 'quads' })],
  ['an array', () => 'static uint64_t gdt[4] = { 0, [2] = 0x00cf9a000000ffffULL, /* x */ };', text(literalArrays)],
  ['dq lines', () => 'gdt: dq 0, 0x00cf9a000000ffff ; x\n.quad 1\n', text(parseQuadLines)],
  [
    'a dump',
    () =>
      '00000000: 0000 0000 0000 0000 ffff 0000 009a cf00  ................\n*\n00000030: ffff 0000 0092 cf00   ........\n',
    table,
  ],
  ['a decimal dump', () => '0x0 <gdt>:\t0\t58434644969848831\n0x10 <gdt+16>:\t-1\n', table],
  [
    'sections',
    () => 'Contents of section .data:\n 0000 00000000 00000000 ffff0000 009acf00  ................\n',
    table,
  ],
  ['a boot sector', () => readFileSync(sector()), (bytes) => tableInBytes(bytes, 0n, {})],
  ['info gdt', () => fixture('bochs-2.7/info-gdt.txt'), table],
  ['sreg', () => fixture('bochs-2.7/sreg.txt'), table],
  ['dg', () => '0020 00000000`00000000 00000000`ffffffff Code RE Ac 3 Bg Pg P  Nl 00000cfb\n', table],
  ["Bochs's saved log", () => fixture('bochs-3.1/triple-fault.log'), text((log) => judge(parseBochsLog(log)))],
  [
    "Bochs's registers",
    () => fixture('bochs-2.7/sreg.txt'),
    text((answer) => expect(() => parseBochsRegisters([answer])).toThrow(EnvironmentError)),
  ],
  [
    'declarations',
    () => 'impl A { fn a() { "}" } }\nint b[] = { 1 }; /* ; */\n#define C \\\n;\n',
    text((code) => withoutDeclarations(code, [1, 2])),
  ],
  [
    'a listing',
    () => readFileSync(SECTOR_SOURCE),
    text((code) =>
      withListing(
        flatBinary(Buffer.alloc(8), [{ name: 'gdt_descriptor', address: 0n, size: 0 }]),
        code.split('\n'),
        new Map(),
      ),
    ),
  ],
  ["FASM's symbols", fasSymbols, (bytes) => fasBinary(Buffer.alloc(64), bytes)],
  ['an object file', objectFile, (bytes) => tableFrom(bytesSource(bytes), 'k', { inputFormat: 'elf' })],
  ['a spec', () => fixture('format-1.yaml'), text(parseSpec)],
  ['a snapshot', () => fixture('format-1.snap'), text(parseSnapshot)],
  ['a 32-bit ELF file', () => readFileSync(kernel(32)), elfTable],
  ['a 64-bit ELF file', () => readFileSync(kernel(64, { elf64: true })), elfTable],
  ['a kernel', () => readFileSync(kernel(64, { elf64: true, header: 2 })), (bytes) => recognise(file('k', bytes))],
  ['registers', () => fixture('qemu-7.2.22/info-registers-long.txt'), text(parseRegisters)],
  ['a log', () => fixture('qemu-7.2.22/triple-fault-long.log'), text((log) => judge(parseLog(log)))],
  ['an abort', () => fixture('qemu-7.2.22/abort-invalid-tss-type.stderr'), text((log) => judge(parseLog(log)))],
  [
    "Bochs's log",
    () => '00000000007e[CPU0  ] why\n00000000007d[CPU0  ] exception(0x0d): error_code=0008\n',
    text(parseIncidents),
  ],
  ["gdb's protocol", () => '+$OK#9a$T05thread:01;#07', text(parsePackets)],
  ['the migration stream', cpuSection, (bytes) => parseMsrs(bytes, [{ cr3: 0n, efer: 0n }])],
])('%s', async (_, sample, parse) => {
  await parse(Buffer.from(sample()));
  await fc.assert(
    fc.asyncProperty(mangled(sample()), async (bytes) => {
      try {
        await parse(bytes);
      } catch (error) {
        if (!(error instanceof InputError || error instanceof EnvironmentError)) throw error;
      }
    }),
    { seed: SEED, numRuns: 600 },
  );
});

test.each([' ', '\n', '0', 'a', '0 ', '/*', '[', '=', 'a:', '\t#', '|', '<'])(
  'megabytes of %j do not hang the text parser',
  async (piece) => {
    const input = `x${piece.repeat((2 << 20) / piece.length)}x`;
    expect(languagesOf(input, '')).toEqual([]);
    await expect(explain(file('big.txt', input))).rejects.toThrow(InputError);
  },
);

test('whatever a guest has in its registers, page tables and TSS gets a report', async () => {
  const seen = parseRegisters(fixture('qemu-7.2.22/info-registers-long.txt'));
  const u64 = fc.bigInt({ min: 0n, max: 2n ** 64n - 1n });
  const address = fc.oneof(
    u64,
    fc.bigInt({ min: 0n, max: 0xffffffffn }),
    fc.constantFrom(0n, 2n ** 64n - 4n, 0xfffffffcn),
  );
  const state = fc.record({
    gdt: address,
    idt: address,
    tss: address,
    limit: fc.oneof(fc.nat(0x100), fc.nat(0x1000)),
    cr3: u64,
    star: u64,
    paging: fc.nat(3),
    words: fc.array(fc.oneof(u64, fc.constantFrom(...LINUX, 0x1007n, 0x87n)), { minLength: 1, maxLength: 9 }),
  });
  await fc.assert(
    fc.asyncProperty(state, async ({ gdt, idt, tss, limit, cr3, star, paging, words }) => {
      const [cr0, cr4, efer] = [
        [0x11n, 0n, 0n],
        [0x80010011n, 0x10n, 0n],
        [0x80010011n, 0x20n, 0n],
        [0x80010011n, 0x20n, 0x501n],
      ][paging];
      const segments = {
        ...seen.segments,
        tr: { ...seen.segments.tr, base: tss, limit },
        ldtr: { ...seen.segments.tr, base: idt, limit },
      };
      const registers = {
        ...seen,
        mode: efer ? 'long' : 'protected',
        cr0,
        cr3,
        cr4,
        efer,
        segments,
        gdtr: { base: gdt, limit },
        idtr: { base: idt, limit },
      };
      const page = Buffer.from(BigUint64Array.from({ length: 512 }, (_, at) => words[at % words.length]).buffer);
      const machine = {
        registers: async () => [registers],
        readPhysical: async () => page,
        msrs: async () => [{ star, sysenterCs: limit }],
      };
      const { cpus } = await readCpus(machine, { isRom: false });
      const result = resultOf(
        'check',
        'guest',
        { cpus, stop: { kind: 'halt', text: 'at its halt', started: true } },
        {},
      );
      for (const report of [resultText(result), resultHtml(result), JSON.stringify(resultJson(result))])
        expect(report).toContain('guest');
    }),
    { seed: SEED, numRuns: 200 },
  );
});
