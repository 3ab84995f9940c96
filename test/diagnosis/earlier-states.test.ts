// Earlier moments of a run whose last state is correct.

import { expect, test } from 'vitest';
import { isTableFault } from '../../diagnosis/earlier-states.ts';
import { judge } from '../../diagnosis/judge.ts';
import { serious } from '../support.ts';
import {
  CODE64,
  cached,
  cpu,
  crash,
  DATA,
  DF,
  FLAT,
  faultOn,
  GDT,
  GP,
  HALT,
  IDT,
  IP,
  k32,
  LDT_ENTRY,
  lgdt,
  mov,
  NP,
  PF,
  place,
  raised,
  TS,
  touch,
  UD,
  VM,
} from './captures.ts';

const AT = place('reload+0x4', IP - 0x10n);
const BEYOND = crash(mov('ds', 0x40), GP, 0x40);
const BOTH_BITS = 0x00ef9b000000ffffn;

function exception(fate, fault = BEYOND, more = {}, state = cpu(32, { ip: AT.address })) {
  return { kind: 'exception', fate, fault: faultOn(state, fault), state, ...AT, ...more };
}

function forbidden(more) {
  const state = cpu(32, { ds: 0, ip: AT.address });
  const fault = faultOn(state, { end: 'unenforced', instruction: touch('read', 'ds', 0n) });
  return { kind: 'forbidden-access', fault, state, ...AT, ...more };
}

const ltr = (state, more) => ({ kind: 'ltr', selector: 0x28, state, ...AT, ...more });
const earlier = (state) => ({ kind: 'paging', on: true, state, ...AT });
const NOT_CANONICAL = cpu(64, { gdt: { 6: 0x8000n } });
const UD2 = crash({ text: 'ud2' }, UD);
const found = (history, more, ignore) => judge(k32({ history, ...more }), ignore);

test.each([
  ['stopped', 'error', /did not come back.*--allow-fault reload$/],
  ['carried-on', 'warning', /handler carried on/],
  ['unknown', 'warning', /is not known/],
])('an exception whose fate is %s is the %s', (fate, severity, words) => {
  const [finding] = found([lgdt(), exception(fate), lgdt({ address: 0n })]);
  expect(finding).toMatchObject({ rule: 'selector-beyond-limit', severity, at: AT, events: [0, 1] });
  expect(`${finding.message} ${finding.fix}`).toMatch(words);
});

