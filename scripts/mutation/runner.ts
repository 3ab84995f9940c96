// Runs the tests of x86/model and diagnosis for Stryker, inside its own process. Vitest's runner loads the test files
// anew for each mutant, which takes over an hour in all.

import { readdirSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { MutantCoverage } from '@stryker-mutator/api/core';
import { declareFactoryPlugin, PluginKind } from '@stryker-mutator/api/plugin';
import {
  DryRunStatus,
  type MutantRunOptions,
  type MutantRunResult,
  MutantRunStatus,
  type TestResult,
  type TestRunner,
  TestStatus,
} from '@stryker-mutator/api/test-runner';
import { build } from 'esbuild';
import type { Test } from './tests.ts';

const FOLDERS = ['test/x86/model', 'test/diagnosis'];

/** What the code that Stryker has instrumented reads and writes. */
interface Switches {
  activeMutant?: string;
  currentTestId?: string;
  mutantCoverage?: MutantCoverage;
  hitCount?: number;
  hitLimit?: number;
}

const switches: Switches = {};
Object.assign(globalThis, { __stryker__: switches });

/** Beside the tests, so that their paths hold. */
const bundle = (): string => resolve(`test/bundle-${process.pid}.mjs`);
let [loads, unmutated]: [number, Test[]] = [0, []];

/** Mutants come in the order of the source, so the tests that have just killed go first. */
const lastKill = new Map<string, number>();

const load = async (): Promise<Test[]> => (await import(`${pathToFileURL(bundle())}?${loads++}`)).tests;

async function failureOf({ body }: Test): Promise<string | undefined> {
  try {
    await body();
    return undefined;
  } catch (error) {
    return String(error);
  }
}

async function mutantRun(options: MutantRunOptions): Promise<MutantRunResult> {
  const { activeMutant, mutantActivation, testFilter, hitLimit } = options;
  Object.assign(switches, { activeMutant: activeMutant.id, hitCount: 0, hitLimit });
  // A mutant in a module's own statements shows only while the module loads.
  const tests = mutantActivation === 'static' ? await load().catch(String) : unmutated;
  if (typeof tests === 'string') return { status: MutantRunStatus.Error, errorMessage: tests };
  const all = testFilter ?? tests.map((_, index) => String(index));
  const ids = all.toSorted((a, b) => (lastKill.get(b) ?? 0) - (lastKill.get(a) ?? 0));
  for (const [done, id] of ids.entries()) {
    const failureMessage = await failureOf(tests[Number(id)] as Test);
    if (!failureMessage) continue;
    lastKill.set(id, performance.now());
    return { status: MutantRunStatus.Killed, killedBy: [id], failureMessage, nrOfTests: done + 1 };
  }
  return { status: MutantRunStatus.Survived, nrOfTests: ids.length };
}

const runner: TestRunner = {
  capabilities: () => ({ reloadEnvironment: true }),
  async init() {
    const files = FOLDERS.flatMap((folder) => readdirSync(folder).map((name) => `./${folder}/${name}`));
    const imports = files.filter((file) => file.endsWith('.test.ts')).map((file) => `import '${file}';`);
    await build({
      absWorkingDir: process.cwd(),
      stdin: { contents: `${imports.join('')} export { tests } from 'vitest';`, resolveDir: '.' },
      alias: { vitest: './scripts/mutation/tests.ts' },
      ...{ bundle: true, packages: 'external', format: 'esm', platform: 'node', outfile: bundle() },
    });
    unmutated = await load();
  },
  async dryRun() {
    const tests: TestResult[] = [];
    for (const [index, test] of unmutated.entries()) {
      const [id, start] = [String(index), performance.now()];
      switches.currentTestId = id;
      const failureMessage = await failureOf(test);
      const result = { id, name: test.name, timeSpentMs: performance.now() - start };
      tests.push(
        failureMessage
          ? { ...result, status: TestStatus.Failed, failureMessage }
          : { ...result, status: TestStatus.Success },
      );
    }
    switches.currentTestId = undefined;
    return { status: DryRunStatus.Complete, tests, mutantCoverage: switches.mutantCoverage };
  },
  mutantRun,
};

const create = Object.assign((): TestRunner => runner, { inject: [] as const });
export const strykerPlugins = [declareFactoryPlugin(PluginKind.TestRunner, 'in-process', create as never)];
