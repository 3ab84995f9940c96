import type { Capture } from '../capture.ts';
import { listed } from '../describe.ts';
import { InputError, quoted } from '../errors.ts';
import { didYouMean } from '../formats/suggest.ts';
import { selectorHex } from '../selector.ts';
import { faultOf, suspects } from './crash-cause.ts';
import { crashRules, eventText } from './crash-rules.ts';
import { rules, stateRules } from './index.ts';
import type { Draft, Finding, Rule, Severity, Subject } from './rule.ts';
import { runRules } from './run-rules.ts';
import type { View } from './scene.ts';
import { viewsOf } from './view.ts';

interface Raised extends Draft {
  readonly rule: string;
  readonly cpu: number;
  readonly event?: string;
}

const severities: readonly Severity[] = ['error', 'warning', 'note'];
const bySeverity = (a: { severity: Severity }, b: { severity: Severity }): number =>
  severities.indexOf(a.severity) - severities.indexOf(b.severity);

/** Everything that is wrong with a capture, worst first: one finding for a cause, and like findings folded. */
export function judge(capture: Capture, ignore: readonly string[] = []): Finding[] {
  const views = viewsOf(capture);
  const run = views[0] ? raise(runRules, views[0], ignore) : [];
  const state = views.flatMap((view) =>
    withCrash(view, capture.stop?.started === false ? [] : audit(view, ignore), ignore),
  );
  const crashFirst = (a: Raised, b: Raised): number => Number(b.event !== undefined) - Number(a.event !== undefined);
  return fold(
    [...state, ...run].sort((a, b) => bySeverity(a, b) || crashFirst(a, b)),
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

function raise(set: readonly Rule[], view: View, ignore: readonly string[]): Raised[] {
  const cpu = view.live?.index ?? 0;
  return set.flatMap((rule) =>
    ignore.includes(rule.id) ? [] : rule.check(view).map((draft) => ({ ...draft, rule: rule.id, cpu })),
  );
}

function audit(view: View, ignore: readonly string[]): Raised[] {
  // An ignored rule still claims its subjects, or a more general rule would report the same cause.
  const raised = raise(stateRules, view, []).sort(bySeverity);
  const lost = raised.find(({ severity, subjects }) => severity === 'error' && subjects[0] === 'table');
  if (lost && !ignore.includes(lost.rule)) return [lost];
  const claimed = new Map<Subject, Raised>();
  const kept = raised.filter((draft) => {
    const owner = claimed.get(draft.subjects[0] ?? 'run');
    const folds = owner?.rule === draft.rule && owner.selector !== draft.selector;
    if (owner && !folds && owner.severity !== 'note') return false;
    for (const subject of draft.subjects) if (!claimed.has(subject)) claimed.set(subject, draft);
    return true;
  });
  // The style of a borrowed table is not the kernel's business.
  return kept.filter(
    ({ rule, severity }) => !ignore.includes(rule) && (severity === 'error' || !view.live?.borrowedFrom),
  );
}

/** Puts the crash on the finding that caused it, or else gives it a finding of its own. */
function withCrash(view: View, raised: readonly Raised[], ignore: readonly string[]): readonly Raised[] {
  const fault = faultOf(view);
  if (!fault) return raised;
  const errors = raised.filter(({ severity }) => severity === 'error');
  const blamed = ['table' as const, ...suspects(view)].flatMap((subject) =>
    errors.filter(({ subjects }) => subjects.includes(subject)),
  );
  const cause = blamed[0] ?? raise(crashRules, view, ignore)[0];
  if (!cause) return raised;
  const message = fault.engineSays ? `${cause.message} The emulator logged: "${fault.engineSays}".` : cause.message;
  return [{ ...cause, message, event: eventText(fault) }, ...raised.filter((other) => other !== cause)];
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
    const { rule, severity, selector, message, fix, event, fields, corrected } = group[0] as Raised;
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
      selector,
      message: message + likewise,
      fix,
      event,
      fields,
      corrected,
      also: likewise ? also : undefined,
      cpus,
    };
  });
}