test.each([
  ['an exception that was mended', [exception('mended')], []],
  ['one that is allowed', [exception('stopped', BEYOND, { allowed: true })], []],
  ['one with no state', [exception('stopped', BEYOND, { state: undefined })], []],
  ['one that no table caused', [exception('stopped', UD2)], []],
  ['one for which no rule has a cause', [exception('stopped', { chain: [raised(UD), raised(DF, 0)] })], []],
  [
    'two at different places',
    [exception('unknown'), exception('unknown', BEYOND, { address: 0n })],
    ['warning selector-beyond-limit', 'warning selector-beyond-limit'],
  ],
  ['an access that QEMU let through', [forbidden()], ['error null-selector']],
  ['one that is allowed', [forbidden({ allowed: true })], []],
  ['one with no state', [forbidden({ state: undefined })], []],
  [
    'one that Bochs raised, and the kernel mended',
    [
      forbidden(),
      exception('mended', BEYOND, { engine: 'bochs', address: 0n }),
      exception('mended', BEYOND, { engine: 'bochs' }),
    ],
    [],
  ],
  ['QEMU raised another there', [forbidden(), exception('mended')], ['error null-selector']],
  [
    'Bochs raised one elsewhere',
    [forbidden(), exception('mended', BEYOND, { engine: 'bochs', address: 0n })],
    ['error null-selector'],
  ],
  ['an LTR that hardware refuses', [ltr(NOT_CANONICAL)], ['error non-canonical-address']],
  ['the same twice', [ltr(NOT_CANONICAL), ltr(NOT_CANONICAL)], ['error non-canonical-address']],
  [
    'an LLDT that hardware refuses',
    [ltr(cpu(64, { gdt: { 7: LDT_ENTRY, 8: 0x8000n }, limit: 0x47 }), { kind: 'lldt', selector: 0x38 })],
    ['error non-canonical-address'],
  ],
  ['a good LTR, which has set the busy bit', [ltr(cpu(64, { gdt: { 7: 0x00af93000000ffffn } }))], []],
  ['an LTR that was seen only later', [ltr(NOT_CANONICAL, { address: undefined })], []],
  ['an LTR whose entry could not be read', [ltr(cpu(32, { live: { table: [...FLAT, 0n, 0n] } }))], []],
  ['an LTR with no state', [ltr(undefined)], []],
  ['a bad entry that was loaded', [earlier(cpu(64, { gdt: { 1: BOTH_BITS } }))], ['error long-and-default-size']],
  [
    'the table that LGDT replaced',
    [lgdt({ retired: cpu(64, { gdt: { 1: BOTH_BITS } }) })],
    ['error long-and-default-size'],
  ],
  [
    'bad entries that nothing was seen to go through',
    [earlier(cpu(32, { gdt: { 2: 0x0040930000000000n, 5: 0x00008b0030000010n } }))],
    [],
  ],
  ['a table that is half built', [earlier(cpu(64, { gdt: { 1: BOTH_BITS }, cs: cached(8, CODE64) }))], []],
  ['the table just after LGDT', [lgdt({ state: cpu(64, { gdt: { 1: BOTH_BITS } }) })], []],
  ['a mere warning', [earlier(cpu(32, { gdt: { 2: 0x004f93000000ffffn } }))], []],
  [
    'a stack pointer that is about to be set',
    [earlier(cpu(32, { gdt: { 6: 0x004093000000ffffn }, ss: 0x30, sp: 0x90000n }))],
    [],
  ],
  [
    'code beyond its limit',
    [earlier(cpu(32, { gdt: { 6: 0x00409b000000ffffn }, cs: 0x30 }))],
    ['error pointer-outside-segment'],
  ],
])('%s (%#)', (_, history, findings) => {
  expect(serious({ findings: found(history) })).toEqual(findings);
});

test('a finding of the past says so, and can be turned off', () => {
  const history = [earlier(cpu(64, { gdt: { 1: BOTH_BITS } }))];
  expect(found(history)[0]).toMatchObject({
    message: expect.stringContaining('earlier in the run, in the table at 0x1000'),
    at: AT,
  });
  expect(found(history, {}, ['long-and-default-size'])).toEqual([]);
});

test('a load that only hardware refuses is named with its instruction', () => {
  expect(found([ltr(NOT_CANONICAL)])[0].event).toBe('ltr 0x28 ran on QEMU, and faults on hardware');
});

test.each([
  ['a fatal exception is the crash itself', [exception('stopped')], { fault: UD2 }, ['error other-crash']],
  [
    'so is one at the same address',
    [exception('unknown', BEYOND, { address: IP })],
    { fault: UD2 },
    ['error other-crash'],
  ],
  [
    'one elsewhere is not',
    [exception('unknown')],
    { fault: UD2 },
    ['error other-crash', 'warning selector-beyond-limit'],
  ],
  [
    'nor one on another CPU',
    [exception('stopped', BEYOND, { cpu: 1 })],
    { fault: UD2 },
    ['error other-crash', 'error selector-beyond-limit'],
  ],
  [
    'an entry that is still wrong is told once',
    [earlier(cpu(32, { gdt: { 2: 0x0040930000000000n } }))],
    { gdt: { 2: 0x00cf97000000ffffn } },
    ['error empty-expand-down'],
  ],
  [
    'another entry is news',
    [earlier(cpu(64, { gdt: { 1: BOTH_BITS } }))],
    { gdt: { 2: 0x00cf97000000ffffn } },
    ['error empty-expand-down', 'error long-and-default-size'],
  ],
  [
    'so is that entry on another CPU',
    [earlier({ ...cpu(32, { gdt: { 1: 0x00409b0000000000n } }), index: 1 })],
    { gdt: { 2: 0x00cf97000000ffffn } },
    ['error empty-expand-down', 'error zero-limit'],
  ],
  [
    'a warning hides no error',
    [earlier(cpu(32, { gdt: { 1: 0x00409b0000000000n } }))],
    { gdt: { 2: 0x004f93000000ffffn } },
    ['error zero-limit', 'warning granularity-missing'],
  ],
  ['a lost table hides all', [forbidden()], { pages: { [GDT]: 'none' } }, ['error gdt-unmapped']],
  [
    "the firmware's past is not judged",
    [forbidden()],
    { capture: { stop: { ...HALT, started: false } } },
    ['error kernel-never-started'],
  ],
])('%s', (_, history, now, findings) => {
  expect(serious({ findings: found(history, now) })).toEqual(findings);
});

