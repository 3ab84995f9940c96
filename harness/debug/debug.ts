// Runs a kernel to its crash, runs it again to just before that, and hands it to gdb.

import { isFromDevice } from '../../capture/cpu-state.ts';
import { placeText } from '../../capture/history/event-text.ts';
import { eventsOf } from '../../capture/history/events.ts';
import { InputError } from '../../errors/errors.ts';
import { findCommand, required } from '../../host/programs.ts';
import { CODE_SAMPLE_BYTES } from '../../inputs/kernel.ts';
import type { Result } from '../../report/result.ts';
import { lineText } from '../../report/summary.ts';
import { resultText } from '../../report/terminal.ts';
import { EFER } from '../../x86/register-bits.ts';
import type { Registers } from '../../x86/registers.ts';
import { linearIp } from '../../x86/registers.ts';
import { checkPlan, withKernel } from '../check/check.ts';
import type { CheckOptions } from '../check/options.ts';
import { planOf } from '../check/options.ts';
import type { QemuGuest } from '../engines/qemu/guest.ts';
import { Boot } from '../examine/boot.ts';
import type { RunPlan, Stops } from '../recording/run-plan.ts';
import { withEmulator } from '../recording/start-emulator.ts';
import { NoRerun } from '../rerun/budget.ts';
import { Rerun } from '../rerun/rerun.ts';
import { runGdb } from './run-gdb.ts';

export interface DebugOptions extends CheckOptions {
  readonly at?: 'fault' | 'origin';
  /** Commands for gdb. */
  readonly ex?: readonly string[];
  readonly say: (text: string) => void;
  readonly onGdb: () => void;
}

/** Without `until`, the kernel's entry or else its reset. */
interface Target {
  readonly until?: Stops['until'];
  readonly text: string;
  /** Whether the kernel is known to stay out of long mode. */
  readonly isNarrow: boolean;
}

/** Gives gdb's exit status. */
export async function debug(path: string, given: DebugOptions): Promise<number | undefined> {
  required('gdb');
  const { until, at = 'fault', say, ...rest } = given;
  const options = { ...rest, engine: until === undefined ? undefined : ('qemu' as const) };
  return withKernel(path, options, async (kernel) => {
    const plan = { ...planOf(path, kernel, { ...options, until }), countsRuns: true };
    const rerun = new Rerun(plan);
    try {
      if (rerun.sideEffect) {
        say(`The kernel can be booted only once, so gdtlab has not looked for its fault first: ${rerun.sideEffect}.`);
        return (await session({ ...plan, history: false, onProgress: undefined }, firstStop(plan, false, ''), given))
          ?.status;
      }
      const result = await checkPlan(path, rerun, options);
      if (!result.ok || !plan.stops.until) say(resultText({ ...result, debug: undefined }, { brief: true }));
      return await secondSession(rerun, targetOf(result, plan, at), given);
    } finally {
      rerun.close();
    }
  });
}

async function secondSession(rerun: Rerun, target: Target, options: DebugOptions): Promise<number | undefined> {
  // QEMU's stub shows gdb the registers of its own architecture, whatever the CPU's mode.
  const narrow = target.isNarrow && findCommand('qemu-system-i386');
  const loose = target.until?.state && { ...target, until: { ...target.until, isLoose: true } };
  const attempts = [
    ...(narrow ? [{ qemuFile: narrow, target }] : []),
    { target },
    ...(loose ? [{ target: loose }] : []),
  ] as { qemuFile?: string; target: Target }[];
  for (const [index, { qemuFile, target: aim }] of attempts.entries()) {
    const plan = await rerun
      .planOf({ history: false, machine: { qemuFile } }, options.signal)
      .catch((error: unknown) => {
        throw error instanceof NoRerun
          ? new InputError(`gdb needs a second run, and ${error.message}. Give that drive snapshot=on`)
          : error;
      });
    const ended = await session(plan, aim, options, index === attempts.length - 1);
    if (ended) return ended.status;
  }
  return undefined;
}

