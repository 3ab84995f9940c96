// A table that a TypeScript or JavaScript module exports. The module is run.

import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

import { InputError } from '../../errors/errors.ts';
import { packageRoot } from '../../host/package-root.ts';
import type { Table } from '../../tables/table.ts';

export async function moduleTable(path: string): Promise<Table> {
  if (path === '-') throw new InputError('a module is read from a file, so that its imports can be found');
  const { createJiti } = await import('jiti');
  const options = { moduleCache: false, fsCache: false };
  // The module gets this gdtlab, whether or not its own project has installed one. It is loaded beforehand, as for a
  // require() jiti would take seconds to turn it into CommonJS.
  const gdtlab = await createJiti(resolve(path), options).import(join(packageRoot(), 'dist/harness/index.js'));
  const jiti = createJiti(resolve(path), { ...options, virtualModules: { gdtlab } });
  const exported = await Promise.resolve()
    .then(() =>
      jiti.evalModule(readFileSync(path, 'utf8'), { filename: resolve(path), async: true, forceTranspile: true }),
    )
    .then((all) => (all as { default?: unknown }).default ?? all)
    .catch((error: unknown) => {
      throw new InputError(`running it failed: ${error instanceof Error ? error.message : String(error)}`);
    });
  if (!isTable(exported))
    throw new InputError("its default export is not a table. Write: export default table('long', { … })");
  return exported;
}

function isTable(value: unknown): value is Table {
  const { quads, trailing, selectors, roles, contents } = (value ?? {}) as Partial<Table>;
  const hasQuads = Array.isArray(quads) && quads.length > 0 && quads.every((quad) => typeof quad === 'bigint');
  return (
    hasQuads &&
    Array.isArray(trailing) &&
    [selectors, roles, contents].every((part) => typeof part === 'object' && part !== null)
  );
}
