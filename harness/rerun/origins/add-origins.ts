// Adds the source lines of a traced run to its findings, and the backtrace to its crash.

import type { Capture } from '../../../capture/capture.ts';
import type { OriginLine, Place } from '../../../capture/clues.ts';
import { eventsOf } from '../../../capture/history/events.ts';
import { type Candidate, chooseLines } from '../../../diagnosis/origin/choose-lines.ts';
import { withOverrunFrame, withTracedBasis, withWrongPointer } from '../../../diagnosis/origin/traced-causes.ts';
import type { Finding } from '../../../diagnosis/rule.ts';
import { DwarfTypes } from '../../../inputs/symbols/dwarf-types.ts';
import type { SymbolMap } from '../../../inputs/symbols/symbol-map.ts';
import type { Result } from '../../../report/result.ts';
import { linearIp } from '../../../x86/registers.ts';
import { declaredTable, definitionFinder } from './declared-lines.ts';
import { originLines } from './origin-lines.ts';
import type { TracedRun } from './trace-record.ts';

export async function withTracedLines(
  result: Result,
  run: TracedRun,
  symbolMap: SymbolMap,
  signal: AbortSignal,
): Promise<Result> {
  const { subjects, traces, calls, push, fault, isStatic } = run;
  const crash = fault && [linearIp(fault.registers), ...calls];
  const lines = await originLines(symbolMap, signal, traces, isStatic, push, [
    ...(crash ?? []),
    ...subjects.flatMap(({ finding: { at } }) => at?.address ?? []),
  ]);
  const types = await DwarfTypes.read(symbolMap, signal);
  const findings = result.findings.map((finding): Finding => {
    const index = subjects.findIndex((subject) => subject.finding === finding);
    const address = finding.event && fault ? linearIp(fault.registers) : finding.at?.address;
    const [trace] = traces[index] ?? [];
    const own = finding.at && finding.at.address !== address ? lines.places(finding.at.address)[0] : undefined;
    const blamed = own && blamedLine(own, result.capture);
    const used = address === undefined ? undefined : lines.places(address)[0];
    const candidates = lines.candidates[index] ?? [];
    if (!trace) return finding;
    const stored = candidates.flat().flatMap(({ isFinalStore, places }) => (isFinalStore && places[0]?.source) || []);
    const declared = declaredTable(
      types,
      subjects[index]?.checks.map((each) => each.check) ?? [],
      result.capture,
      run.live,
      stored,
    );
    const { misfit, structure, members = [] } = declared ?? {};
    const place =
      misfit?.place ??
      ((finding.basis === 'pattern' || finding.selector === null) && !finding.patch ? structure?.place : undefined);
    const layout: Candidate[] = place
      ? [
          {
            places: [{ ...place, address: used?.address ?? 0n, symbol: structure?.name }],
            isDeclaration: true,
            isMisfit: misfit !== undefined,
          },
        ]
      : [];
    const constantsOf = ({ file, line }: Place): bigint[] =>
      candidates
        .flat()
        .flatMap(({ places, constant }) =>
          places.some((each) => each.line === line && each.file === file) ? (constant ?? []) : [],
        );
    const { origin, at } = chooseLines(
      [[...(candidates[0] ?? []), ...layout], ...candidates.slice(1)],
      used,
      trace.wrongPointer ? undefined : blamed,
      definitionFinder(members, constantsOf),
    );
    const explained = misfit
      ? { ...finding, basis: 'traced' as const, message: `${misfit.message} ${finding.message}`, fix: misfit.fix }
      : index === 0 && run.isOverrun
        ? withOverrunFrame(finding)
        : withWrongPointer(finding, trace, fault);
    return at
      ? { ...withTracedBasis(explained), ...(finding.basis === 'proved' && { basis: 'proved' }), origin, at }
      : finding;
  });

  const backtrace = crash?.flatMap(lines.places).map(({ source: _, ...place }) => place);
  return { ...result, findings, fault: result.fault && { ...result.fault, backtrace } };
}

/** The finding's own line, if it wrote over a table in use or loaded one. */
function blamedLine(place: Place, { history }: Capture): OriginLine | undefined {
  const isAt = ({ address }: { readonly address?: bigint }): boolean => address === place.address;
  if (eventsOf(history, 'table-write').some(isAt)) return { ...place, role: 'stored' };
  const loads = [...eventsOf(history, 'lgdt'), ...eventsOf(history, 'lidt')];
  return loads.some(isAt) ? { ...place, role: 'used' } : undefined;
}
