// The line that --json prints for an input. Fields may be added to it; none may go.

import type { Place } from '../capture/clues.ts';
import { patchText } from '../diagnosis/patch.ts';
import type { Difference } from '../tables/diff.ts';
import { kindName } from '../x86/describe.ts';
import { bitsOf, byteLimit, isGate } from '../x86/descriptor.ts';
import { entriesOf } from '../x86/descriptor-table.ts';
import { hex, quadHex } from '../x86/numbers.ts';
import { eventJson, maybeHex } from './json-history.ts';
import type { Result } from './result.ts';
import { framesOf } from './standing.ts';
import { type Annotated, annotated, mainTable } from './summary.ts';

const VERSION = 1;
const EMPTY = { entries: [], cpus: [], fault: null, findings: [], history: [], unchecked: [] };

const mapValues = <Value>(record: Readonly<Record<string, Value>>, change: (value: Value) => unknown): object =>
  Object.fromEntries(Object.entries(record).map(([key, value]) => [key, change(value)]));

const placeJson = (place: Place): object => ({ ...place, address: hex(place.address) });

export function resultJson(result: Result): object {
  const {
    input,
    ok,
    command,
    engine,
    cpus,
    fault,
    findings,
    capture,
    steps,
    cpuWrites,
    probes,
    serial,
    snapshotWritten,
  } = result;
  const loadedTable = mainTable(result);
  const frames = framesOf(result).map(placeJson);
  return {
    version: VERSION,
    input,
    ok,
    command,
    engine,
    mode: loadedTable?.mode,
    roles: capture.generated && mapValues(capture.generated.roles, hex),
    entries: loadedTable
      ? annotated(loadedTable, loadedTable.partial ? loadedTable.entries : entriesOf(loadedTable.cpu.gdt)).map(
          entryJson,
        )
      : [],
    cpus: cpus.map(({ mode, cpl, gdtr, table, segments }, at) => ({
      index: capture.cpus[at]?.index,
      mode,
      cpl,
      gdtr: { base: hex(gdtr.base), limit: hex(gdtr.limit) },
      table: table.map(quadHex),
      segments: mapValues(segments, ({ selector, base, limit, flags }) => ({
        selector: hex(selector),
        base: hex(base),
        limit: hex(limit),
        flags: hex(flags),
      })),
    })),
    fault: fault && {
      ...fault,
      errorCode: maybeHex(fault.errorCode),
      address: maybeHex(fault.address),
      backtrace: fault.backtrace?.map(placeJson),
      instruction: capture.fault?.instruction?.text,
      cr2: maybeHex(capture.fault?.chain[0]?.cr2),
    },
    findings: findings.map(({ selector, corrected, also, at, origin, patch, betterSelector: _, ...rest }) => ({
      ...rest,
      selector: maybeHex(selector),
      corrected: corrected === undefined ? undefined : quadHex(corrected),
      also: also?.map((each) => hex(each)),
      at: at && placeJson(at),
      origin: origin?.map(placeJson),
      patch: patch && {
        where: patch.where,
        text: patchText(patch),
        before: hex(patch.before),
        after: hex(patch.after),
      },
    })),
    history:
      capture.history?.map((event, index) => {
        const { file, line } = result.history[index] ?? {};
        return { ...eventJson(event), file, line };
      }) ?? [],
    unchecked: result.unchecked,
    stop: capture.stop && { ...capture.stop, ...(frames[0] && { at: frames[0], backtrace: frames }) },
    steps: steps?.map((step) => ({ ...step, selector: maybeHex(step.selector) })),
    cpuWrites: cpuWrites?.map(({ selector, bit }) => ({ selector: hex(selector), bit })),
    probes,
    serial,
    snapshotWritten,
    panic: result.panic,
    debug: result.debug,
    name: result.name,
    endedGuest: result.endedGuest,
  };
}

export function errorJson(input: string, kind: 'input' | 'environment', message: string): object {
  return { version: VERSION, input, ok: false, ...EMPTY, error: { kind, message } };
}

export function diffJson(first: string, second: string, differences: readonly Difference[]): object {
  const findings = differences.map(({ where, selector, field, expected, actual }) => ({
    rule: 'table-mismatch',
    severity: 'error',
    selector: maybeHex(selector),
    message: `${where} ${field}: ${expected} in ${first}, ${actual} in ${second}.`,
    fix: 'correct whichever of the two is wrong',
  }));
  return {
    version: VERSION,
    input: first,
    other: second,
    ok: differences.length === 0,
    ...EMPTY,
    findings,
    differences: differences.map((each) => ({ ...each, selector: maybeHex(each.selector) })),
  };
}

function entryJson({ selector, quad, descriptor: d, name, roles }: Annotated): object {
  const common = {
    selector: hex(selector),
    kind: d.kind,
    quad: quadHex(quad),
    name,
    roles: roles.length > 0 ? roles : undefined,
  };
  if (d.kind === 'null') return common;
  const fields = isGate(d)
    ? { target: hex(d.target), offset: hex(d.offset), count: d.count }
    : { base: hex(d.base), limit: hex(byteLimit(d)), g: d.g, db: d.db, l: d.l, avl: d.avl };
  return {
    ...common,
    description: kindName(d),
    bits: bitsOf(d),
    type: hex(d.type),
    dpl: d.dpl,
    present: d.p === 1,
    ...fields,
  };
}
