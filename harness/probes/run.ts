// Runs probes on an engine, and sets each outcome beside the model's.

import { attempt, type Observed, operationText } from '../../gdt/cpu/operation.ts';
import type { Cpu, Outcome, ProtectedMode } from '../../gdt/cpu/state.ts';
import { EnvironmentError } from '../../gdt/errors.ts';
import type { Parts } from '../../images/parts.ts';
import { BATCH_SIZE, observed, type Probe, probeProgram, RECORD_SIZE } from '../../images/probe-records.ts';
import { PROBE_SYMBOLS } from '../../images/probe-window.ts';
import type { World } from '../../images/probe-world.ts';
import type { Program } from '../../images/program.ts';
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

/** Short lists, each of which runs within one boot. */
type ProbeLists = Iterable<readonly Probe[]>;

interface Batch {
  readonly probes: readonly Probe[];
  readonly outcomes: readonly Outcome[];
  readonly program: Program;
}

/** Works out the first batch at once, which an emulator need not wait for. The function that it returns runs them all. */
export function prepareProbes(
  parts: Parts,
  world: World,
  probes: ProbeLists,
  onResult: OnResult,
): (rig: Rig, options: MachineOptions) => Promise<void> {
  const batches = batchesOf(parts, world, probes, onResult);
  let next = batches.next();
  return async (rig, options) => {
    for (; !next.done; next = batches.next()) await runBatch(rig, world, next.value, options, onResult);
  };
}

function* batchesOf(parts: Parts, world: World, lists: ProbeLists, onResult: OnResult): Generator<Batch> {
  const rings = (mode: ProtectedMode): Cpu[] => [0, 1, 2, 3].map((cpl) => ({ ...world.cpu, mode, cpl }));
  const cpus = { protected: rings('protected'), compatibility: rings('compatibility'), long: rings('long') };
  const empty = (): { probes: Probe[]; outcomes: Outcome[] } => ({ probes: [], outcomes: [] });
  let [early, late] = [empty(), empty()];
  const add = (probe: Probe): void => {
    const cpu = cpus[probe.mode][probe.cpl] as Cpu;
    const expected = attempt(cpu, probe.operation);
    if (!isRunnable(world, cpu, probe, expected)) {
      onResult(probe, 'not-run', expected);
      return;
    }
    // LAR shows accessed bits, so it has to come before any load.
    const part = probe.operation.op === 'lar' ? early : late;
    part.probes.push(probe);
    part.outcomes.push(expected);
  };
  const batch = (): Batch => {
    const [probes, outcomes] = [early.probes.concat(late.probes), early.outcomes.concat(late.outcomes)];
    [early, late] = [empty(), empty()];
    return { probes, outcomes, program: probeProgram(parts, world, probes) };
  };
  for (const list of lists) {
    if (early.probes.length + late.probes.length + list.length > BATCH_SIZE) yield batch();
    list.forEach(add);
  }
  if (early.probes.length + late.probes.length > 0) yield batch();
}

async function runBatch(
  rig: Rig,
  world: World,
  batch: Batch,
  options: MachineOptions,
  onResult: OnResult,
): Promise<void> {
  const { engine, timeout = DEFAULT_SECONDS } = options;
  const size = batch.probes.length * RECORD_SIZE;
  const crash = await rig.run(batch.program, timeout);
  const bytes =
    crash && engine === 'bochs'
      ? await rig.readPhysical(BigInt(PROBE_SYMBOLS.RECORDS), size)
      : await rig.results(PROBE_SYMBOLS.RECORDS, size);
  compare(new DataView(bytes.buffer, bytes.byteOffset, bytes.length), world, batch, options, onResult);
}

function compare(
  records: DataView,
  world: World,
  { probes, outcomes }: Batch,
  { engine = 'qemu', accel }: MachineOptions,
  onResult: OnResult,
): void {
  for (let index = 0; index < probes.length; index++) {
    const [probe, expected] = [probes[index] as Probe, outcomes[index] as Outcome];
    const seen = observed(records, index, probe.operation);
    if (!seen)
      throw new EnvironmentError(
        `the probe kernel crashed on ${accel === 'kvm' ? accel : engine} at ${operationText(probe.operation)}, in ${probe.mode} mode at CPL ${probe.cpl}. Pass --no-probes to boot without it, and report this table to gdtlab`,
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
