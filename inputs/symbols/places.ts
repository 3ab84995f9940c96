// The symbols and source lines of addresses, in whichever of a run's programs they lie.

import type { Place } from '../../capture/clues.ts';
import { linearIp, type Registers } from '../../x86/registers.ts';
import { sourceLines } from './source-lines.ts';
import type { SymbolMap } from './symbol-map.ts';

/** For each address its place, and then those of the calls that it was inlined into. `crashed` is the CPU at a fault. */
export async function placesOf(
  symbolMap: SymbolMap,
  addresses: readonly bigint[],
  signal?: AbortSignal,
  crashed?: Registers,
): Promise<(address: bigint) => Place[]> {
  const found = await Promise.all(symbolMap.all.map((each) => sourceLines(each, addresses, signal)));
  return (address) => {
    if (crashed && address === linearIp(crashed) && symbolMap.isForeign(address, crashed)) return [{ address }];
    const place = { address, symbol: symbolMap.symbolAt(address) };
    const lines = found.map((each) => each.get(address) ?? []).find(({ length }) => length > 0);
    return lines?.map((line) => ({ ...place, ...line })) ?? [place];
  };
}
