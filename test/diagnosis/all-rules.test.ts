// Runs the cases in cases/. Each states all the errors and warnings that it expects, so that one cause gives one finding.

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { rules, stateRules } from '../../diagnosis/all-rules.ts';
import { judge } from '../../diagnosis/judge.ts';
import { addressCases } from './cases/addresses.ts';
import { crashCases } from './cases/crashes.ts';
import { frameCases } from './cases/frames.ts';
import { gdtrCases } from './cases/gdtr.ts';
import { idtCases } from './cases/idt.ts';
import { instructionCases } from './cases/instructions.ts';
import { modeCases } from './cases/modes.ts';
import { pagingCases } from './cases/paging.ts';
import { registerCases } from './cases/registers.ts';
import { runCases } from './cases/runs.ts';
import { segmentCases } from './cases/segments.ts';
import { selectorCases } from './cases/selectors.ts';
import { tableCases } from './cases/tables.ts';
import { transitionCases } from './cases/transitions.ts';
import { tssCases } from './cases/tss.ts';

const cases = {
  ...{ ...addressCases, ...crashCases, ...frameCases, ...gdtrCases, ...idtCases, ...instructionCases, ...modeCases },
  ...{ ...pagingCases, ...registerCases, ...runCases, ...segmentCases, ...selectorCases, ...tableCases, ...tssCases },
  ...transitionCases,
};

test('the cases are of exactly the rules that there are', () => {
  expect(Object.keys(cases).sort()).toEqual(rules.map(({ id }) => id).sort());
});

test.each(Object.keys(cases))('%s has a case at its worst severity, and a twin in which it is quiet', (id) => {
  const seen = cases[id].map(({ severity }) => severity);
  expect(['error', 'warning', 'note'].find((each) => seen.includes(each))).toBe(
    rules.find((rule) => rule.id === id).severity,
  );
  expect(seen).toContain(undefined);
});

test('the order of the rules changes no finding', () => {
  const captures = Object.values(cases).flatMap((each) => each.map(({ capture }) => capture));
  const expected = captures.map((capture) => judge(capture));
  const orders = fc.sample(fc.shuffledSubarray([...stateRules], { minLength: stateRules.length }), {
    seed: 18,
    numRuns: 3,
  });
  for (const order of [stateRules.toReversed(), ...orders])
    expect(captures.map((capture) => judge(capture, [], order))).toEqual(expected);
});

describe.each(Object.keys(cases))('%s', (id) => {
  test.each(cases[id].map((each) => [`${each.severity ?? 'quiet'}: ${each.name}`, each]))(
    '%s',
    (_, { capture, severity, words, beside, fields }) => {
      const findings = judge(capture);
      const own = findings.find(({ rule }) => rule === id);
      const others = findings.filter((each) => each !== own && each.severity !== 'note');
      expect([own?.severity, ...others.map((each) => `${each.severity} ${each.rule}`)]).toEqual([severity, ...beside]);
      if (!own) return;
      expect(`${own.message} Fix: ${own.fix}`).toMatch(words);
      expect(own).toMatchObject(fields);
      // Nothing that was unknown has leaked into the words.
      for (const text of [own.message, own.fix || 'none'])
        expect(text).toMatch(/^(?!.*((?<!it )undefined|NaN|false|\[object))\S/s);
      expect(own.selector === null || Number.isInteger(own.selector)).toBe(true);
      if (id !== 'check-not-run') expect(judge(capture, [id]).map(({ rule }) => rule)).not.toContain(id);
    },
  );
});
