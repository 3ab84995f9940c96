// Stands in for Vitest under runner.ts: it collects the tests, and leaves `expect` as it is.

// A name that is built at run time escapes the alias that leads here.
export const { expect } = (await import(`${'vi'}test`.trim())) as typeof import('vitest');

export interface Test {
  readonly name: string;
  readonly body: () => unknown;
}

type Body = (...row: unknown[]) => unknown;

export const tests: Test[] = [];

const withEach = (define: (name: string, body: Body) => unknown) =>
  Object.assign(define, {
    each: (rows: unknown[]) => (name: string, body: Body) => {
      for (const row of rows.map((each) => (Array.isArray(each) ? each : [each])))
        define(name.replace('%s', String(row[0])), () => body(...row));
    },
  });

export const test = withEach((name, body) => tests.push({ name, body }));
export const describe = withEach((_, body) => body());
