// Adds source lines to a result.

import { placesOf } from '../../inputs/symbols/places.ts';
import type { SymbolMap } from '../../inputs/symbols/symbol-map.ts';
import type { Result } from '../../report/result.ts';
import { linearIp } from '../../x86/registers.ts';

/** Only what a finding points at gets one, so a pass costs nothing. */
export async function withSourceLines(result: Result, symbolMap: SymbolMap, signal?: AbortSignal): Promise<Result> {
  const { findings, history, fault, capture } = result;
  const addresses = findings.flatMap(({ at, severity, events = [] }) => [
    at?.address,
    ...(severity === 'note' ? [] : events.map((index) => history[index]?.address)),
  ]);
  const crashed = capture.fault && linearIp(capture.fault.registers);
  const wanted = [crashed, ...addresses].filter((address) => typeof address === 'bigint');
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
    fault: fault && { ...fault, ...lineAt(fault.address) },
  };
}
