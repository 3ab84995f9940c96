// Reads the end of a replay, while its memory is still there.

import type { Capture } from '../../../capture/capture.ts';
import type { CpuCapture, Fault } from '../../../capture/cpu-state.ts';
import { eventsOf } from '../../../capture/history/events.ts';
import { judge } from '../../../diagnosis/judge.ts';
import type { CheckInputs } from '../../../diagnosis/origin/check-inputs.ts';
import { checkInputsOf } from '../../../diagnosis/origin/check-inputs.ts';
import type { CheckInput, MemoryInput } from '../../../diagnosis/origin/inputs.ts';
import { isMemory, ringStackOf } from '../../../diagnosis/origin/inputs.ts';
import type { PlacedInput } from '../../../diagnosis/origin/start-trace.ts';
import type { Finding } from '../../../diagnosis/rule.ts';
import { range } from '../../../x86/numbers.ts';
import { LinearMemory, type PhysicalMemory, pageOf } from '../../../x86/paging.ts';
import { linearAt } from '../../../x86/registers.ts';

export interface TracedError {
  readonly finding: Finding;
  readonly checks: readonly { readonly check: CheckInputs; readonly inputs: readonly PlacedInput[] }[];
}

/** What the replay's memory showed at its end. */
export interface Ending {
  readonly subjects: readonly TracedError[];
  readonly live: CpuCapture;
  readonly fault?: Fault;
  readonly ringStack: readonly number[];
  readonly stackTop?: number;
}

/** The errors that the replay has too, with the physical bytes that their checks read. */
export async function endingOf(
  capture: Capture,
  memory: PhysicalMemory,
  errors: readonly Finding[],
  first: Capture,
  ignore?: readonly string[],
): Promise<Ending | undefined> {
  const { fault } = capture;
  const live = capture.cpus.find(({ index }) => index === fault?.cpu) ?? capture.cpus[0];
  if (!live) return undefined;
  const linear = new LinearMemory(memory, live.registers);
  const bytesAt = async ({ kind, address, size }: MemoryInput): Promise<number[]> => {
    const bytes: number[] = [];
    for (let at = address; at < address + BigInt(size); ) {
      const length = Math.min(0x1000 - Number(at - pageOf(at)), size - Number(at - address));
      const start = kind === 'physical' ? at : (await linear.translate(linear.wrap(at)))?.physical;
      if (start !== undefined) bytes.push(...range(length).map((each) => Number(start) + each));
      at += BigInt(length);
    }
    return bytes;
  };
  const again = judge(capture, ignore);
  // QEMU raises none of the faults that only Bochs does, but runs the same instructions up to them.
  const isBochs = eventsOf(first.history, 'exception').some(({ engine }) => engine);
  const subjects: TracedError[] = [];
  for (const finding of errors) {
    const same = again.find(
      ({ rule, selector, event }) =>
        rule === finding.rule && selector === finding.selector && !event === !finding.event,
    );
    const all = same
      ? checkInputsOf(same, capture)
      : isBochs
        ? checkInputsOf(finding, first).map((check) => ({ ...check, before: undefined }))
        : undefined;
    const place = async (input: CheckInput): Promise<PlacedInput> => {
      if (input.kind === 'neighbours')
        return { ...input, table: await bytesAt(input.table), own: await bytesAt(input.own) };
      if (input.kind === 'declaration')
        return { ...input, bytes: await bytesAt({ ...input, kind: 'linear', size: 1 }) };
      return isMemory(input) ? { kind: 'bytes', bytes: await bytesAt(input), mask: input.mask } : input;
    };
    if (all)
      subjects.push({
        finding,
        checks: await Promise.all(
          all.map(async (check) => ({ check, inputs: await Promise.all(check.inputs.map(place)) })),
        ),
      });
  }
  const top = fault && linearAt(fault.registers, 'ss', fault.registers.general.rsp ?? 0n);
  const [stackTop] = top === undefined ? [] : await bytesAt({ kind: 'linear', address: top, size: 1 });
  return { subjects, live, fault, stackTop, ringStack: await bytesAt(ringStackOf(live)) };
}
