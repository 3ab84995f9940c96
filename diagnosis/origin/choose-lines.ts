// Which lines of the traces are shown. Whether one of them gets the arrow is settled in arrow.ts.

import type { OriginLine, Place } from '../../capture/clues.ts';
import type { TraceStep } from './backward-trace.ts';

/** A step of a trace, or the declaration of memory that nothing wrote. */
export interface Candidate extends Partial<Omit<TraceStep, 'address'>> {
  /** Its line, and then those of the calls that it was inlined into. */
  readonly places: readonly Place[];
  readonly isDeclaration?: boolean;
  /** Whether its constant is an address in the kernel, which the linker has filled in. */
  readonly isLinked?: boolean;
  /** Whether its line calls a function with several arguments. */
  readonly isCall?: boolean;
}

export interface Choice {
  /** Each is one trace, latest first. That of the refused bits comes first. */
  readonly traces: readonly (readonly Candidate[])[];
  /** Lines that the finding speaks of. They are always shown. */
  readonly named: readonly OriginLine[];
  readonly used?: Place;
  readonly definitionsOf: (line: Place) => Place[];
}

const MOST_LINES = 5;

export const lineKey = ({ file, line, address }: Place): string => (file ? `${file}:${line}` : String(address));

/** Where there is not room for all, a line that decided something goes before one that only passed it on. */
const decides = ({ how, constant, isLinked, isDeclaration, loadsStackPointer }: Candidate): boolean =>
  Boolean(
    isDeclaration ||
      loadsStackPointer ||
      (!isLinked && (how === 'made' || (how === 'computed' && constant !== undefined))),
  );
const handsOver = ({ isFinalStore, isCall, how }: Candidate): boolean =>
  Boolean(isFinalStore || isCall || how !== 'copied');

/** The lines come in the order in which they ran, and the one that used the value last. */
export function chooseLines({ traces, named, used, definitionsOf }: Choice): OriginLine[] {
  const [first = [], ...others] = traces;
  const deciding = first.filter(decides).flatMap(originLinesOf);
  const definitions = [...deciding, ...first.filter(handsOver).flatMap(originLinesOf)]
    .slice(0, 2)
    .flatMap(definitionsOf)
    .map((place) => ({ ...place, role: 'declared' }) as const);
  const byImportance = [
    ...named,
    ...deciding.slice(0, 2),
    ...definitions.slice(0, 1),
    ...first
      .filter(({ isFinalStore }) => isFinalStore)
      .flatMap(originLinesOf)
      .slice(0, 1),
    ...others.flatMap((trace) => trace.filter(decides).flatMap(originLinesOf).slice(0, 1)),
    ...deciding,
    ...traces.flatMap((trace) => trace.filter(handsOver).flatMap(originLinesOf)),
    ...definitions,
    ...traces.flat().flatMap(originLinesOf),
  ];
  const shown = byImportance
    .filter((line, index) => byImportance.findIndex((other) => lineKey(other) === lineKey(line)) === index)
    .filter((line) => !used || lineKey(line) !== lineKey(used))
    .slice(0, used ? MOST_LINES - 1 : MOST_LINES);
  const latestFirst = traces.flat().flatMap(originLinesOf).map(lineKey);
  const ageOf = (line: OriginLine): number =>
    line.role === 'declared' ? latestFirst.length : latestFirst.indexOf(lineKey(line));
  const own = used && named.find((line) => lineKey(line) === lineKey(used));
  return [...shown.sort((a, b) => ageOf(b) - ageOf(a)), ...(used ? [{ ...used, ...own, role: 'used' } as const] : [])];
}

export function originLinesOf(candidate: Candidate): OriginLine[] {
  return candidate.places.map((place, depth) => ({ ...place, role: depth > 0 ? 'passed' : roleOf(candidate) }));
}

function roleOf({ how, isFinalStore, isDeclaration }: Candidate): OriginLine['role'] {
  if (isDeclaration) return 'declared';
  return isFinalStore ? 'stored' : how === 'computed' ? 'computed' : 'passed';
}
