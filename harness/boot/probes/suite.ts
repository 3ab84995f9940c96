// The probes that `boot` runs: whatever the table offers, exercised.

import type { Surprise } from '../../../capture/capture.ts';
import { SCAFFOLD_INDEX, scaffold } from '../../../images/probes/window.ts';
import { buildWorld, OPEN_PORTS, type World } from '../../../images/probes/world.ts';
import type { Parts } from '../../../images/stub/parts.ts';
import type { ResolvedTable } from '../../../inputs/table-input.ts';
import type { ProbeCount } from '../../../report/result.ts';
import { MAX_ENTRIES } from '../../../tables/table.ts';
import {
  bitsOf,
  byteLimit,
  isCode,
  isConforming,
  isGate,
  isReadable,
  type Mode,
  type Segment,
} from '../../../x86/descriptor.ts';
import { type Entry, entriesOf } from '../../../x86/descriptor-table.ts';
import { extent } from '../../../x86/model/access.ts';
import type { Operation } from '../../../x86/model/operation.ts';
import { lookUp, type ProtectedMode } from '../../../x86/model/state.ts';
import { portAccess } from '../../../x86/model/task-state.ts';
import { range } from '../../../x86/numbers.ts';
import { type Prepared, prepareProbes, type Recurring } from './execute.ts';
import { type Grouped, listFor, recurring, Tally } from './recurring.ts';
import { isRunnable } from './runnable.ts';
import { LOW_SLOTS_END, RINGS, slotProbes } from './slots.ts';

const MOST_SURPRISES = 100;

export function prepareSuite(
  parts: Parts,
  subject: ResolvedTable,
  engine: string,
): Prepared<{ counts: ProbeCount[]; surprises: Surprise[] }> {
  const world = buildWorld(parts, subject.cpu, subject.roles, starOf(subject));
  const tally = new Tally(engine);
  const surprises: Surprise[] = [];
  const { first, run } = prepareProbes(parts, world, suite(subject, world, tally), (probe, verdict, expected, seen) => {
    const { group, mode, cpl, operation } = probe as Grouped;
    const count = tally.of(group);
    if (verdict === 'surprise') tally.surprises++;
    if (verdict !== 'surprise') count[verdict === 'agreed' ? 'engine' : 'model']++;
    else if (seen && surprises.length < MOST_SURPRISES) surprises.push({ mode, cpl, operation, expected, seen });
  });
  return {
    first,
    async run(...how) {
      await run(...how);
      const counts = [...tally.counts].map(([group, count]) => ({ group, ...count }));
      return { counts: counts.sort((a, b) => b.engine - a.engine), surprises };
    },
  };
}

/** The STAR that suits the roles, or 0 where their order does not allow SYSCALL and SYSRET. */
function starOf({ table, roles: { code = 0, data, userCode, userData = 0 } }: ResolvedTable): bigint {
  const ordered = table.mode === 'long' && data === code + 8 && userCode === userData + 8;
  return ordered ? (BigInt(userData - 8) << 48n) | (BigInt(code) << 32n) : 0n;
}

function* suite(subject: ResolvedTable, world: World, tally: Tally): Generator<readonly Grouped[] | Recurring> {
  const { table, cpu } = subject;
  const { mode } = table;
  // Every slot, and the first beyond the limit.
  const slots = range(Math.min(table.quads.length + 1, ((table.limit + 1) >> 3) + 1, MAX_ENTRIES)).map(
    (index) => index * 8,
  );
  const local = cpu.ldt ? range(Math.min(cpu.ldt.quads.length, SCAFFOLD_INDEX)).map((index) => index * 8 + 4) : [];
  for (const slot of [...slots, ...local]) yield slotProbes(world.cpu, mode, slot, tally);
  const entries = [...entriesOf(cpu.gdt), ...(cpu.ldt ? entriesOf(cpu.ldt, true).slice(0, SCAFFOLD_INDEX) : [])];
  for (const entry of entries)
    if (entry.descriptor.p && lookUp(cpu, entry.selector)) yield probesOn(entry, mode, world, tally);
  yield [...roleProbes(subject, world)];
}