/** Runs the guest to the target, and then gdb. Nothing if it does not come there, and another attempt follows. */
function session(
  plan: RunPlan,
  { until, text }: Target,
  { say, ex = [], onGdb }: DebugOptions,
  isLast = true,
): Promise<{ status?: number } | undefined> {
  const isNarrow = plan.machine.qemuFile !== undefined;
  return withEmulator(plan, async (emulator) => {
    await (emulator.guest as QemuGuest).built();
    const start = { realMs: performance.now(), fairMs: emulator.guest.clock.now() };
    const reached = until && (await new Boot(plan, emulator).wait({ until, timeout: plan.stops.timeout }, start));
    const isThere = !reached || reached.stop.kind === 'breakpoint';
    if (!isThere && !isLast) return undefined;
    say(
      isThere
        ? `The guest stands ${text}.`
        : `A second run did not come to ${until?.name}. The guest stands where that run ended, ${reached.stop.text}.`,
    );
    return {
      status: await runGdb(plan, emulator, {
        isNarrow,
        commands: ex,
        onStart: onGdb,
        address: isThere ? until?.address : undefined,
      }),
    };
  });
}

/** Where the guest is stopped if there is no crash to go by. */
function firstStop({ kernel, stops }: RunPlan, isNarrow: boolean, why: string): Target {
  if (stops.until) return { until: stops.until, text: `at ${stops.until.name}`, isNarrow };
  const { elf, elfPath, entries } = kernel;
  const entry =
    entries.at(-1) ??
    (elfPath && elf ? { address: elf.entry, bytes: elf.contents(elf.entry, CODE_SAMPLE_BYTES) } : undefined);
  return entry
    ? { until: { ...entry, name: 'the entry' }, text: `at the kernel's entry${why}`, isNarrow }
    : { text: `at its reset${why}`, isNarrow };
}

function targetOf({ capture, findings }: Result, plan: RunPlan, at: DebugOptions['at']): Target {
  const { kernel, stops } = plan;
  const isLong = ({ efer }: Registers): boolean => (efer & EFER.LME) !== 0n;
  const isNarrow =
    kernel.firmware === 'bios' &&
    kernel.elf?.bits !== 64 &&
    !capture.cpus.some(({ registers }) => isLong(registers)) &&
    !eventsOf(capture.history, 'mode').some(({ to }) => to === 'long');
  const stop = (address: bigint, name: string, more: Partial<NonNullable<Stops['until']>> = {}): Stops['until'] => ({
    address,
    name,
    bytes: kernel.elf?.contents(address, CODE_SAMPLE_BYTES) ?? new Uint8Array(),
    ...more,
  });
  if (stops.until) return firstStop(plan, isNarrow, '');
  const fault = capture.fault?.stateUnknown ? undefined : capture.fault;
  const error = findings.find(({ severity }) => severity === 'error');
  const isData = error?.origin?.some(
    ({ role, address, line }) => role === 'declared' && address === error.at?.address && line === error.at.line,
  );
  if (error?.at && !isData && (at === 'origin' || !fault)) {
    const { address, earlierRuns } = error.at;
    const name = lineText(error.at) ?? placeText(error.at);
    if (!fault || address !== linearIp(fault.registers))
      return {
        until: stop(address, name, { passes: earlierRuns }),
        text: `at ${name}${earlierRuns === undefined ? ', the first time that it runs' : ''}`,
        isNarrow,
      };
  }
  if (fault) {
    const until = stop(linearIp(fault.registers), 'the fault', {
      state: fault.registers,
      isExact: !isFromDevice(fault),
      bytes: new Uint8Array(),
    });
    return {
      until,
      text: `just before the fault${at === 'origin' && isData ? ', as its origin is data and no instruction' : ''}`,
      isNarrow,
    };
  }
  return firstStop(plan, isNarrow, ', as nothing crashed');
}
