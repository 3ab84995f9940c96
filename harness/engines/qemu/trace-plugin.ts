// This side of plugin/lookout.c: the file that both have open.

import { closeSync, ftruncateSync, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import type { LastRuns } from '../../../capture/clues.ts';
import { toBytes, toQuads } from '../../../x86/numbers.ts';
import type { Mark, Range, TracePlugin } from '../trace-events.ts';

const [MOST_RANGES, MOST_MARKS, PAGE, RAN_BITS] = [256, 512, 4096, 2 ** 25];
const TRACES = ['return', 'call', 'swapgs', 'earlierSwapgs', 'fs', 'gs', 'cr3', 'cr0'] as const;
const [MOST_CPUS, TRAIL] = [256, 16 * TRACES.length];

/** The plugin's `shared` structure. */
const SIZES = {
  recording: 8,
  skipsFirmware: 8,
  suspectFrom: 8,
  suspectTo: 8,
  strayFrom: 8,
  strayTo: 8,
  generation: 8,
  rangeCount: 8,
  markCount: 8,
  ranges: 32 * MOST_RANGES,
  marks: 16 * MOST_MARKS,
  rangeOffsets: PAGE,
  markOffsets: PAGE,
  fresh: 8,
  trails: 2 * TRAIL * MOST_CPUS,
  ran: RAN_BITS / 8,
};
type Field = keyof typeof SIZES;

const offsetOf = (field: Field): number =>
  Object.values(SIZES)
    .slice(0, Object.keys(SIZES).indexOf(field))
    .reduce((sum, size) => sum + size, 0);

export class QemuTracePlugin implements TracePlugin {
  private readonly path: string;
  private descriptor?: number;
  private generation = 0n;

  constructor(folder: string) {
    this.path = join(folder, 'trace-state');
    this.descriptor = openSync(this.path, 'w+');
    ftruncateSync(this.descriptor, offsetOf('ran') + SIZES.ran);
  }

  /** QEMU's arguments. The plugin waits for a byte on the descriptor `answers`. */
  arguments(library: string, answers: number, exitFile?: string): string[] {
    return [
      '-plugin',
      `file=${library.replaceAll(',', ',,')},shared=${this.path},answers=${answers}${exitFile ? `,exit=${exitFile}` : ''}`,
    ];
  }

  start(skipsFirmware: boolean): void {
    this.write('recording', [1n, BigInt(skipsFirmware)]);
  }

  watch(all: readonly Range[]): void {
    const ranges = all.slice(0, MOST_RANGES);
    const offsets = new Uint8Array(PAGE);
    // A store of eight bytes may start before the range.
    for (const { physical, length } of ranges)
      for (let at = -7; at < length; at++) offsets[(Number(physical & 0xfffn) + at) & (PAGE - 1)] = 1;
    this.write(
      'ranges',
      ranges.flatMap(({ linear, physical, length, gates }) => [linear, physical, BigInt(length), BigInt(gates)]),
    );
    this.write('rangeCount', [BigInt(ranges.length)]);
    this.write('rangeOffsets', offsets);
    this.forgetStores();
  }

  forgetStores(): void {
    this.write('generation', [++this.generation]);
  }

  mark(all: readonly Mark[]): void {
    const marks = all.slice(0, MOST_MARKS);
    const offsets = new Uint8Array(PAGE);
    for (const { address } of marks) offsets[Number(address & 0xfffn)] = 1;
    this.write(
      'marks',
      marks.flatMap(({ address, stops }) => [address, BigInt(stops)]),
    );
    this.write('markCount', [BigInt(marks.length)]);
    this.write('markOffsets', offsets);
  }

  suspect(from: bigint, to: bigint): void {
    this.write('suspectFrom', [from, to]);
  }

  forbid(from: bigint, to: bigint): void {
    this.write('strayFrom', [from, to]);
  }

  lastRuns(cpu: number, atMark: boolean): LastRuns {
    const words = toQuads(this.read(offsetOf('trails') + (2 * cpu + Number(atMark)) * TRAIL, TRAIL));
    return Object.fromEntries(
      TRACES.map((name, at) => [name, { address: words[2 * at], order: Number(words[2 * at + 1]) }] as const).filter(
        ([, { order }]) => order > 0,
      ),
    );
  }

  get fresh(): number {
    return Number(this.read(offsetOf('fresh'), 8).readBigUInt64LE());
  }

  /** Above 32 MiB, addresses share bits. */
  ran(): (address: bigint) => boolean {
    const bits = this.read(offsetOf('ran'), SIZES.ran);
    return (address) => {
      const mixed = Math.imul(Number(BigInt.asUintN(32, address >> 24n)), 0x9e37_79b1) >>> 7;
      const bit = (Number(BigInt.asUintN(25, address)) ^ mixed) % RAN_BITS;
      return ((bits.readUInt8(bit >> 3) >> (bit & 7)) & 1) === 1;
    };
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }

  private write(field: Field, value: readonly bigint[] | Uint8Array): void {
    const bytes = value instanceof Uint8Array ? value : toBytes(value);
    if (this.descriptor !== undefined) writeSync(this.descriptor, bytes, 0, bytes.length, offsetOf(field));
  }

  private read(offset: number, length: number): Buffer {
    const bytes = Buffer.alloc(length);
    if (this.descriptor !== undefined) readSync(this.descriptor, bytes, 0, length, offset);
    return bytes;
  }
}