function probesOn(entry: Entry, mode: Mode, world: World, tally: Tally): readonly Grouped[] | Recurring {
  const { selector, quad, descriptor: d } = entry;
  const make = (): Grouped[] => [...entryProbes(entry, mode, world)];
  // What a gate or a TSS does depends on the rest of the table.
  if (isGate(d) || !d.s || selector >= LOW_SLOTS_END) return make();
  const key = `${mode} ${selector} ${quad} at ${unmappedOffset(d, world)}`;
  const probes = listFor(key, make);
  return probes.every((probe) => isRunnable(world, world.cpu, probe, { ok: true }))
    ? recurring(key, probes, tally)
    : probes;
}

function* entryProbes({ selector, descriptor: d }: Entry, mode: Mode, world: World): Generator<Grouped> {
  const probe = (group: string, cpl: number, operation: Operation, where: ProtectedMode = mode): Grouped => ({
    mode: where,
    cpl,
    operation,
    group,
  });
  if (!isGate(d) && isReadable(d)) {
    const { first, last } = extent(d);
    const checked = mode === 'long' ? 'compatibility' : mode;
    const inside = unmappedOffset(d, world);
    for (const offset of new Set(
      [inside, first - 1, last, last + 1].filter((each) => each >= 0 && each <= 0xffff_ffff),
    )) {
      yield probe('bases and limits', 0, { op: 'read', selector, offset: BigInt(offset) }, checked);
    }
    yield probe('bases and limits', 0, { op: 'write', selector, offset: BigInt(inside) }, checked);
    if (mode === 'long')
      yield probe('bases and limits', 0, { op: 'read', selector, offset: BigInt(inside), register: 'fs' });
  }
  if (isCode(d) || isGate(d)) {
    const offset = isCode(d) ? BigInt(unmappedOffset(d, world)) : 0n;
    const group = isConforming(d)
      ? 'conforming code'
      : isCode(d)
        ? 'far jumps'
        : d.kind === 'task-gate'
          ? 'task switches'
          : 'call gates';
    for (const cpl of RINGS)
      yield probe(group, cpl, { op: isCode(d) ? 'jmp' : 'call', selector: selector | cpl, offset });
  }
  if (d.kind === 'tss' && bitsOf(d) === 32) yield probe('task switches', 0, { op: 'call', selector, offset: 0n });
}

function* roleProbes({ table: { mode }, roles, cpu }: ResolvedTable, world: World): Generator<Grouped> {
  const code = roles.userCode === undefined ? undefined : lookUp(cpu, roles.userCode);
  if (code && isCode(code)) {
    const [selector, offset, stack] = [
      roles.userCode ?? 0,
      BigInt(unmappedOffset(code, world)),
      roles.userData ?? scaffold('data', 3),
    ];
    for (const op of ['iret', 'retf'] as const)
      yield { mode, cpl: 0, operation: { op, selector, offset, stack }, group: 'ring 3 and back' };
  }
  if (roles.tss !== undefined) {
    yield { mode, cpl: 3, operation: { op: 'interrupt', ist: 0 }, group: 'ring 3 and back' };
    for (const slot of mode === 'long' ? range(7) : [])
      yield { mode, cpl: 3, operation: { op: 'interrupt', ist: slot + 1 }, group: 'IST' };
    const user = { ...world.cpu, cpl: 3 };
    const open = cpu.tr
      ? range(Math.min(cpu.tr.bytes.length * 8, 0x1_0000))
          .filter((port) => portAccess(user, port).ok)
          .slice(0, 4)
      : OPEN_PORTS;
    for (const port of new Set([...open, ...open.map((each) => (each + 1) & 0xffff), 0x3f8]))
      yield { mode, cpl: 3, operation: { op: 'io', port }, group: 'I/O bitmap' };
  }
  if (world.star) {
    yield { mode, cpl: 3, operation: { op: 'syscall', star: world.star }, group: 'SYSCALL and SYSRET' };
    yield { mode, cpl: 0, operation: { op: 'sysret', star: world.star }, group: 'SYSCALL and SYSRET' };
  }
}

/** An offset within the segment that leads outside the probe kernel's own memory, if there is one. */
function unmappedOffset(segment: Segment, world: World): number {
  const { first, last } = isCode(segment) ? { first: 0, last: byteLimit(segment) } : extent(segment);
  const candidates = [first + 0x5123, first, last].filter((offset) => offset <= last);
  return (
    candidates.find((offset) => !world.isMapped(BigInt.asUintN(32, segment.base + BigInt(offset)))) ??
    Math.min(first, 0xffff_ffff)
  );
}
