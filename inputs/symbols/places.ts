// The symbols and source lines of addresses, in whichever of a run's programs they lie.

import type { Place } from '../../capture/clues.ts';
import { sourceLines } from './source-lines.ts';
import type { SymbolMap } from './symbol-map.ts';

/** For each address its place, and then those of the calls that it was inlined into. */
export async function placesOf(
  symbolMap: SymbolMap,
  addresses: readonly bigint[],
  signal?: AbortSignal,
): Promise<(address: bigint) => Place[]> {
  const found = await Promise.all(symbolMap.all.map((each) => sourceLines(each, addresses, signal)));
  return (address) => {
    const place = { address, symbol: symbolMap.symbolAt(address) };
    const lines = found.map((each) => each.get(address) ?? []).find(({ length }) => length > 0);
    return lines?.map((line) => ({ ...place, ...line })) ?? [place];
  };
}
