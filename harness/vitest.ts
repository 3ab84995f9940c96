// `import 'gdtlab/vitest'` adds these matchers, which print through the same code as the command line. It exports a `test`
// that can launch kernels.

import { basename } from 'node:path';
import { expect } from 'vitest';
import { diffSnapshot, snapshotOf } from '../capture/snapshot/compare.ts';
import { snapshotText } from '../capture/snapshot/file.ts';
import { checkRuleIds } from '../diagnosis/judge.ts';
import { InputError } from '../errors/errors.ts';
import { writeWhole } from '../host/output-file.ts';
import { tableInMemory } from '../inputs/table-input.ts';
import type { Result } from '../report/result.ts';
import { resultText } from '../report/terminal.ts';
import { printable } from '../report/text.ts';
import { type Difference, differenceText } from '../tables/diff.ts';
import type { Table } from '../tables/table.ts';
import { compareLive } from './boot/read-back.ts';
import { compareAll } from './check/expected-table.ts';
import { isComparable, readSnapshot } from './check/regression.ts';
import { diffTables } from './tables/diff.ts';

export { test } from './live/fixture.ts';

interface GdtMatchers<Return> {
  /** A table is this one; or a result's CPU holds it, in memory and in its hidden caches. */
  toMatchTable(expected: Table | readonly bigint[]): Return;
  /** A result has no error; with `strict`, no warning either. */
  toPassAudit(options?: { readonly strict?: boolean }): Return;
  /** A result has a finding of this rule, and if given about this selector. */
  toHaveFinding(rule: string, selector?: number): Return;
  /** The result of `check` matches this snapshot file. With `update`, the file is written. */
  toMatchGdtSnapshot(path: string, options?: { readonly update?: boolean }): Return;
}

declare module 'vitest' {
  // Vitest 4 and 5 give it different type parameters. All have defaults, so a declaration with none fits both.
  interface Matchers extends GdtMatchers<void> {}
}

interface Verdict {
  readonly pass: boolean;
  readonly message: () => string;
}

const isResult = (value: unknown): value is Result => typeof value === 'object' && value !== null && 'capture' in value;

/** Throws, so that a wrong argument cannot pass under `.not`. */
function resultOf(received: unknown): Result {
  if (isResult(received)) return received;
  throw new InputError(
    `expected the result of boot, check or explain${received instanceof Promise ? '; this is a promise, so await it' : ''}`,
  );
}

function compared(what: string, differences: readonly Difference[]): Verdict {
  const lines = differences.slice(0, 50).map((each) => `\n  ${printable(differenceText(each))}`);
  return {
    pass: differences.length === 0,
    message: () =>
      lines.length > 0
        ? `It differs from ${what}:${lines.join('')}`
        : `Expected it to differ from ${what}, but it is the same.`,
  };
}

const incomplete = (result: Result): Verdict => ({
  pass: false,
  message: () => `There is nothing to compare:\n${resultText(result, { brief: true })}`,
});

expect.extend({
  toMatchTable(received: unknown, expected: Table | readonly bigint[]): Verdict {
    const isTable =
      Array.isArray(received) || (typeof received === 'object' && received !== null && 'quads' in received);
    const result = isTable ? undefined : resultOf(received);
    const { generated, cpus: [cpu] = [] } = result?.capture ?? {};
    const table = tableInMemory(expected, Array.isArray(expected) && generated ? { mode: generated.table.mode } : {});
    if (!result) return compared('the table', diffTables(table, tableInMemory(received as Table, {})));
    if (result.command === 'explain' && generated) return compared('the table', diffTables(table, generated.table));
    if (!cpu || !isComparable(result.capture)) return incomplete(result);
    if (!generated) return compared('the table', compareAll(table, result.capture.cpus));
    const contents = diffTables({ ...generated.table, contents: table.contents }, generated.table);
    return compared('the table', [...compareLive(table, generated.roles, cpu), ...contents]);
  },

  toPassAudit(received: unknown, { strict = false } = {}): Verdict {
    const result = resultOf(received);
    const pass = result.ok && !(strict && result.findings.some(({ severity }) => severity === 'warning'));
    return {
      pass,
      message: () => `Expected the audit to ${pass ? 'fail' : 'pass'}:\n${resultText(result, { brief: true })}`,
    };
  },

  toHaveFinding(received: unknown, rule: string, selector?: number): Verdict {
    const result = resultOf(received);
    checkRuleIds([rule]);
    const pass = result.findings.some(
      (each) =>
        each.rule === rule &&
        (selector === undefined ||
          [each.selector, ...(each.also ?? [])].some((about) => about !== null && about >> 2 === selector >> 2)),
    );
    return {
      pass,
      message: () => `Expected ${pass ? 'no' : 'a'} finding ${rule}:\n${resultText(result, { verbose: true })}`,
    };
  },

  toMatchGdtSnapshot(received: unknown, path: string, { update = false } = {}): Verdict {
    const result = resultOf(received);
    if (result.command !== 'check') throw new InputError('a snapshot is taken of the result of check or attach');
    const { capture } = result;
    if (!isComparable(capture) || (update && capture.deadlock)) return incomplete(result);
    const stored = readSnapshot(path);
    if (update) writeWhole(path, snapshotText(snapshotOf(capture), stored));
    else if (!stored)
      return { pass: false, message: () => `There is no snapshot ${path}. Pass { update: true } once to write it.` };
    return compared(`the snapshot ${path}`, update || !stored ? [] : diffSnapshot(stored, capture, basename(path)));
  },
});
