// Adds source lines to a result.

import { linearIp } from '../../gdt/moment.ts';
import type { Places } from '../../inputs/places.ts';
import { sourceLines } from '../../inputs/source-lines.ts';
import type { Result } from '../report/result.ts';

/** Only what a finding points at gets one, so a pass costs nothing. */
export async function located(result: Result, places: Places, signal?: AbortSignal): Promise<Result> {
  const { findings, history, fault, capture } = result;
  const addresses = findings.flatMap(({ at, severity, events = [] }) => [
    at?.address,
    ...(severity === 'note' ? [] : events.map((index) => history[index]?.address)),
  ]);
  const crashed = capture.fault && linearIp(capture.fault.registers);
  const wanted = [crashed, ...addresses].filter((address) => typeof address === 'bigint');
  const found = await Promise.all(places.all.toReversed().map((each) => sourceLines(each, wanted, signal)));
  const lines = new Map(found.flatMap((each) => [...each]));
  const lineAt = (address?: bigint | null): { file?: string; line?: number } => {
    const { file, line } = lines.get(address ?? -1n) ?? {};
    return file === undefined ? {} : { file, line };
  };
  return {
    ...result,
    findings: findings.map(({ at, ...rest }) => ({
      ...rest,
      at: at && { ...at, symbol: at.symbol ?? places.symbolAt(at.address), ...lines.get(at.address) },
    })),
    history: history.map((event) => ({ ...event, ...lineAt(event.address) })),
    fault: fault && { ...fault, ...lineAt(fault.address) },
  };
}
