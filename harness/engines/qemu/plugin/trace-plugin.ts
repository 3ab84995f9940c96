// What gdtlab asks of the plugin in plugin/, and reads from it.

import { join } from 'node:path';
import type { LastRuns } from '../../../../capture/clues.ts';
import type { RingWindows } from '../../../../capture/history/segment-windows.ts';
import { FLAT_SIZE } from '../../../../capture/history/segment-windows.ts';
import type { Unchecked } from '../../../../tables/unchecked.ts';
import { range } from '../../../../x86/numbers.ts';
import type { CpuCounts, Mark, ProbedLoop, Range, TracePlugin } from '../../trace-events.ts';
import { LAST_RUNS, MOST_CPUS, MOST_LOOP_WORDS, MOST_MARKS, MOST_RANGES, PAGE, SharedState } from './shared-state.ts';

/** A CPU that has run so many blocks since it last retried an instruction has got past it. */
const MOVED_ON_BLOCKS = 1 << 20;

/** Code within so many bytes of a ring's instruction is taken to be that ring's. */
const CODE_REACH = 1n << 24n;
/** As in plugin/suspect-accesses.c. */
const MOST_HOLDS = 4096;

export class QemuTracePlugin implements TracePlugin {
  readonly state: SharedState;
  private generation = 0n;
  private boots = 0n;
  private probes = 0n;
  private readonly segmentStates = new Set<string>();

  constructor(folder: string) {
    this.state = new SharedState(join(folder, 'trace-state'));
  }

  start(skipsFirmware: boolean): void {
    this.state.write('recording', [1n, BigInt(skipsFirmware)]);
  }

  watchFirmware(): void {
    this.state.write('watchesFirmware', [1n]);
  }

  /** Forgets the boot that has ended, and holds no CPU until the next `mark` or `start`. */
  reset(): void {
    this.state.write('recording', [0n, 0n, ++this.boots]);
    this.watch([]);
    this.mark([]);
    this.confine([]);
    this.forbid(0n, 0n);
    this.probeLoop(undefined);
    this.holdOutput(false);
  }

  watch(all: readonly Range[]): void {
    const ranges = all.slice(0, MOST_RANGES);
    const offsets = new Uint8Array(PAGE);
    // A store of eight bytes may start before the range.
    for (const { physical, length } of ranges)
      for (let at = -7; at < length; at++) offsets[(Number(physical & 0xfffn) + at) & (PAGE - 1)] = 1;
    this.state.write(
      'ranges',
      ranges.flatMap(({ linear, physical, length, gates }) => [linear, physical, BigInt(length), BigInt(gates)]),
    );
    this.state.write('rangeCount', [BigInt(ranges.length)]);
    this.state.write('rangeOffsets', offsets);
    this.forgetStores();
  }

  forgetStores(): void {
    this.state.write('generation', [++this.generation]);
  }

  mark(all: readonly Mark[]): void {
    const marks = all.slice(0, MOST_MARKS);
    const offsets = new Uint8Array(PAGE);
    for (const { address } of marks) offsets[Number(address & 0xfffn)] = 1;
    this.state.write(
      'marks',
      marks.flatMap(({ address, stops, isHandler = false }) => [address, BigInt(stops), BigInt(isHandler)]),
    );
    this.state.write('markCount', [BigInt(marks.length)]);
    this.state.write('markOffsets', offsets);
  }

  confine(rings: readonly (RingWindows | undefined)[]): void {
    const words = range(4).flatMap((index) => {
      const { ip, windows = [] } = rings[index] ?? {};
      if (ip === undefined) return range(14).map(() => 0n);
      return [
        ip > CODE_REACH ? ip - CODE_REACH : 0n,
        ip + CODE_REACH,
        ...windows.flatMap(({ start, size }) => [start, size]),
      ];
    });
    const narrow = rings
      .flatMap((ring) => ring?.windows.map(({ size }, index) => Number(size < FLAT_SIZE) << index) ?? [])
      .reduce((all, bit) => all | bit, 0);
    for (const [index, ring] of rings.entries())
      if (ring) this.segmentStates.add(`${index} ${ring.windows.map(({ start, size }) => [start, size])}`);
    this.state.write('watchesSegments', [
      BigInt(rings.some(Boolean)),
      BigInt(narrow),
      BigInt(this.segmentStates.size),
      ...words,
    ]);
  }

  forbid(from: bigint, to: bigint): void {
    this.state.write('strayFrom', [from, to]);
  }

  holdOutput(on: boolean): void {
    this.state.write('holdsOutput', [BigInt(on)]);
  }

  holdAfterOutput(bytes: number): void {
    this.state.write('holdsAfterOutput', [BigInt(bytes)]);
  }

  probeLoop(cpu: number | undefined): bigint {
    if (cpu !== undefined) this.state.write('probedCpu', [BigInt(cpu)]);
    const number = cpu === undefined ? 0n : ++this.probes;
    this.state.write('probe', [number]);
    return number;
  }

  get probedLoop(): ProbedLoop {
    const count = Number(this.state.word('loopWordCount'));
    return {
      blocks: Number(this.state.word('loopBlocks')),
      polls: Number(this.state.word('loopPolls')),
      words: count < MOST_LOOP_WORDS ? this.state.words('loopWords').slice(0, count) : undefined,
    };
  }

  counts(cpu: number): CpuCounts {
    const count = (field: 'blocks' | 'halts' | 'retries' | 'retriedAt'): number =>
      Number(this.state.ofCpu(cpu, field)[0] ?? 0n);
    const blocks = count('blocks');
    return {
      blocks,
      halts: count('halts'),
      retries: blocks - count('retriedAt') < MOVED_ON_BLOCKS ? count('retries') : 0,
    };
  }

  lastRuns(cpu: number, atMark: boolean): LastRuns {
    const words = this.state.ofCpu(cpu, atMark ? 'atMark' : 'now');
    return Object.fromEntries(
      LAST_RUNS.map((name, at) => [name, { address: words[2 * at], order: Number(words[2 * at + 1]) }] as const).filter(
        ([, { order }]) => order > 0,
      ),
    );
  }

  get fresh(): number {
    return Number(this.state.word('fresh'));
  }

  get usedSegmentPrefix(): boolean {
    return this.state.word('usedSegmentPrefix') !== 0n;
  }

  get usedAddressPrefix(): boolean {
    return this.state.word('usedAddressPrefix') !== 0n;
  }

  get unchecked(): Unchecked[] {
    const accesses = { what: 'accesses through a null or small segment', why: "the plugin's test of this QEMU failed" };
    const cpus = { what: `the history of CPU ${MOST_CPUS} and up`, why: 'the plugin has no room for them' };
    return [
      ...(this.state.word('cannotTellCallers') ? [accesses] : []),
      ...(this.state.word('suspectAccesses') > MOST_HOLDS
        ? [{ ...accesses, why: `only the first ${MOST_HOLDS} were looked at` }]
        : []),
      ...(this.state.word('hasUnwatchedCpus') ? [cpus] : []),
    ];
  }

  ran(): (address: bigint) => boolean {
    return this.state.ran();
  }
}
