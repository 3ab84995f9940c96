// What a failed check has read: these bytes, that register, the operands of that instruction.

import type { Capture } from '../../capture/capture.ts';
import type { CpuCapture, Fault } from '../../capture/cpu-state.ts';
import { isFromDevice } from '../../capture/cpu-state.ts';
import { eventsOf, type TableLoad } from '../../capture/history/events.ts';
import { gatesOf } from '../../capture/idt-gates.ts';
import type { Position } from '../../capture/position.ts';
import { looksMeant } from '../../tables/descriptor-heuristics.ts';
import { segmentLayout, writeField } from '../../x86/descriptor-layout.ts';
import { readNumber } from '../../x86/numbers.ts';
import { PAGE } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import { linearIp, tableMode } from '../../x86/registers.ts';
import { isLocal, isNull } from '../../x86/selector.ts';
import { vectors } from '../../x86/vectors.ts';
import { blamedSelector } from '../crash-suspects.ts';
import type { Patch } from '../patch.ts';
import type { Finding } from '../rule.ts';
import { crashInputs, selectorInputs } from './crash-inputs.ts';
import type { CheckInput } from './inputs.ts';
import { entryInputs, type Refused, refusedBits, ringStackOf } from './inputs.ts';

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
  /** Present if these are the bits that must change. */
  readonly refused?: Refused;
  readonly cpu: number;
  readonly inputs: readonly CheckInput[];
}

/** The first has the bits that were refused, where the finding says which. The rest may have had a part. */
export function checkInputsOf(finding: Finding, capture: Capture): CheckInputs[] {
  const fault = finding.event === undefined ? undefined : (faultIn(finding, capture) ?? capture.fault);
  const live = capture.cpus.find(({ index }) => index === (fault?.cpu ?? finding.cpus?.[0] ?? 0)) ?? capture.cpus[0];
  if (!live || isLoadedTwice(capture, fault)) return [];
  const at = fault && linearIp(fault.registers);
  const of = (inputs: readonly CheckInput[], more: Partial<CheckInputs> = {}): CheckInputs[] => {
    const place = more.at ?? at;
    const common = {
      isEarlier: place !== at,
      neverRan: place === at && fault && neverRan(fault),
      isOfStack: finding.selector === null,
      cpu: live.index,
    };
    return inputs.length > 0 ? [{ ...common, inputs, ...more, at: place }] : [];
  };
  const subject = { finding, capture, live, fault, of };
  const all = [refusedInputs, tableInputs, faultInputs].flatMap((inputsOf) => inputsOf(subject));
  const keyOf = ({ inputs, at }: CheckInputs): string => `${at} ${inputs.map((input) => Object.values(input))}`;
  return all.filter((check, index) => all.findIndex((other) => keyOf(other) === keyOf(check)) === index);
}

interface Subject {
  readonly finding: Finding;
  readonly capture: Capture;
  readonly live: CpuCapture;
  readonly fault?: Fault;
  readonly of: (inputs: readonly CheckInput[], more?: Partial<CheckInputs>) => CheckInputs[];
}

/** The side that the fix changes. Nothing if it offers two, or none. */
function refusedInputs(subject: Subject): CheckInputs[] {
  const { finding, capture, live, fault, of } = subject;
  const { patch, betterSelector, selector } = finding;
  const clues = fault?.clues ?? {};
  if (patch) {
    const load = loadOf(subject);
    const rightAddress = (live.misplacedTss ?? clues.handler?.wrongAddress)?.meant.address;
    const isSelector = 'size' in patch && patch.size === 2;
    const refused = {
      ...refusedBits(patch.before, patch.after),
      rightAddress,
      selector: isSelector ? Number(patch.before) : undefined,
    };
    const at = patch.kind === 'msr' ? capture.fastCallWrite : patch.at;
    return of(patchInputs(patch), { at, refused, before: at === load?.address ? load?.latest : undefined });
  }
  if (fault && betterSelector !== undefined && selector !== null && fault.instruction?.operation) {
    const mask = BigInt(selector ^ betterSelector);
    const refused = { ...refusedBits(BigInt(selector), BigInt(betterSelector)), selector };
    return of(
      selectorInputs(fault).map((input) => ({ ...input, mask })),
      { refused },
    );
  }
  if (isOfTask(subject)) return stackInputs(subject);
  if (clues.foreignCode) {
    const { at, walk } = clues.foreignCode;
    const leaf = walk?.entries.at(-1);
    return leaf
      ? of([{ kind: 'physical', address: leaf.address, size: leaf.size, mask: PAGE.FRAME }])
      : of([{ kind: 'linear', address: at.address, size: 1 }], { refused: { isCode: true } });
  }
  if (fault?.instruction?.control?.register === 'cr3')
    return of([{ kind: 'operands', mask: -1n << 52n }], { refused: { are: 'ones' } });
  return [];
}

