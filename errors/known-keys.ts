// Plain JavaScript does not catch a misspelt key, and a table that silently lacks its DPL is worse than an error.

import { InputError, quoted } from './errors.ts';
import { didYouMean } from './suggest.ts';

export function checkKeys(
  what: string,
  given: object,
  known: readonly string[],
  tolerated: readonly string[] = [],
): void {
  const key = Object.keys(given ?? {}).find((each) => !known.includes(each) && !tolerated.includes(each));
  if (key !== undefined)
    throw new InputError(
      `${what}: unknown key ${quoted(key)}${didYouMean(key, known) || `; the keys are ${known.join(', ')}`}`,
    );
}
