// How the findings of several rules become one report.

import { expect, test } from 'vitest';
import { checkRuleIds, judge } from '../../diagnosis/judge.ts';
import { serious } from '../support.ts';
import {
  bytesWith,
  CODE32,
  cached,
  cpu,
  crash,
  DATA,
  FLAT,
  far,
  faultOn,
  GDT,
  gate,
  HIGH,
  k32,
  k64,
  LDT,
  LDT_ENTRY,
  LOG,
  NO_USER,
  NONE,
  table,
  UD,
} from './captures.ts';

const ABSENT = 0x00cf13000000ffffn;
const found = (capture, ...ignore) => serious({ findings: judge(capture, ignore) });

test('an ignored rule leaves the errors that it had accounted for', () => {
  const capture = table([0n, 0x00ef9b000000ffffn, 0x00cf1b000000ffffn], { code: 0x10 });
  expect(found(capture)).toEqual(['error not-present', 'warning long-and-default-size']);
  expect(found(capture, 'not-present')).toEqual(['error code-size-mismatch', 'warning long-and-default-size']);
});

test('it still silences the warnings about its subject', () => {
  const capture = table([0n, CODE32, 0x004f13000000ffffn, DATA], { data: 0x10 });
  expect(found(capture, 'not-present')).toEqual([]);
});

test('an ignored note silences nothing', () => {
  expect(found(table([0n, CODE32, 0x004f92000000ffffn]), 'accessed-bit-clear')).toEqual([
    'warning granularity-missing',
  ]);
});

test('with the rule for a lost table off, the others speak', () => {
  const capture = k32({ pages: { [GDT]: 'none' }, limit: 0x40 });
  expect([found(capture), found(capture, 'gdt-unmapped')]).toEqual([['error gdt-unmapped'], ['warning gdtr-limit']]);
});

test('notes do not hide each other', () => {
  const rules = judge(table([0n, CODE32, 0x00df92000000ffffn])).map(({ rule }) => rule);
  expect(rules).toEqual(['accessed-bit-clear', 'reserved-flag']);
});

test('findings of one rule fold, but not into its notes', () => {
  const [small, narrow] = [0x004f93000000ffffn, 0x000f93000000ffffn];
  const findings = judge(table([...FLAT, small, small, narrow]));
  expect(findings).toMatchObject([
    { severity: 'warning', selector: 0x18, also: [0x20], message: expect.stringMatching(/Likewise 0x20\.$/) },
    { severity: 'note', selector: 0x28, also: undefined },
  ]);
});

test('a finding that two CPUs share is one, and the crash of the second comes first', () => {
  const changes = { gdt: { ...NO_USER, 6: ABSENT }, tr: NONE };
  const second = cpu(32, changes);
  const fault = faultOn(second, crash({ text: 'ud2' }, UD, undefined, { cpu: 1 }));
  const findings = judge(
    k32({ ...changes, gates: { 1: gate({ selector: 0x10 }) }, others: [second], capture: { fault } }),
  );
  expect(findings).toMatchObject([
    { rule: 'other-crash', cpus: [1], event: 'ud2 raised #UD' },
    { rule: 'gate-selector', cpus: [0] },
    { rule: 'not-present', cpus: [0, 1], also: undefined },
  ]);
});

test("an entry of the LDT is judged, and patched in the LDT's memory", () => {
  const capture = k32({ gdt: { 6: LDT_ENTRY }, ldtr: 0x30, fs: cached(4, DATA), live: { ldt: [DATA, ABSENT] } });
  expect(judge(capture)).toMatchObject([{ selector: 0x0c, patch: { address: LDT + 8n, before: ABSENT, after: DATA } }]);
});

test('entry 2 of the LDT is another subject than entry 2 of the GDT', () => {
  const capture = k32({
    gdt: { 2: 0x004f93000000ffffn, 6: 0x0000820040000017n },
    ldtr: 0x30,
    fs: cached(4, DATA),
    live: { ldt: [DATA, 0n, 0x00cf82000000ffffn] },
  });
  expect(found(capture)).toEqual(['warning system-bit-clear', 'warning granularity-missing']);
});

test("a generated table's LDT is judged too", () => {
  const contents = { 24: bytesWith(16, [8, 8, ABSENT]) };
  expect(judge(table([...FLAT, LDT_ENTRY], {}, { contents }))).toMatchObject([{ selector: 0x0c, patch: undefined }]);
});

test('a log has the entries that its registers hold, and no bytes to patch', () => {
  const capture = k32({
    ...LOG,
    gdt: { 2: 0x004f93000000ffffn, 6: LDT_ENTRY },
    ldtr: 0x30,
    fs: cached(0x0c, 0x00cf97000000ffffn),
  });
  expect(judge(capture)).toMatchObject([
    { rule: 'empty-expand-down', selector: 0x0c, patch: undefined },
    { rule: 'granularity-missing', selector: 0x10 },
  ]);
});

test("a log of long mode has the upper half of its TSS's base", () => {
  expect(found(k64({ ...LOG, base: HIGH, gdt: { 6: 0xffffffffn } }))).toEqual([]);
});

test("the stub's crash goes on the entry that it was loading", () => {
  const fault = faultOn(cpu(32), { end: 'triple-fault', instruction: far('jmp', 8) });
  const [finding] = judge({ ...table([0n, 0x00cf1b000000ffffn, DATA]), fault });
  expect(finding).toMatchObject({ rule: 'not-present', event: 'jmp far ended in a triple fault' });
});

test('a run into zeros goes on a code segment that is wrong', () => {
  const findings = judge(k32({ cs: cached(8, 0x00cf9b001000ffffn), fault: { end: 'no-code' } }));
  expect(findings.map(({ rule }) => rule)).toEqual(['stale-segment', 'no-code']);
});

test('an unknown id is refused', () => {
  expect(() => checkRuleIds(['gdtr-limit', 'no-cod'])).toThrow('did you mean "no-code"?');
  expect(() => checkRuleIds(['gdtr-limit'])).not.toThrow();
});

test('an LDT that no selector names may hold anything', () => {
  expect(found(k32({ gdt: { 6: LDT_ENTRY }, ldtr: 0x30, live: { ldt: [0n, 0x00cf82000000ffffn] } }))).toEqual([]);
});
