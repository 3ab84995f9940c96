// Judges one CPU at one moment: one finding for a cause, and the crash on the finding that caused it.

import { faultText } from '../capture/history/event-text.ts';
import { tableOf } from '../x86/model/state.ts';
import { indexOf, isLocal } from '../x86/selector.ts';
import { vectors } from '../x86/vectors.ts';
import { stateRules } from './all-rules.ts';
import { faultOf, isUndeliveredPageFault, suspects } from './crash-suspects.ts';
import { entryPatch, type Patch } from './patch.ts';
import { byRank } from './ranking.ts';
import type { Draft, Raised, Rule, Subject } from './rule.ts';
import type { RuleContext } from './rule-context.ts';
import { crashRules } from './rules/crash-rules.ts';

export function raise(set: readonly Rule[], context: RuleContext, ignore: readonly string[] = []): Raised[] {
  const cpu = context.live?.index ?? 0;
  const vector = faultOf(context)?.chain[0]?.vector;
  // A batch asks every rule about every table, and flatMap would take a twentieth of its time.
  const raised: Raised[] = [];
  for (const { id, predicts, layer, basis, madeBy, isOfMissingStep, check } of set) {
    const isOfOtherCrash = vector !== undefined && predicts !== undefined && !predicts.includes(vector);
    if (isOfOtherCrash || ignore.includes(id)) continue;
    for (const draft of check(context))
      raised.push({
        ...draft,
        basis: draft.basis ?? basis ?? 'model',
        patch: draft.patch ?? patchOf(context, draft),
        rule: id,
        layer,
        madeBy,
        isOfMissingStep,
        cpu,
      });
  }
  return raised.sort(byRank);
}

function patchOf({ live, cpu, partial }: RuleContext, { selector, corrected }: Draft): Patch | undefined {
  if (!live || partial || selector === null || corrected === undefined) return undefined;
  const { base } = isLocal(selector) ? live.registers.segments.ldtr : live.registers.gdtr;
  return entryPatch(base, selector, tableOf(cpu, selector)?.quads[indexOf(selector)] ?? 0n, corrected);
}

/** A finding about an entry that the file's code has yet to complete, or about something that it may yet add. */
function isProvisional({ capture }: RuleContext, { selector, subjects }: Draft): boolean {
  const changed = capture.generated?.table.reading?.changed?.selectors;
  if (!changed || subjects[0] === 'table' || subjects[0] === 'limit') return false;
  return selector === null
    ? subjects[0] !== 'entry changed'
    : changed.includes(selector & ~7) || subjects[0] === 'entry user stack';
}

export function audit(context: RuleContext, ignore: readonly string[], set = stateRules): Raised[] {
  const raised = raise(set, context).filter((draft) => !isProvisional(context, draft));
  const isIgnored = ({ rule }: Raised): boolean => ignore.includes(rule);
  const lost = raised.find((draft) => draft.severity === 'error' && draft.subjects[0] === 'table' && !isIgnored(draft));
  if (lost) return [lost];
  // An ignored rule still silences the warnings about its subjects, but the errors that were left to it come out.
  const [claimed, waived] = [new Map<Subject, Raised>(), new Set<Subject>()];
  return raised.filter((draft) => {
    const subject = draft.subjects[0] ?? 'run';
    if (isIgnored(draft)) {
      for (const each of draft.severity === 'note' ? [] : draft.subjects) waived.add(each);
      return false;
    }
    const owner = claimed.get(subject);
    const folds = owner?.rule === draft.rule && owner.selector !== draft.selector;
    if (owner && !folds && owner.severity !== 'note') return false;
    for (const each of draft.subjects) if (!claimed.has(each)) claimed.set(each, draft);
    // The style of a borrowed table is not the kernel's business.
    return draft.severity === 'error' || !(context.live?.borrowedFrom || waived.has(subject));
  });
}

/** Puts the crash on the finding that caused it, or else gives it a finding of its own. */
export function withCrash(
  context: RuleContext,
  raised: readonly Raised[],
  ignore: readonly string[],
): readonly Raised[] {
  const fault = faultOf(context);
  if (!fault) return raised;
  const errors = raised.filter(({ severity }) => severity === 'error');
  // A table that is not mapped cannot be what a page fault elsewhere came from.
  const [{ vector, cr2 } = { vector: -1 }] = fault.chain;
  const { base, limit } = fault.registers.gdtr;
  const isElsewhere =
    vector === vectors.pageFault &&
    fault.interrupt === undefined &&
    cr2 !== undefined &&
    (cr2 < base || cr2 > base + BigInt(limit));
  const isBystander = isElsewhere && context.live?.table?.length === 0;
  const undelivered = isUndeliveredPageFault(fault) && errors.find(({ subjects }) => subjects.includes('tss'));
  const blamed = [...(isBystander ? [] : (['table'] as const)), ...suspects(context)].flatMap((subject) =>
    errors.filter(({ subjects }) => subjects.includes(subject)),
  );
  const gate = errors.find(({ subjects }) => subjects[0] === 'delivery');
  const own = undelivered || (blamed.find((each) => each !== gate) ?? raise(crashRules, context, ignore)[0]);
  // The check that failed in the delivery comes first. The exception stays a finding if its cause is known.
  const cause = gate ?? own;
  if (!cause) return raised;
  const message = fault.engineSays ? `${cause.message} The emulator logged: "${fault.engineSays}".` : cause.message;
  return [
    { ...cause, message, event: faultText(fault), fault },
    ...raised.filter((other) => other !== cause && !(undelivered && other.subjects[0] === 'fault')),
  ];
}
