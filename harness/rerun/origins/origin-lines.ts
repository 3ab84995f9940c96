// Gives the steps of traces their symbols and source lines.

import type { Place } from '../../../capture/clues.ts';
import { virtualOf } from '../../../capture/linked-addresses.ts';
import { inLowRom } from '../../../capture/table-owner.ts';
import type { BackwardTrace, TraceStep } from '../../../diagnosis/origin/backward-trace.ts';
import type { Candidate } from '../../../diagnosis/origin/choose-lines.ts';
import { declarationFinder } from '../../../inputs/symbols/declarations.ts';
import { symbolAt } from '../../../inputs/symbols/lookup.ts';
import { placesOf } from '../../../inputs/symbols/places.ts';
import type { SymbolMap } from '../../../inputs/symbols/symbol-map.ts';
import type { StaticTest } from './record-limits.ts';

/** `traces` has those of each finding. `push` is a slot too many on the stack of the first, and `more` get places too. */
export async function originLines(
  symbolMap: SymbolMap,
  signal: AbortSignal,
  traces: readonly (readonly BackwardTrace[])[],
  isStatic: StaticTest,
  push: bigint | undefined,
  more: readonly bigint[],
): Promise<{ candidates: Candidate[][][]; places: (address: bigint) => Place[] }> {
  const isZeroFilled = (address: bigint): boolean =>
    symbolMap.elf?.contents(symbolMap.linked(address) ?? 0n, 1).length === 0;
  const isFinal = (trace: BackwardTrace, byte: number): boolean =>
    trace.unwritten.has(byte) && traces.some(([first]) => first === trace);
  const dataOf = (trace: BackwardTrace): { address: bigint; isFinalStore: boolean }[] => {
    const bytes = [...trace.loaded, ...[...trace.followed.memory.keys()].filter((byte) => isStatic(byte, trace))].sort(
      (a, b) => a - b,
    );
    return bytes
      .filter((byte, index) => bytes[index - 1] !== byte - 1)
      .flatMap((byte) => {
        const address = virtualOf(symbolMap, BigInt(byte)) ?? BigInt(byte);
        // Outside the kernel's file there is no declaration, but in a boot sector the address says where to look.
        return symbolMap.elf &&
          (symbolMap.linked(address) === undefined ||
            (isZeroFilled(address) && !isFinal(trace, byte) && trace.steps.length > 0))
          ? []
          : { address, isFinalStore: trace.unwritten.has(byte) };
      });
  };
  const data = traces.flat().flatMap(dataOf);
  const labels = symbolMap.labels.map((label) => ({ ...label, size: 0 }));
  const addresses = [
    ...more,
    ...(push === undefined ? [] : [push]),
    ...[...data, ...traces.flat().flatMap(({ steps }) => steps)].map(({ address }) => address),
  ];
  const places = await placesOf(symbolMap, addresses, signal);
  const files = [...new Set(addresses.flatMap(places).flatMap(({ file }) => file ?? []))];
  const findDeclaration = data.length > 0 ? await declarationFinder(symbolMap, files, signal) : undefined;
  const declarationOf = (address: bigint): Place => {
    const [name, offset = '0'] = (symbolAt(labels, address) ?? '').split(/\+(?=0x\w+$)/) as [string, string?];
    const size = symbolMap.labels.find((label) => label.name === name && label.size > 0)?.size ?? 0;
    return {
      address,
      symbol: name,
      ...(findDeclaration?.({ name, size, offset: Number(offset) }) ?? (size === 0 && places(address)[0])),
    };
  };
  // A function's first instructions copy its arguments.
  const isPrologue = ({ how, address, isFinalStore }: TraceStep): boolean => {
    const [{ source = '', symbol = '' } = {}] = places(address);
    return (
      how === 'copied' && !isFinalStore && source.includes(` ${symbol.replace(/\+.*/, '')}(`) && !source.includes(';')
    );
  };
  const callAt = (address: bigint): Candidate['call'] => {
    const [{ file, line, source = '' } = {}] = places(address);
    if (!/\w\(.*,.*\)/.test(source)) return undefined;
    return more.flatMap(places).some((open) => open.line === line && open.file === file) ? 'open' : 'done';
  };
  const isKernels = (address: bigint): boolean =>
    symbolMap.elf ? symbolMap.all.some((each) => each.linked(address) !== undefined) : !inLowRom(address);
  const candidatesOf = (trace: BackwardTrace): Candidate[] => [
    ...trace.steps
      .filter((step) => isKernels(step.address) && !isPrologue(step))
      .map((step) => ({
        ...step,
        places: places(step.address).map((place) =>
          step.earlierRuns === undefined ? place : { ...place, earlierRuns: step.earlierRuns },
        ),
        call: callAt(step.address),
        isLinked:
          step.constant !== undefined && step.constant > 0xfffn && symbolMap.linked(step.constant) !== undefined,
      })),
    ...dataOf(trace).map(({ address, isFinalStore }) => ({
      places: [declarationOf(address)],
      isDeclaration: true,
      isNeverSet: isFinalStore && isZeroFilled(address) && !trace.steps.some((step) => step.isFinalStore),
      isFinalStore: isFinalStore && !isZeroFilled(address),
    })),
  ];
  const extra: Candidate[][] =
    push === undefined ? [] : [[{ places: places(push), how: 'made', constant: 0n, isFinalStore: true }]];
  const candidates = traces.map((own, index) =>
    index === 0 && extra.length > 0 ? extra : own.map(candidatesOf).filter(({ length }) => length > 0),
  );
  return { candidates, places };
}
