// Runs probes on an engine, and sets each outcome beside the model's.

import { attempt, type Observed, operationText } from '../../gdt/cpu/operation.ts';
import type { Cpu, Outcome, ProtectedMode } from '../../gdt/cpu/state.ts';
import { EnvironmentError } from '../../gdt/errors.ts';
import type { Parts } from '../../images/parts.ts';
import { BATCH_SIZE, observed, type Probe, probeProgram, RECORD_SIZE } from '../../images/probe-records.ts';
import { PROBE_SYMBOLS } from '../../images/probe-window.ts';
import type { World } from '../../images/probe-world.ts';
import type { MachineOptions, Rig } from '../machine.ts';
import { type EngineDifference, knownDifference } from './engine-differences.ts';
import { isRunnable } from './runnable.ts';

export type Verdict = 'agreed' | 'known-difference' | 'not-run' | 'surprise';

/** `seen` is absent for a probe that was not run. */
export type OnResult = (
  probe: Probe,
  verdict: Verdict,
  expected: Outcome,
  seen?: Observed,
  difference?: EngineDifference,
) => void;

export const DEFAULT_SECONDS = 10;

/** LAR shows accessed bits, so in each batch it has to come before any load. */
export async function runProbes(
  rig: Rig,
  parts: Parts,
  world: World,
  probes: Iterable<Probe>,
  options: MachineOptions,
  onResult: OnResult,
): Promise<void> {
  const cpus = new Map<ProtectedMode, Cpu[]>();
  for (const mode of ['protected', 'compatibility', 'long'] as const)
    cpus.set(
      mode,
      [0, 1, 2, 3].map((cpl) => ({ ...world.cpu, mode, cpl })),
    );
  let [early, late]: [Probe[], Probe[]] = [[], []];
  let [earlyOutcomes, lateOutcomes]: [Outcome[], Outcome[]] = [[], []];
  const flush = async (): Promise<void> => {
    await runBatch(rig, parts, world, early.concat(late), earlyOutcomes.concat(lateOutcomes), options, onResult);
    [early, late, earlyOutcomes, lateOutcomes] = [[], [], [], []];
  };
  for (const probe of probes) {
    const cpu = cpus.get(probe.mode)?.[probe.cpl] as Cpu;
    const expected = attempt(cpu, probe.operation);
    if (!isRunnable(world, cpu, probe, expected)) {
      onResult(probe, 'not-run', expected);
      continue;
    }
    const first = probe.operation.op === 'lar';
    (first ? early : late).push(probe);
    (first ? earlyOutcomes : lateOutcomes).push(expected);
    if (early.length + late.length === BATCH_SIZE) await flush();
  }
  if (early.length + late.length > 0) await flush();
}

async function runBatch(
  rig: Rig,
  parts: Parts,
  world: World,
  probes: readonly Probe[],
  outcomes: readonly Outcome[],
  options: MachineOptions,
  onResult: OnResult,
): Promise<void> {
  const { engine = 'qemu', accel = 'tcg', timeout = DEFAULT_SECONDS } = options;
  const crash = await rig.run(probeProgram(parts, world, probes), timeout);
  const bytes =
    crash && engine === 'bochs'
      ? await rig.readPhysical(BigInt(PROBE_SYMBOLS.RECORDS), probes.length * RECORD_SIZE)
      : await rig.results(PROBE_SYMBOLS.RECORDS, probes.length * RECORD_SIZE);
  const records = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  for (let index = 0; index < probes.length; index++) {
    const [probe, expected] = [probes[index] as Probe, outcomes[index] as Outcome];
    const seen = observed(records, index, probe.operation);
    if (!seen)
      throw new EnvironmentError(
        `the probe kernel crashed on ${engine} at ${operationText(probe.operation)}, in ${probe.mode} mode at CPL ${probe.cpl}. Pass --no-probes to boot without it, and report this table to gdtlab`,
      );
    if (agree(expected, seen)) {
      onResult(probe, 'agreed', expected, seen);
      continue;
    }
    const difference = accel === 'kvm' ? undefined : knownDifference(engine, world.cpu, probe, expected, seen);
    onResult(probe, difference ? 'known-difference' : 'surprise', expected, seen, difference);
  }
}

/** The model names only what the instruction changes. A push's linear address is not observed. */
function agree(expected: Outcome, seen: Observed): boolean {
  if (!expected.ok || !seen.ok)
    return !expected.ok && !seen.ok && expected.vector === seen.vector && expected.errorCode === seen.errorCode;
  return (
    expected.zf === seen.zf &&
    expected.value === seen.value &&
    expected.task === seen.task &&
    (expected.cs === undefined || expected.cs === seen.cs) &&
    (expected.ss === undefined || expected.ss === seen.ss) &&
    (expected.sp === undefined || expected.sp === seen.sp) &&
    (seen.linear === undefined || expected.linear === seen.linear)
  );
}
