// What a run on Bochs adds to the same kernel's run on QEMU, which enforces no limits and rights.

import type { Capture } from '../capture/capture.ts';
import type { CpuCapture, Fault } from '../capture/cpu-state.ts';
import { faultText } from '../capture/history/event-text.ts';
import { type ExceptionEvent, eventsOf } from '../capture/history/events.ts';
import { hasNarrowData } from '../capture/history/segment-windows.ts';
import { byteLimit, decode, isGate } from '../x86/descriptor.ts';
import { ACCESSED_BIT } from '../x86/descriptor-layout.ts';
import { CACHE, EFER } from '../x86/register-bits.ts';
import { cacheQuad, linearIp, type Registers } from '../x86/registers.ts';
import { isNull, rplOf } from '../x86/selector.ts';
import { isProtectionFault, SS, TS } from '../x86/vectors.ts';
import { isRefused } from './earlier-states.ts';
import { LIMITS } from './unchecked.ts';

const EXIT_CODE_BYTES = 64n;

export function withoutLimits(capture: Capture, why: string): Capture {
  return { ...capture, unchecked: [{ what: LIMITS, why }, ...(capture.unchecked ?? [])] };
}

/** Whether code has run with a segment whose limit or rights count: one that is null, small, read-only or expand-down. */
export function mayDifferOnBochs({ cpus, history, isComplete }: Capture, usedUnwatchedPrefix = false): boolean {
  if (!isComplete) return true;
  const states = [...cpus, ...(history ?? []).flatMap(({ state }) => state ?? [])];
  if (states.some(({ registers }) => holdsWhatHardwareRefuses(registers))) return true;
  const modeChanges = eventsOf(history, 'mode');
  const ranInRealMode = modeChanges.some(({ from }) => from === 'real');
  // On its way to long mode a kernel runs a few instructions in the older ones, and the plugin checks those of 32 bits.
  const staysInLongMode =
    cpus.every(({ registers }) => registers.mode === 'long') && !modeChanges.some(({ from }) => from === 'long');
  if (staysInLongMode) return ranInRealMode && usedUnwatchedPrefix;

  const code = states.flatMap(({ registers }) =>
    registers.mode === 'real' || registers.mode === 'long' ? [] : [cacheQuad(registers.segments.cs)],
  );
  // Data that the CPU has loaded has its accessed bit set. QEMU does not set that of code.
  const wasLoaded = (quad: bigint): boolean => (quad & ACCESSED_BIT) !== 0n && decode(quad).kind === 'data';
  // The first table to be retired is the loader's.
  const retired = eventsOf(history, 'lgdt').flatMap((load) => load.retired ?? []);
  const data = [...cpus, ...retired.slice(1)].flatMap(({ table = [], ldt = [] }) =>
    [...table, ...ldt].filter(wasLoaded),
  );
  return (
    usedUnwatchedPrefix ||
    [...code, ...data].some(isNarrow) ||
    cpus.some(({ registers }) => registers.mode === 'real' || hasNarrowData(registers)) ||
    eventsOf(history, 'ring').some(({ nulls = [] }) => nulls.length > 0)
  );
}

function isNarrow(quad: bigint): boolean {
  const segment = decode(quad);
  if (isGate(segment) || !segment.s || !segment.p || segment.l) return false;
  const isPlain = segment.kind === 'code' ? (segment.type & 2) === 2 : (segment.type & 6) === 2;
  return !isPlain || byteLimit(segment) !== 0xffff_ffff;
}

/** The loads that QEMU lets through in long mode: code with L=1 and D=1, and a null SS of another ring. */
function holdsWhatHardwareRefuses({ efer, cpl, segments: { cs, ss } }: Registers): boolean {
  const isLongAndDefault = (cs.flags & CACHE.L) !== 0 && (cs.flags & CACHE.DB) !== 0;
  return (efer & EFER.LMA) !== 0n && (isLongAndDefault || (isNull(ss.selector) && rplOf(ss.selector) !== cpl));
}

/** `ran` tells the instructions that ran on QEMU. A fault anywhere else may come from a device that Bochs lacks. */
export function withBochsRun(qemu: Capture, bochs: Capture, ran: (address: bigint) => boolean): Capture {
  const history = qemu.history ?? [];
  const raised = new Set(eventsOf(history, 'exception').map(({ address }) => address));
  const isLast = ({ fault }: ExceptionEvent): boolean => fault === bochs.fault;
  const latest = Math.max(0, ...history.map((event) => event.latest));
  const news = eventsOf(bochs.history, 'exception')
    .map((event) => (isLast(event) ? { ...event, state: bochs.cpus.find(({ index }) => index === event.cpu) } : event))
    .filter(({ address = 0n, fault, state }) => ran(address) && !raised.has(address) && isOfSegment(fault, state))
    .map((event) => ({ ...event, engine: 'bochs' as const, latest: latest + event.latest }));
  const joined = { ...qemu, history: [...history, ...news] };
  if (news.some(isLast)) return { ...joined, cpus: bochs.cpus, fault: onBochs(bochs), stop: bochs.stop };
  const why = divergence(qemu, bochs, ran);
  return why ? withoutLimits(joined, why) : joined;
}

/** After QEMU has wrongly stopped a kernel, only Bochs has seen the rest. A crash there is the one to report. */
export function pastWrongRefusal(qemu: Capture, bochs: Capture): Capture {
  if (!bochs.fault || bochs.fault.meant) return qemu;
  const unchecked = {
    what: 'the run on QEMU',
    why: `QEMU is wrong where ${faultText(qemu.fault as Fault)}, so this is the run on Bochs`,
  };
  return { ...bochs, fault: onBochs(bochs), unchecked: [unchecked, ...(bochs.unchecked ?? [])] };
}

function isOfSegment(fault: Fault, state?: CpuCapture): boolean {
  const vector = fault.chain[0]?.vector ?? 0;
  // The model of an instruction does not cover the stack of an interrupt.
  return (
    isProtectionFault(vector) &&
    state !== undefined &&
    (isRefused(fault, state) || (fault.interrupt !== undefined && (vector === SS || vector === TS)))
  );
}

function divergence(
  qemu: Capture,
  { stop, fault, cpus }: Capture,
  ran: (address: bigint) => boolean,
): string | undefined {
  if (stop?.kind === 'timeout' || stop?.kind === 'after') return 'Bochs, which enforces them, fell behind QEMU';
  const lead = 'Bochs, which enforces them, went another way';
  if (fault && !fault.meant) return `${lead}: ${faultText(fault)}`;
  const [here, there] = [qemu.cpus[0]?.registers, cpus[0]?.registers];
  if (!stop?.started || !here || !there || (stop.missed && !qemu.stop?.missed)) return lead;
  const ip = linearIp(there);
  // The two have their power switches at different ports, and a kernel halts if its write does nothing.
  const past = ip - linearIp(here);
  if (qemu.stop?.status !== undefined && (stop.status !== undefined || (past >= 0n && past <= EXIT_CODE_BYTES)))
    return undefined;
  const isSame =
    stop.kind === 'halt' && qemu.stop?.kind === 'halt' ? ip === linearIp(here) : stop.kind === qemu.stop?.kind;
  return isSame && (stop.kind !== 'idle' || ran(there.halted ? ip - 1n : ip)) ? undefined : lead;
}

const onBochs = ({ fault }: Capture): Fault | undefined => fault && { ...fault, engine: 'bochs' };
