import type { Capture } from '../capture/capture.ts';
import { InputError, quoted } from '../errors/errors.ts';
import { didYouMean } from '../errors/suggest.ts';
import { listed } from '../x86/describe.ts';
import { selectorHex } from '../x86/selector.ts';
import { rules, stateRules } from './all-rules.ts';
import { audit, raise, withCrash } from './audit.ts';
import { blamed } from './blame.ts';
import { contextsOf } from './build-context.ts';
import { emulatorWrongRule } from './causes/emulator-wrong.ts';
import { pastFindings } from './earlier-states.ts';
import { bySeverity } from './ranking.ts';
import type { Finding, Raised } from './rule.ts';
import { comparisonRules } from './rules/comparison-rules.ts';
import { loggedCrash } from './rules/logged-crash.ts';
import { resultRules } from './rules/result-rules.ts';
import { notRunRule, runRules } from './rules/run-rules.ts';

/** Everything that is wrong with a capture, worst first: one finding for a cause, and like findings folded. */
export function judge(capture: Capture, ignore: readonly string[] = [], set = stateRules): Finding[] {
  if (capture.logged) return [loggedCrash(capture.logged)].filter(({ rule }) => !ignore.includes(rule));
  const contexts = contextsOf(capture);
  const started = capture.stop?.started !== false;
  const state = contexts.flatMap((context) => {
    // The CPU is then in a state that no real one would be in.
    const wrong = raise([emulatorWrongRule], context, ignore);
    return wrong.length > 0 ? wrong : withCrash(context, started ? audit(context, ignore, set) : [], ignore);
  });
  const isEmulatorWrong = state.some(({ rule }) => rule === emulatorWrongRule.id);
  const followsFromIt = ({ fault }: Raised): boolean =>
    isEmulatorWrong && fault?.registers.ip === capture.fault?.registers.ip;
  const all = [
    ...state,
    ...(started ? pastFindings(capture, state, ignore).filter((each) => !followsFromIt(each)) : []),
  ];
  const [first] = contexts;
  // The kernel did not get as far as a table of its own.
  const hasRootCause = state.some(({ subjects }) => subjects[0] === 'table' && subjects[1] === 'fault');
  if (first)
    all.push(
      ...raise(
        [...runRules, ...comparisonRules, ...resultRules],
        first,
        hasRootCause ? [...ignore, 'loader-table'] : ignore,
      ),
    );
  if (first && !all.some(({ severity }) => severity === 'error')) all.push(...raise([notRunRule], first));
  const crashFirst = (a: Raised, b: Raised): number => Number(b.event !== undefined) - Number(a.event !== undefined);
  return fold(
    withoutMissingSteps(all, capture)
      .sort((a, b) => bySeverity(a, b) || crashFirst(a, b))
      .map((raised) => blamed(raised, capture)),
    capture.cpus.length > 1,
  );
}

export function checkRuleIds(ids: readonly string[]): void {
  const known = rules.map(({ id }) => id);
  const unknown = ids.find((id) => !known.includes(id));
  if (unknown !== undefined) {
    throw new InputError(
      `there is no rule ${quoted(unknown)}${didYouMean(unknown, known)}. \`gdtlab explain rules\` lists them`,
    );
  }
}

function fold(raised: readonly Raised[], severalCpus: boolean): Finding[] {
  const groups = new Map<string, Raised[]>();
  for (const draft of raised) {
    const key = `${draft.rule} ${draft.severity === 'note'} ${draft.variant}`;
    const group = groups.get(key);
    if (group) group.push(draft);
    else groups.set(key, [draft]);
  }
  return [...groups.values()].map((group) => {
    const {
      rule,
      severity,
      basis,
      selector,
      message,
      fix,
      event,
      fields,
      corrected,
      at,
      events,
      patch,
      betterSelector,
    } = group[0] as Raised;
    const also = [
      ...new Set(
        group.flatMap((other) => (other.selector === null || other.selector === selector ? [] : other.selector)),
      ),
    ];
    const likewise = also.length > 0 ? ` Likewise ${listed(also.map(selectorHex))}.` : '';
    const cpus = severalCpus ? [...new Set(group.map(({ cpu }) => cpu))] : undefined;
    return {
      rule,
      severity,
      basis,
      selector,
      message: message + likewise,
      fix,
      event,
      fields,
      corrected,
      also: likewise ? also : undefined,
      cpus,
      at,
      events,
      patch,
      betterSelector,
    };
  });
}

/** Only if something else tells of the failure. */
function withoutMissingSteps(all: readonly Raised[], { panic, fault }: Capture): Raised[] {
  const isStandingAlone = ({ isOfMissingStep, event }: Raised): boolean =>
    isOfMissingStep === true && event === undefined;
  const hasCrashed = fault !== undefined && !fault.meant && all.some(({ event }) => event !== undefined);
  return all.filter((raised) => !((hasCrashed || panic) && isStandingAlone(raised)));
}
