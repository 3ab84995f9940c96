// The whole set-up as source code, for a table that has no error.

import { judge } from '../../diagnosis/judge.ts';
import { InputError, quoted } from '../../errors/errors.ts';
import type { ResolvedTable } from '../../inputs/table-input.ts';
import { gas, nasm } from '../../tables/setup/assembly.ts';
import { c, header } from '../../tables/setup/c.ts';
import { rust } from '../../tables/setup/rust.ts';
import { type Setup, setupOf } from '../../tables/setup/setup.ts';
import { namesOf } from '../../tables/table.ts';
import { listed } from '../../x86/describe.ts';
import type { BuildFormat } from './build-formats.ts';

const WRITERS: Readonly<Partial<Record<BuildFormat, (setup: Setup) => string>>> = { c, h: header, nasm, gas, rust };

export function setupSource(
  { table, roles }: ResolvedTable,
  format: BuildFormat,
  { cpus = 1, onNotice }: { readonly cpus?: number; readonly onNotice?: (text: string) => void },
): string {
  const write = WRITERS[format];
  if (!write) throw new InputError(`--setup is for the formats ${listed(Object.keys(WRITERS))}, not ${format}`);
  const error = judge({ cpus: [], generated: { table, roles } }).find(({ severity }) => severity === 'error');
  if (error) {
    const name = namesOf(table).get((error.selector ?? 0) & ~3);
    const place = name === undefined ? '' : ` in ${quoted(name)}`;
    throw new InputError(
      `the table has an error${place} (${error.rule}): ${error.message}${error.fix && ` Fix: ${error.fix}.`}`,
    );
  }
  if (table.trailing.length > 0)
    throw new InputError('the table is not a whole number of entries; `gdtlab explain` says why');
  const setup = setupOf(table, roles, cpus);
  for (const notice of setup.notices) onNotice?.(notice);
  return write(setup);
}
