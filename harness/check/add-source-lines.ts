// Adds source lines to a result.

import { sourceLines } from '../../inputs/symbols/source-lines.ts';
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
  const found = await Promise.all(symbolMap.all.toReversed().map((each) => sourceLines(each, wanted, signal)));
  const lines = new Map(found.flatMap((each) => [...each]));
  const lineAt = (address?: bigint | null): { file?: string; line?: number } => {
    const { file, line } = lines.get(address ?? -1n) ?? {};
    return file === undefined ? {} : { file, line };
  };
  return {
    ...result,
    findings: findings.map(({ at, ...rest }) => ({
      ...rest,
      at: at && { ...at, symbol: at.symbol ?? symbolMap.symbolAt(at.address), ...lines.get(at.address) },
    })),
    history: history.map((event) => ({ ...event, ...lineAt(event.address) })),
    fault: fault && { ...fault, ...lineAt(fault.address) },
  };
}
