// What `boot`, `check` and `explain` return.

import type { Capture, Printed } from '../capture/capture.ts';
import type { Place } from '../capture/clues.ts';
import { eventText } from '../capture/history/event-text.ts';
import { checkRuleIds, judge } from '../diagnosis/judge.ts';
import { bySeverity } from '../diagnosis/ranking.ts';
import type { Finding } from '../diagnosis/rule.ts';
import { exitStatusRule } from '../diagnosis/rules/result-rules.ts';
import { uncheckedOf } from '../diagnosis/unchecked.ts';
import type { CpuWrite } from '../tables/diff.ts';
import type { Unchecked } from '../tables/unchecked.ts';
import type { TableRegister } from '../x86/gdtr.ts';
import { type CpuMode, linearIp, type SegmentCache } from '../x86/registers.ts';
import type { SelectorRegister } from '../x86/selector.ts';

export interface JudgeOptions {
  /** Warnings fail too. */
  readonly strict?: boolean;
  /** Ids of rules to turn off. */
  readonly ignore?: readonly string[];
}

export interface CpuState {
  readonly mode: CpuMode;
  readonly cpl: number;
  readonly gdtr: TableRegister;
  /** Read back from guest memory. */
  readonly table: readonly bigint[];
  readonly segments: Readonly<Record<SelectorRegister, SegmentCache>>;
}

export interface FaultSummary {
  /** Of the first exception. Null if the engine keeps no log of it. */
  readonly vector: number | null;
  readonly errorCode: number | null;
  readonly address: bigint | null;
  readonly symbol: string | null;
  /** The stub's step. */
  readonly step: string | null;
  readonly file?: string;
  readonly line?: number;
  /** The faulting instruction, and then the calls that led to it. */
  readonly backtrace?: readonly Place[];
}

export interface EventSummary {
  readonly kind: string;
  readonly cpu: number;
  /** The instruction. Null where only its effect was seen. */
  readonly address: bigint | null;
  readonly symbol: string | null;
  /** For the events that led to a finding, where the kernel has DWARF. */
  readonly file?: string;
  readonly line?: number;
  readonly text: string;
  /** How often it was seen. */
  readonly count: number;
}

export interface Step {
  readonly name: string;
  readonly status: 'proved' | 'scaffold' | 'skipped' | 'failed' | 'not reached';
  readonly selector?: number;
}

export interface ProbeCount {
  readonly group: string;
  /** Seen on the engine, as the model says. */
  readonly engine: number;
  /** From the model alone: the engine does not check it, or the probe could not run. */
  readonly model: number;
}

export interface Result {
  readonly command: 'boot' | 'check' | 'explain';
  readonly input: string;
  readonly ok: boolean;
  readonly findings: readonly Finding[];
  readonly cpus: readonly CpuState[];
  readonly fault: FaultSummary | null;
  /** What happened in a kernel's run, in order. */
  readonly history: readonly EventSummary[];
  /** What was not looked at, and why. */
  readonly unchecked: readonly Unchecked[];
  readonly engine?: Engine | 'kvm';
  readonly steps?: readonly Step[];
  /** The accessed and busy bits that the CPU set. */
  readonly cpuWrites?: readonly CpuWrite[];
  readonly probes?: readonly ProbeCount[];
  /** The end of the kernel's serial output. */
  readonly serial?: string;
  /** The snapshot file, if `update` wrote it. */
  readonly snapshotWritten?: string;
  /** The last words of a kernel that stopped after a panic, and where it printed them. */
  readonly panic?: Printed;
  /** @internal For a run that does not get ✓: each CPU's place, and then its callers. */
  readonly frames?: readonly (readonly Place[])[];
  /** @internal Shown with a run that does not get ✓. */
  readonly symbolsNote?: string;
  /** After a crash: the command that opens gdb on it. */
  readonly debug?: string;
  /** Under `run`: what tells this QEMU from the command's others, and whether gdtlab ended it. */
  readonly name?: string;
  readonly endedGuest?: boolean;
  /** @internal The input's path from gdtlab's own folder, where the command has gone to another. */
  readonly path?: string;
  /** @internal Everything that was seen. Its shape may change in any release. */
  readonly capture: Capture;
}

export function checkJudgeOptions({ ignore = [] }: JudgeOptions): void {
  checkRuleIds(ignore);
}

export function resultOf(
  command: Result['command'],
  input: string,
  capture: Capture,
  { strict, ignore }: JudgeOptions,
): Result {
  const findings = judge(capture, ignore);
  const ok = !findings.some(({ severity }) => severity === 'error' || (strict && severity === 'warning'));
  const cpus = capture.cpus.map(({ registers: { mode, cpl, gdtr, segments }, table = [] }) => ({
    mode,
    cpl,
    gdtr,
    table,
    segments,
  }));
  const { fault } = capture;
  const first = fault?.chain[0];
  const summary = fault && {
    vector: first?.vector ?? null,
    errorCode: first?.errorCode ?? null,
    address: fault.stateUnknown ? null : linearIp(fault.registers),
    symbol: fault.symbol ?? null,
    step: fault.step ?? null,
  };
  const logged = capture.logged && {
    vector: capture.logged.exception?.vector ?? null,
    errorCode: capture.logged.exception?.errorCode ?? null,
    address: capture.logged.address ?? null,
    symbol: null,
    step: null,
  };
  const history = (capture.history ?? []).map((event) => {
    const { kind, cpu, address = null, symbol = null, count } = event;
    return { kind, cpu, address, symbol, text: eventText(event), count };
  });
  const unchecked = uncheckedOf(capture);
  return {
    command,
    input,
    ok,
    findings,
    cpus,
    fault: summary ?? logged ?? null,
    history,
    unchecked,
    panic: capture.panic && { on: capture.panic.on, text: capture.panic.text },
    capture,
  };
}

/** Adds the finding for a guest that has not ended QEMU with this status. */
export function withSuccessCode(
  result: Result,
  successCode: number | undefined,
  { ignore = [] }: JudgeOptions,
): Result {
  const capture = { ...result.capture, successCode };
  const added =
    successCode === undefined ? [] : judge(capture, ignore).filter(({ rule }) => rule === exitStatusRule.id);
  if (added.length === 0) return result;
  return { ...result, ok: false, capture, findings: [...result.findings, ...added].sort(bySeverity) };
}

export type Engine = 'qemu' | 'bochs';

/**
 * `!` is for a run without an error that gdtlab does not vouch for: a panic, a lost log, or a time-out that ended a
 * guest at work. A guest that is still on a borrowed table then may be a loader in its menu.
 */
export function markOf({ ok, capture: { panic, stop, cpus } }: Result): '✓' | '!' | '✗' {
  if (!ok) return '✗';
  const mayBeLoader = stop?.guest === 'waiting' && cpus[0]?.borrowedFrom !== undefined;
  const isCutShort = stop?.hasLostLog || (stop?.kind === 'timeout' && (stop.guest === 'working' || mayBeLoader));
  return panic || isCutShort ? '!' : '✓';
}
