// Gives the steps of traces their symbols and source lines.

import type { Place } from '../../../capture/clues.ts';
import { virtualOf } from '../../../capture/linked-addresses.ts';
import { inLowRom } from '../../../capture/table-owner.ts';
import type { KernelFacts } from '../../../diagnosis/origin/arrow.ts';
import type { BackwardTrace, TraceStep } from '../../../diagnosis/origin/backward-trace.ts';
import type { Candidate } from '../../../diagnosis/origin/choose-lines.ts';
import { declarationFinder } from '../../../inputs/symbols/declarations.ts';
import { type Named, symbolAt } from '../../../inputs/symbols/lookup.ts';
import { placesOf } from '../../../inputs/symbols/places.ts';
import type { SymbolMap } from '../../../inputs/symbols/symbol-map.ts';
import type { StaticTest } from './record-limits.ts';
import type { TracedRun } from './trace-record.ts';

export class OriginLines {
  private readonly labels: readonly Named[];

  /** `more` are further instructions whose places are needed. */
  static async of(
    symbolMap: SymbolMap,
    run: TracedRun,
    more: readonly bigint[],
    signal: AbortSignal,
  ): Promise<OriginLines> {
    const traces = [...run.traces.flat(), ...(run.strayJump ? [run.strayJump.trace] : [])];
    const data = traces.flatMap((trace) => staticRuns(trace, run.isStatic)).map((byte) => addressOf(symbolMap, byte));
    const addresses = [...more, ...data, ...traces.flatMap(({ steps }) => steps.map(({ address }) => address))];
    const places = await placesOf(symbolMap, addresses, signal, run.fault?.registers);
    const files = [...new Set(addresses.flatMap(places).flatMap(({ file }) => file ?? []))];
    return new OriginLines(symbolMap, run, places, await declarationFinder(symbolMap, files, signal));
  }

  private constructor(
    private readonly symbolMap: SymbolMap,
    private readonly run: TracedRun,
    readonly placesOf: (address: bigint) => Place[],
    private readonly findDeclaration: Awaited<ReturnType<typeof declarationFinder>>,
  ) {
    this.labels = symbolMap.labels.map((label) => ({ ...label, size: 0 }));
  }

  candidatesOf(trace: BackwardTrace): Candidate[] {
    const steps = trace.steps.filter((step) => this.isKernels(step.address) && !this.isPrologue(step));
    const data = staticRuns(trace, this.run.isStatic).flatMap((byte) => {
      const address = addressOf(this.symbolMap, byte);
      // Zeros that were merged into the value say nothing. In a boot sector, the address says where to look.
      const isTelling =
        !this.symbolMap.elf ||
        (this.symbolMap.linked(address) !== undefined &&
          (!this.isZeroFilled(address) || trace.unwritten.has(byte) || steps.length === 0));
      return isTelling ? { places: [this.declarationOf(address)], isDeclaration: true } : [];
    });
    return [
      ...steps.map((step) => ({
        ...step,
        places: this.placesOf(step.address).map((place) =>
          step.earlierRuns === undefined ? place : { ...place, earlierRuns: step.earlierRuns },
        ),
        isCall: /\w\(.*,.*\)/.test(this.placesOf(step.address)[0]?.source ?? ''),
        isLinked: step.constant !== undefined && this.isAddress(step.constant),
      })),
      ...data,
    ];
  }

  readonly isAddress = (value: bigint): boolean => value > 0xfffn && this.symbolMap.linked(value) !== undefined;

  readonly dataAt: KernelFacts['dataAt'] = (byte) => {
    const { symbolMap } = this;
    const address = addressOf(symbolMap, byte);
    const linked = symbolMap.linked(address);
    // Without the file, nothing is known of a byte that the kernel has not stored to.
    if (!symbolMap.elf) return { declaration: { address }, isZero: false, isCode: false };
    if (linked === undefined) return undefined;
    // A zero byte among others is part of a value. Only a whole dword of them is a blank.
    const isZero = !symbolMap.elf.contents(linked & ~3n, 4).some(Boolean);
    return { declaration: this.declarationOf(address), isZero, isCode: symbolMap.codeAt(address, 1).length > 0 };
  };

  /** The variable that holds this byte, and how far into it that is. */
  variableAt(
    byte: number,
  ): { name: string; address: bigint; offset: number; size: number; declaration: Place } | undefined {
    const address = addressOf(this.symbolMap, byte);
    if (this.symbolMap.linked(address) === undefined) return undefined;
    const { name, offset, size } = this.labelAt(address);
    return name && (size === 0 || offset < size)
      ? { name, address: address - BigInt(offset), offset, size, declaration: this.declarationOf(address) }
      : undefined;
  }

  private labelAt(address: bigint): { name: string; offset: number; size: number } {
    const [name = '', offset = '0'] = (symbolAt(this.labels, address) ?? '').split(/\+(?=0x\w+$)/);
    return {
      name,
      offset: Number(offset),
      size: this.symbolMap.labels.find((label) => label.name === name && label.size > 0)?.size ?? 0,
    };
  }

  private declarationOf(address: bigint): Place {
    const label = this.labelAt(address);
    return {
      address,
      symbol: label.name,
      ...(this.findDeclaration?.(label) ?? (label.size === 0 && this.placesOf(address)[0])),
    };
  }

  private isZeroFilled(address: bigint): boolean {
    return this.symbolMap.elf?.contents(this.symbolMap.linked(address) ?? 0n, 1).length === 0;
  }

  private isKernels(address: bigint): boolean {
    return this.symbolMap.elf
      ? this.symbolMap.all.some((each) => each.linked(address) !== undefined)
      : !inLowRom(address);
  }

  /** A function's first instructions copy its arguments. */
  private isPrologue({ how, address, isFinalStore }: TraceStep): boolean {
    const [{ source = '', symbol = '' } = {}] = this.placesOf(address);
    return (
      how === 'copied' && !isFinalStore && source.includes(` ${symbol.replace(/\+.*/, '')}(`) && !source.includes(';')
    );
  }
}

const addressOf = (symbolMap: SymbolMap, physical: number): bigint =>
  virtualOf(symbolMap, BigInt(physical)) ?? BigInt(physical);

/** The first byte of each stretch that a trace has followed back to how it was loaded. */
function staticRuns(trace: BackwardTrace, isStatic: StaticTest): number[] {
  const bytes = [...trace.loaded, ...[...trace.followed.memory.keys()].filter((byte) => isStatic(byte, trace))].sort(
    (a, b) => a - b,
  );
  return bytes.filter((byte, index) => bytes[index - 1] !== byte - 1);
}
