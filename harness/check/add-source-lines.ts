// Adds source lines to a result.

import { placesOf } from '../../inputs/symbols/places.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import type { Result } from '../../report/result.ts';
import { markOf } from '../../report/result.ts';
import { linearIp } from '../../x86/registers.ts';

/** Only what a finding points at gets one, so a pass costs nothing. */
export async function withSourceLines(
  result: Result,
  symbolMap: SymbolMap,
  signal?: AbortSignal,
  mayFail = false,
): Promise<Result> {
  const { findings, history, fault, capture } = result;
  const addresses = findings.flatMap(({ at, severity, events = [] }) => [
    at?.address,
    ...(severity === 'note' ? [] : events.map((index) => history[index]?.address)),
  ]);
  const crashed = capture.fault && linearIp(capture.fault.registers);
  // A run that gets ✓ here may yet fail its --success-code.
  const standing = markOf(result) !== '✓' || mayFail ? (capture.places ?? []) : [];
  const wanted = [crashed, ...addresses, ...standing.flatMap(({ frames }) => frames)].filter(
    (address) => typeof address === 'bigint',
  );
  const places = await placesOf(symbolMap, wanted, signal, capture.fault?.registers);
  const lineAt = (address?: bigint | null): { file?: string; line?: number } => {
    const { file, line } = (typeof address === 'bigint' && places(address)[0]) || {};
    return file === undefined ? {} : { file, line };
  };
  return {
    ...result,
    findings: findings.map(({ at, ...rest }) => ({
      ...rest,
      at: at && { ...places(at.address)[0], ...at, symbol: at.symbol ?? places(at.address)[0]?.symbol },
    })),
    history: history.map((event) => ({ ...event, ...lineAt(event.address) })),
    frames: standing.map(({ frames, registers }) =>
      frames.flatMap((address) => (symbolMap.isForeign(address, registers) ? [{ address }] : places(address))),
    ),
    fault: fault && { ...fault, ...lineAt(fault.address) },
  };
}
