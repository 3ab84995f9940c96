// What a failed check has read: these bytes, that register, the operands of that instruction.

import type { Capture } from '../../capture/capture.ts';
import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { isFromDevice } from '../../capture/cpu-state.ts';
import { eventsOf } from '../../capture/history/events.ts';
import type { Position } from '../../capture/position.ts';
import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import { segmentLayout, writeField } from '../../x86/descriptor-layout.ts';
import type { Registers } from '../../x86/registers.ts';
import { linearIp } from '../../x86/registers.ts';
import { isLocal, isNull } from '../../x86/selector.ts';
import { vectors } from '../../x86/vectors.ts';
import { blamedSelector } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import type { Finding } from '../rule.ts';
import { crashInputs } from './crash-inputs.ts';
import type { CheckInput } from './inputs.ts';
import { entryInputs, ringStackOf } from './inputs.ts';

export interface CheckInputs {
  /** The instruction that read them. Without one, the end of the run. */
  readonly at?: bigint;
  /** Its run is the last before this position. By default, the last of all. */
  readonly before?: Position;
  /** Whether that came before the fault or the end of the run, as an LGDT does. */
  readonly isEarlier?: boolean;
  /** Whether it never began, as it could not be fetched or an interrupt came first. The record then has only earlier runs of it. */
  readonly neverRan?: boolean;
  /** Whether no descriptor is to blame, so that a return which pops the CPU's own frame has popped the wrong slot. */
  readonly isOfStack?: boolean;
  readonly cpu: number;
  readonly inputs: readonly CheckInput[];
}

/** The likeliest comes first. */
export function checkInputsOf(finding: Finding, capture: Capture): CheckInputs[] {
  const fault = finding.event === undefined ? undefined : (faultIn(finding, capture) ?? capture.fault);
  const live = capture.cpus.find(({ index }) => index === (fault?.cpu ?? finding.cpus?.[0] ?? 0)) ?? capture.cpus[0];
  if (!live || isLoadedTwice(capture, fault)) return [];
  const cpu = live.index;
  const at = fault && linearIp(fault.registers);
  const of = (inputs: readonly CheckInput[], place = at): CheckInputs[] =>
    inputs.length > 0
      ? [
          {
            at: place,
            isEarlier: place !== at,
            neverRan: place === at && fault && neverRan(fault),
            isOfStack: finding.selector === null,
            cpu,
            inputs,
          },
        ]
      : [];
  const { patch } = finding;
  const named = patch
    ? of(patchInputs(patch), patch.kind === 'msr' ? capture.fastCallWrite : (patch.at ?? at))
    : of(entryInputs(finding, live));
  // A page fault inside a table comes from the table's address.
  const { cr2 = -1n } = fault?.chain[0] ?? {};
  const load = eventsOf(capture.history, 'lgdt', 'lidt').findLast(
    ({ address, register: { base, limit } }) =>
      address === finding.at?.address ||
      (cr2 >= base &&
        cr2 <= base + BigInt(limit) &&
        fault?.clues?.walk?.physical === undefined &&
        !fault?.clues?.isInImage),
  );
  const isOfLimit = patch !== undefined && 'transient' in patch && (patch.before ^ patch.after) >> 16n === 0n;
  const blamed = fault?.chain[0] && blamedSelector(fault.chain[0]);
  // The finding is about the table as a whole, and the crash tells which entry was needed.
  const needed =
    blamed === undefined || blamed >> 2 === (finding.selector ?? 0) >> 2 || finding.corrected !== undefined
      ? []
      : of(entryInputs({ selector: blamed }, live));
  const operand: CheckInput[] =
    load?.operand === undefined
      ? []
      : [{ kind: 'linear', address: load.operand, size: live.registers.mode === 'long' ? 10 : 6 }];
  const loaded = of(operand, load?.address).map((check) => ({ ...check, before: load?.latest }));
  const task = taskInputs(finding, live, fault);
  // Where the TSS is to blame, the fault is only where its stack was needed.
  const crashed = fault && task.length === 0 ? crashInputs(fault, live).flatMap((inputs) => of(inputs)) : [];
  const arrival = fault?.clues?.arrival;
  const isOfOperand =
    (finding.selector === null || !live.table?.some(looksMeant)) && !(patch && patch.at === load?.address);
  // A sound descriptor that is the wrong one has the wrong selector.
  const isEntrysFault = patch !== undefined || finding.corrected !== undefined || finding.fields !== undefined;
  return [
    ...(isOfOperand ? loaded : needed),
    ...(fault && (!patch || finding.selector === null) ? of(baseInputs(fault.registers)) : []),
    ...(isEntrysFault ? named : []),
    ...(isOfLimit ? of([{ kind: 'declaration', address: patch.before >> 16n }]) : []),
    ...(arrival ? of([{ kind: 'target' }], arrival.at.address) : crashed),
    ...(isEntrysFault ? [] : [...of(task), ...named]),
    ...(isOfOperand ? [] : loaded),
    ...(task.length > 0 ? of(entryInputs({ selector: finding.selector, fields: ['base'] }, live)) : []),
  ];
}

export function neverRan(fault: Fault): boolean {
  return (
    isFromDevice(fault) ||
    (fault.chain[0]?.vector === vectors.pageFault && fault.chain[0].cr2 === linearIp(fault.registers))
  );
}

/** The busy bit is then the CPU's own doing, and no value is wrong. */
function isLoadedTwice({ history }: Capture, fault?: Fault): boolean {
  const operation = fault?.instruction?.operation;
  return operation?.op === 'ltr' && eventsOf(history, 'ltr').some(({ selector }) => selector === operation.selector);
}

function faultIn({ events = [] }: Finding, { history = [] }: Capture): Fault | undefined {
  const last = history[events.at(-1) ?? -1];
  return last && 'fault' in last ? last.fault : undefined;
}

function patchInputs(patch: Patch): CheckInput[] {
  const mask = patch.before ^ patch.after;
  if ('address' in patch) return [{ kind: patch.kind, address: patch.address, size: patch.size, mask }];
  return patch.kind === 'msr'
    ? [{ kind: 'msr', number: patch.number, mask }]
    : [{ kind: 'register', name: patch.kind, mask }];
}

function taskInputs({ selector }: Finding, live: CpuCapture, fault?: Fault): CheckInput[] {
  const isOfTask =
    selector === live.registers.segments.tr.selector && !isNull(selector) && !fault?.instruction?.operation;
  return isOfTask ? [ringStackOf(live)] : [];
}

/** A segment that is nearly flat moves every address a little, and the crash comes anywhere. */
function baseInputs({ segments, gdtr, mode }: Registers): CheckInput[] {
  const moved = (['cs', 'ss', 'ds'] as const)
    .map((name) => segments[name])
    .filter(
      ({ selector, base, limit }) => base !== 0n && (limit === 0xffff_ffff || base % 16n !== 0n) && !isLocal(selector),
    );
  const mask = writeField(0n, segmentLayout.base, -1n);
  return mode === 'protected'
    ? moved.map(({ selector }) => ({ kind: 'linear', address: gdtr.base + BigInt(selector & ~7), size: 8, mask }))
    : [];
}