test('a write to the entry is the mistake, and the crash ends the story', () => {
  const write = (selector, after, more) => ({
    kind: 'table-write',
    base: GDT,
    selector,
    before: DATA,
    after,
    ...place('set_gate'),
    ...more,
  });
  const ABSENT = 0x00cf13000000ffffn;
  const fault = crash(mov('ds', 0x30), NP, 0x30);
  const raisedThere = { ...exception('stopped', fault, {}, cpu(32)), address: IP };
  const history = [
    lgdt(),
    { kind: 'lidt', register: { base: IDT, limit: 0x1ff } },
    write(0x30, ABSENT),
    write(0x30, 0n, { base: 0x500n }),
    raisedThere,
    exception('mended'),
    { ...raisedThere, cpu: 1, fate: 'mended' },
    lgdt({ cpu: 1 }),
  ];
  const [finding] = found(history, { gdt: { 6: ABSENT }, fault });
  expect(finding).toMatchObject({
    rule: 'not-present',
    at: place('set_gate'),
    events: [0, 2, 4],
    cpus: undefined,
    also: undefined,
  });
  expect(finding.message).toMatch(/set_gate wrote 0x00cf13000000ffff to entry 6\.$/);
});

test.each([
  ['garbage over a descriptor', DATA, 0x0000000012345678n, true],
  ['another descriptor', DATA, 0x00cf99000000ffffn, false],
  ['garbage over nothing', 0n, 0x0000000012345678n, false],
])('a selector names the wrong kind after a write of %s', (_, before, after, isBlamed) => {
  const history = [{ kind: 'table-write', base: GDT, selector: 0x30, before, after, ...place('stray') }];
  const [{ at }] = found(history, { gdt: { 6: after }, fault: crash(mov('ds', 0x30), GP, 0x30) });
  expect(at.address).toBe(isBlamed ? history[0].address : IP);
});

test.each([
  ['no exception', {}, {}, false],
  ['#GP with a selector', crash(undefined, GP, 8), {}, true],
  ['#GP in virtual-8086 mode', crash(undefined, GP, 8), { flags: VM }, false],
  ['#GP with only the external bit', crash(undefined, GP, 1), {}, false],
  ['#GP for a null DS', crash(touch('read', 'ds', 0n), GP, 0), { ds: 0 }, true],
  ['#GP for an MSR', crash({ text: 'rdmsr' }, GP, 0), {}, false],
  ['#TS', crash(undefined, TS, 0), {}, true],
  ['#PF', crash(undefined, PF, 2), {}, false],
  ['#PF in the delivery of an interrupt', crash(undefined, PF, 2, { interrupt: 0x20 }), {}, true],
  ['#PF that could not be delivered', { chain: [raised(PF, 2), raised(DF, 0)] }, {}, true],
])('whether %s comes from a table', (_, fault, changes, expected) => {
  const state = cpu(32, changes);
  expect([isTableFault(faultOn(state, fault), state), isTableFault(faultOn(state, fault))]).toEqual([
    expected,
    expected,
  ]);
});

test('only with the table can a null SS be told from other causes of #GP(0)', () => {
  const fault = faultOn(cpu(32), crash(mov('ss', 0), GP, 0));
  expect([isTableFault(fault, cpu(32)), isTableFault(fault)]).toEqual([true, false]);
});
