// From what a run showed to its result: findings, proofs, origins and source lines.

import { relative } from 'node:path';
import type { Capture } from '../../capture/capture.ts';
import { asPossibility } from '../../diagnosis/ranking.ts';
import { commandLine } from '../../host/tools.ts';
import { listOf } from '../../inputs/list-of.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import type { Result } from '../../report/result.ts';
import { hex } from '../../x86/numbers.ts';
import { engineOf } from '../engines/machine.ts';
import { machineProperty } from '../engines/qemu/command-line/machine-config.ts';
import { wordsOf } from '../engines/qemu/command-line/syntax.ts';
import type { RecordedRun } from '../examine/boot.ts';
import type { RunPlan } from '../recording/run-plan.ts';
import { proved } from '../rerun/prove.ts';
import type { Rerun } from '../rerun/rerun.ts';
import { withSourceLines } from './add-source-lines.ts';
import type { CheckOptions } from './options.ts';
import { regression } from './regression.ts';

/** It is called within `Rerun.withBudget`. */
export type RunJudge = (capture: Capture, recorded: RecordedRun) => Promise<Result>;

/** It reads the user's stored files now, so that a bad one fails before the boot. */
export async function judgeOf(path: string, rerun: Rerun, options: CheckOptions): Promise<RunJudge> {
  const { plan } = rerun;
  const compare = await regression(options);
  return async (capture, recorded) => {
    const result = { ...compare(path, capture), engine: engineOf(plan.machine), serial: recorded.serial };
    const proven = options.prove ? await proved(result, rerun, recorded, options.ignore) : result;
    // The decoder is loaded only for a run that has failed.
    const traces = options.origin !== false && proven.findings.some(({ severity }) => severity === 'error');
    const traced = traces
      ? await (await import('../rerun/origins/trace-origins.ts')).withOrigins(proven, rerun, recorded, options.ignore)
      : proven;
    const worded = {
      ...traced,
      findings: traced.findings.map(asPossibility),
      symbolsNote: symbolsNote(plan.symbolMap),
      debug: debugCommand(path, plan, options, traced),
    };
    const lacksSuccess = options.successCode !== undefined && capture.stop?.status !== options.successCode;
    return withSourceLines(worded, plan.symbolMap, options.signal?.aborted ? undefined : options.signal, lacksSuccess);
  };
}

/** Where the symbols came from, if the user did not say; or what would give source lines. */
function symbolsNote({ foundIn, linkedLabels, debugFile: { elf } }: SymbolMap): string | undefined {
  if (linkedLabels.length === 0)
    return 'No ELF file was found that matches the kernel. For source lines, build it with -g, and name its ELF file with --symbols.';
  const sentences = [
    foundIn && `The symbols are from ${foundIn}, whose code matches the guest's.`,
    !elf?.hasSection(/debug_line$|^\.stab$/) && 'For source lines, build the kernel with -g.',
  ];
  return sentences.filter(Boolean).join(' ') || undefined;
}

/** The command that opens gdb on this crash. */
function debugCommand(
  path: string,
  { kernel, machine, launcher }: RunPlan,
  options: CheckOptions,
  { capture, findings }: Result,
): string | undefined {
  const { table, loadAddress } = options;
  if (!capture.fault || capture.fault.meant || !kernel.path || (table !== undefined && typeof table !== 'string'))
    return undefined;
  const flag = (name: string, ...values: (string | number | undefined | false)[]): string[] =>
    values.flatMap((value) => (value === undefined || value === false ? [] : [`--${name}`, String(value)]));
  // Of the user's own command line, the machine and its further disks matter.
  const own = machine.qemuArguments.flatMap((each) => {
    if (each.name === 'drive') return { ...each, value: `${each.value},snapshot=on` };
    return each.name === 'cpu' ? each : [];
  });
  const type = machineProperty(machine.qemuArguments, 'type');
  const rest = launcher ? [...(type ? ['-machine', type] : []), ...wordsOf(own)] : (options.qemuArgs ?? []);
  const isDiskUnderUefi = kernel.firmware === 'uefi' && kernel.kind !== 'uefi';
  const firmware = options.firmware ?? (launcher && isDiskUnderUefi && 'uefi');
  return commandLine('gdtlab', [
    'debug',
    launcher ? relative('', kernel.path) : path,
    ...flag('symbols', ...listOf(options.symbols)),
    ...flag('table', table),
    ...flag('load-address', loadAddress !== undefined && hex(loadAddress)),
    ...flag('append', machine.append),
    ...flag('initrd', ...machine.initrd),
    ...flag('smp', machine.cpus > 1 && machine.cpus),
    ...flag('memory', options.memory),
    ...flag('firmware', firmware),
    ...flag('at', findings[0]?.origin?.some(({ blamed }) => blamed) === true && 'origin'),
    ...(rest.length > 0 ? ['--', ...rest] : []),
  ]);
}