/** The stack pointer in the TSS that the finding is about. */
function stackInputs({ live, fault, of }: Subject): CheckInputs[] {
  const vector = fault?.interrupt ?? fault?.chain[0]?.vector;
  const { ist = 0 } = gatesOf({ live, mode: tableMode(live.registers) }).find((gate) => gate.vector === vector) ?? {};
  const ring = ringStackOf(live);
  const input = ist ? { ...ring, address: live.registers.segments.tr.base + BigInt(0x1c + 8 * ist) } : ring;
  const value = readNumber(
    live.tss ?? new Uint8Array(),
    Number(input.address - live.registers.segments.tr.base),
    input.size,
  );
  return of([input], { refused: { are: value === 0n ? 'zeros' : undefined } });
}

/** The table's operand, and the entries that the finding or the error code names. */
function tableInputs(subject: Subject): CheckInputs[] {
  const { finding, live, fault, of } = subject;
  const load = loadOf(subject);
  const size = live.registers.mode === 'long' ? 10 : 6;
  const isBlank = load?.register.base === 0n && load.register.limit === 0;
  const operand =
    load?.operand === undefined
      ? []
      : of([{ kind: 'linear', address: load.operand, size }], {
          at: load.address,
          before: load.latest,
          refused: isBlank ? { are: 'zeros' } : undefined,
        });
  const blamed = fault?.chain[0] && blamedSelector(fault.chain[0]);
  const isOther =
    blamed !== undefined && blamed >> 2 !== (finding.selector ?? 0) >> 2 && finding.corrected === undefined;
  const { patch } = finding;
  const isOfLimit = patch !== undefined && 'transient' in patch && (patch.before ^ patch.after) >> 16n === 0n;
  const isOfEntry = finding.fields !== undefined && finding.betterSelector === undefined && !patch;
  const isOfOperand = finding.selector === null || !live.table?.some(looksMeant);
  return [
    ...(isOfOperand && !patch ? operand : []),
    ...(isOther && !isOfOperand ? of(entryInputs({ selector: blamed }, live)) : []),
    ...(isOfEntry ? of(entryInputs(finding, live)) : []),
    ...(isOfLimit ? of([{ kind: 'declaration', address: patch.before >> 16n }]) : []),
    ...(isOfTask(subject) ? of(entryInputs({ selector: finding.selector, fields: ['base'] }, live)) : []),
  ];
}

/** What the instruction read. Where the TSS is to blame, the fault is only where its stack was needed. */
function faultInputs(subject: Subject): CheckInputs[] {
  const { finding, live, fault, of } = subject;
  if (isOfTask(subject)) return [];
  const entry = finding.patch || finding.betterSelector !== undefined ? [] : of(entryInputs(finding, live));
  if (!fault) return entry;
  const { arrival, walk } = fault.clues ?? {};
  const isNullPointer =
    walk !== undefined && walk.linear < 0x1000n && walk.physical === undefined && fault.instruction !== undefined;
  const refusedIf = ([input]: readonly CheckInput[]): Refused | undefined =>
    isNullPointer && input?.kind === 'address' ? { isPointer: true, are: 'zeros' } : undefined;
  return [
    ...(!finding.patch || finding.selector === null ? of(baseInputs(fault.registers)) : []),
    ...(arrival
      ? of([{ kind: 'target' }], { at: arrival.at.address })
      : crashInputs(fault, live).flatMap((inputs) => of(inputs, { refused: refusedIf(inputs) }))),
    ...entry,
  ];
}

/** The load that the finding names, or in whose table a page fault has struck. */
function loadOf({ finding, capture, fault }: Subject): TableLoad | undefined {
  const { cr2 = -1n } = fault?.chain[0] ?? {};
  const isUnmapped = fault?.clues?.walk?.physical === undefined && !fault?.clues?.isInImage;
  return eventsOf(capture.history, 'lgdt', 'lidt').findLast(
    ({ address, register: { base, limit } }) =>
      (address !== undefined && (address === finding.at?.address || address === finding.patch?.at)) ||
      (isUnmapped && cr2 >= base && cr2 <= base + BigInt(limit)),
  );
}

const isOfTask = ({ finding: { selector }, live, fault }: Subject): boolean =>
  selector === live.registers.segments.tr.selector && !isNull(selector) && !fault?.instruction?.operation;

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
