// Runs a kernel again with each fix made in the guest, and says what happened.

import type { Capture } from '../../capture/capture.ts';
import { isSameFault } from '../../capture/cpu-state.ts';
import { placeText } from '../../capture/history/event-text.ts';
import { eventsOf } from '../../capture/history/events.ts';
import { judge } from '../../diagnosis/judge.ts';
import { type Patch, patchText } from '../../diagnosis/patch.ts';
import type { Finding } from '../../diagnosis/rule.ts';
import type { Result } from '../../report/result.ts';
import { capitalised } from '../../x86/describe.ts';
import { linearIp } from '../../x86/registers.ts';
import type { RecordedRun } from '../examine/boot.ts';
import { Patcher } from './apply-patch.ts';
import type { Rerun } from './rerun.ts';

/** How many faults in a row are mended, and how many findings are tried. */
const [MOST_ROUNDS, MOST_FINDINGS, MOST_MOMENTS] = [4, 3, 48];

export async function proved(
  result: Result,
  rerun: Rerun,
  first: RecordedRun,
  ignore?: readonly string[],
): Promise<Result> {
  rerun.budget.doing = 'running again with the fix';
  const tried = result.findings.filter(({ severity, patch }) => severity !== 'note' && patch).slice(0, MOST_FINDINGS);
  const findings: Finding[] = [];
  for (const finding of result.findings)
    findings.push(
      tried.includes(finding)
        ? await prove(finding, result, rerun, first, ignore).catch((error: unknown) => ({
            ...finding,
            trial: `Not proved: ${rerun.whyOf(error)}.`,
          }))
        : finding,
    );
  return { ...result, findings };
}

async function prove(
  first: Finding,
  result: Result,
  rerun: Rerun,
  run: RecordedRun,
  ignore?: readonly string[],
): Promise<Finding> {
  const { plan } = rerun;
  // Only Bochs raises some faults, so only Bochs can show that they are gone.
  const engine = eventsOf(result.capture.history, 'exception').find((event) => event.engine)?.engine;
  // How much of the firmware runs depends on when its timer ticks. Only a Multiboot kernel is sure to have left it behind.
  const hasSteadyCount = !engine && plan.kernel.direct && plan.kernel.pieces !== undefined;
  const patches: Patch[] = [];
  const moments = new Set<bigint>();
  const story: string[] = [];
  let [finding, capture, known] = [first as Finding | undefined, result.capture, result.findings];
  let blocksBefore = run.blocksOfCode;
  while (finding?.patch && patches.length < MOST_ROUNDS) {
    const { patch } = finding;
    patches.push(patch);
    for (const moment of momentsOf(capture)) moments.add(moment);
    const patcher = new Patcher(patches, [...moments]);
    const { capture: after, blocksOfCode } = await rerun.run({ machine: engine && { engine }, patcher, logsAll: true });
    const findings = judge(after, ignore).filter(({ severity }) => severity !== 'note');
    const change = `${patches.length > 1 ? 'With that and' : 'with'} ${patchText(patch)}`;
    const ranLess =
      hasSteadyCount && blocksOfCode !== undefined && blocksBefore !== undefined
        ? blocksOfCode < blocksBefore
        : wasPassed(after, capture);
    const isSooner =
      isEarlier(after, capture) ||
      (ranLess && after.fault !== undefined && !after.fault.meant && capture.fault !== undefined);
    const stays = isSooner || findings.some((other) => isSame(other, finding as Finding));
    blocksBefore = blocksOfCode;
    if (finding === first && !patcher.made.has(patch))
      return { ...first, trial: `Not proved: the run had no moment at which ${patch.where} could be changed.` };
    // Another part of the same mistake may still be in the way.
    if (finding === first && stays && !isSooner && findings[0]?.patch && findings[0].patch.where !== patch.where)
      return {
        ...first,
        trial: `Not proved: ${change} the kernel ${outcomeOf(after, findings[0])}. The fix may need more than that change.`,
      };
    if (finding === first && stays) {
      const trial = `${capitalised(change)} the kernel ${outcomeOf(after, findings[0])}, so that is not the fix.`;
      return { ...first, proof: 'refuted', fix: 'none is known', corrected: undefined, patch: undefined, trial };
    }
    if (stays || !patcher.made.has(patch)) break;
    const news = findings.filter((other) => other.event !== undefined || !known.some((each) => isSame(each, other)));
    const next = news.find(({ severity }) => severity === 'error');
    story.push(`${change} the kernel ${outcomeOf(after, next)}.`);
    [finding, capture, known] = [next, after, findings];
  }
  return { ...first, basis: 'proved', proof: 'confirmed', trial: `Proved: ${story.join(' ')}` };
}

/** The instructions that read a table, as far as the run has shown them. */
function momentsOf({ history = [], fault }: Capture): bigint[] {
  const events = history.filter(({ kind }) => kind !== 'table-write');
  return [
    ...events.slice(-MOST_MOMENTS).flatMap(({ address }) => address ?? []),
    ...Object.values(fault?.clues?.lastRuns ?? {}).map(({ address }) => address),
    ...(fault ? [linearIp(fault.registers)] : []),
  ];
}

const isSame = (a: Finding, b: Finding): boolean =>
  a.rule === b.rule &&
  (a.patch ? a.patch.where === b.patch?.where : a.selector === b.selector && a.at?.address === b.at?.address);

/** Where no blocks of code are counted: whether the new fault is at an instruction that the history shows to have worked. */
function wasPassed({ fault }: Capture, { history = [] }: Capture): boolean {
  return history.some((event) => fault && !('fault' in event) && event.address === linearIp(fault.registers));
}

/** Whether the change has made the kernel crash before it came as far. */
function isEarlier(after: Capture, before: Capture): boolean {
  const steps = ({ history = [] }: Capture): number => eventsOf(history, 'lgdt', 'lidt', 'paging').length;
  const isAlike = before.fault !== undefined && after.fault !== undefined && isSameFault(before.fault, after.fault);
  return (
    after.fault !== undefined &&
    !after.fault.meant &&
    after.isComplete === before.isComplete &&
    (steps(after) < steps(before) || (isAlike && !judge(after)[0]?.patch))
  );
}

function outcomeOf({ stop, fault }: Capture, next?: Finding): string {
  if (!next) {
    const ends = { halt: 'ran on to its halt', idle: 'ran on until it was idle', timeout: 'ran on to the time-out' };
    return ends[stop?.kind as keyof typeof ends] ?? `ran on to the stop ${stop?.text}`;
  }
  const place = next.at ? ` at ${placeText(next.at)}` : '';
  return `${fault ? 'met' : 'ran on, and showed'} ${next.rule}${place}`;
}
