// A table as commented source code, to drop into a kernel.

import { InputError, quoted } from '../../errors/errors.ts';
import { details, kindName } from '../../x86/describe.ts';
import { descriptorTable, entriesOf } from '../../x86/descriptor-table.ts';
import { hex, quadHex } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { resolveRoles, roleTitles } from '../roles.ts';
import { roleNames, type Table } from '../table.ts';
import { type Listing, languages } from './source-languages.ts';

export type Language = keyof typeof languages;

export function tableSource(table: Table, language: Language): string {
  if (table.trailing.length > 0)
    throw new InputError('the table is not a whole number of entries; `gdtlab explain` says why');
  const entries = entriesOf(descriptorTable(table.quads, table.mode));
  const constants = new Map<string, number>();
  for (const [name, selector] of Object.entries(table.selectors)) {
    if (!/^[A-Za-z_]\w*$/.test(name) || languages[language].keywords.includes(name)) {
      throw new InputError(
        `the name ${quoted(name)} is not an identifier in ${languages[language].title}; use letters, digits and _, and no keyword`,
      );
    }
    // With the prefix, a name such as `tss` or `cs` cannot clash with the kernel's own symbols or a register.
    constants.set(`GDT_${name}`, selector);
  }
  const roles = resolveRoles(table, entries);
  const named = new Set([...constants.values()].map((selector) => selector >> 3));
  for (const role of roleNames) {
    const [name, selector] = [`GDT_${roleTitles[role].toUpperCase().replace(' ', '_')}`, roles[role]];
    if (selector !== undefined && !named.has(selector >> 3) && !constants.has(name)) constants.set(name, selector);
  }
  return languages[language].print({
    mode: table.mode,
    constants: [...constants].map(([name, selector]) => ({ name, value: selectorHex(selector) })),
    rows: commentedRows(table),
    limit: hex(table.limit),
    needsBase: entries.some(({ descriptor }) => descriptor.kind === 'tss' || descriptor.kind === 'ldt'),
  });
}

export function commentedRows({ quads, mode }: Table): Listing['rows'] {
  return entriesOf(descriptorTable(quads, mode)).flatMap(({ selector, quad, descriptor }) => {
    const what = selector === 0 ? 'null' : [kindName(descriptor), details(descriptor)].filter(Boolean).join(', ');
    const upper = descriptor.wide ? quads[(selector >> 3) + 1] : undefined;
    const row = { quad: quadHex(quad), comment: `${selectorHex(selector)}: ${what}` };
    return upper === undefined ? [row] : [row, { quad: quadHex(upper), comment: '      its upper half' }];
  });
}
