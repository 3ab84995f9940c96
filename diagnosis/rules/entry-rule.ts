import { capitalised } from '../../x86/describe.ts';
import type { Entry } from '../../x86/descriptor-table.ts';
import { entryName } from '../../x86/selector.ts';
import { type Draft, entrySubject, type Rule } from '../rule.ts';
import type { RuleContext, Use } from '../rule-context.ts';

interface Verdict extends Omit<Draft, 'subjects' | 'selector' | 'message'> {
  /** Follows "Entry 3". */
  readonly says: string;
  readonly also?: Draft['subjects'];
  /** Whether the CPU's state says nothing else after this mistake. */
  readonly isRoot?: boolean;
  /** Whether the entry is well formed, so that a running kernel which never names it has no defect. */
  readonly mattersOnlyInUse?: boolean;
}

/** `uses` are those that name this entry. */
type EntryCheck = (entry: Entry, uses: readonly Use[], context: RuleContext) => Verdict | undefined | false;

/** A rule that looks at one entry at a time. */
export function entryRule(rule: Omit<Rule, 'check'>, check: EntryCheck): Rule {
  return {
    ...rule,
    check: (context) => {
      const drafts: Draft[] = [];
      for (const entry of context.entries) {
        const uses = context.uses.filter(({ selector }) => (selector & ~3) === entry.selector);
        const verdict = check(entry, uses, context);
        if (verdict) drafts.push(draftOf(verdict, entry, uses, context));
      }
      return drafts;
    },
  };
}

function draftOf(verdict: Verdict, { selector }: Entry, uses: readonly Use[], context: RuleContext): Draft {
  const { says, also = [], isRoot, mattersOnlyInUse, ...rest } = verdict;
  const isHarmless = uses.length === 0 && (context.coversOtherData || (context.live && mattersOnlyInUse));
  return {
    ...rest,
    severity: isHarmless ? 'note' : rest.severity,
    selector,
    subjects: isRoot ? ['table', 'fault'] : [entrySubject(selector), ...also],
    message: `${capitalised(entryName(selector))} ${says}.`,
  };
}

/** An entry that nothing uses is never an error. */
export function errorIfUsed(uses: readonly Use[], ...kinds: Use['as'][]): 'error' | 'warning' {
  return uses.some(({ as, origin }) => origin !== 'sysexit' && (kinds.length === 0 || kinds.includes(as)))
    ? 'error'
    : 'warning';
}
