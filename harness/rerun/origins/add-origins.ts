// Adds the source lines of a traced run to its findings, and the backtrace to its crash.

import { DwarfTypes } from '../../../inputs/symbols/dwarf-types.ts';
import type { SymbolMap } from '../../../inputs/symbols/symbol-map.ts';
import type { Result } from '../../../report/result.ts';
import { linearIp } from '../../../x86/registers.ts';
import { OriginLines } from './origin-lines.ts';
import type { TracedRun } from './trace-record.ts';
import { TracedFinding } from './traced-finding.ts';

export async function withTracedLines(
  result: Result,
  run: TracedRun,
  symbolMap: SymbolMap,
  signal: AbortSignal,
  ignore: readonly string[] = [],
): Promise<Result> {
  const { subjects, calls, push, fault, damage, neighbours } = run;
  const crash = fault && [linearIp(fault.registers), ...calls];
  const more = [
    ...(crash ?? []),
    ...subjects.flatMap(({ finding }) => finding.at?.address ?? []),
    ...(push === undefined ? [] : [push]),
    ...(damage ? [damage.handler, ...damage.lines] : []),
    ...neighbours.flat().map(({ address }) => address),
  ];
  const [lines, types] = await Promise.all([
    OriginLines.of(symbolMap, run, more, signal),
    DwarfTypes.read(symbolMap, signal),
  ]);
  const findings = result.findings.map((finding) => {
    const index = subjects.findIndex((subject) => subject.finding === finding);
    return index < 0
      ? finding
      : new TracedFinding(finding, index, { run, lines, types, capture: result.capture, ignore }).result;
  });
  const backtrace = crash?.flatMap(lines.placesOf).map(({ source: _, ...place }) => place);
  return { ...result, findings, fault: result.fault && { ...result.fault, backtrace } };
}
