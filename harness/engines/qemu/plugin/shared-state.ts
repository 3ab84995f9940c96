// The file that gdtlab and its plugin both have open. plugin/shared-state.h states the same layout.

import { closeSync, ftruncateSync, openSync, readSync, writeSync } from 'node:fs';
import { EnvironmentError } from '../../../../errors/errors.ts';
import { toBytes, toQuads } from '../../../../x86/numbers.ts';

const LAYOUT_VERSION = 6n;
export const [MOST_CPUS, MOST_RANGES, MOST_MARKS, MOST_LOOP_WORDS] = [256, 256, 512, 512];
export const PAGE = 4096;
const [WORD, RAN_BITS] = [8, 2 ** 25];
export const LAST_RUNS = ['return', 'call', 'swapgs', 'earlierSwapgs', 'fs', 'gs', 'cr3', 'cr0'] as const;

/** The fields of `struct shared_cpu`, with their sizes. */
const CPU = {
  blocks: WORD,
  halts: WORD,
  unseenMsrWrites: WORD,
  pausedAt: WORD,
  retries: WORD,
  retriedAt: WORD,
  cacheLine: 2 * WORD,
  now: 2 * WORD * LAST_RUNS.length,
  atMark: 2 * WORD * LAST_RUNS.length,
};

const sum = (sizes: readonly number[]): number => sizes.reduce((total, size) => total + size, 0);

/** The fields of `struct shared_state`. */
const STATE = {
  gdtlabVersion: WORD,
  gdtlabSize: WORD,
  pluginVersion: WORD,
  pluginSize: WORD,
  recording: WORD,
  skipsFirmware: WORD,
  boot: WORD,
  generation: WORD,
  watchesSegments: WORD,
  narrowSegments: WORD,
  segmentStates: WORD,
  rings: 4 * 14 * WORD,
  strayFrom: WORD,
  strayTo: WORD,
  logIsMuted: WORD,
  pause: WORD,
  probe: WORD,
  probedCpu: WORD,
  holdsOutput: WORD,
  holdsAfterOutput: WORD,
  watchesFirmware: WORD,
  highRamOffset: WORD,
  rangeCount: WORD,
  markCount: WORD,
  ranges: 4 * WORD * MOST_RANGES,
  marks: 3 * WORD * MOST_MARKS,
  rangeOffsets: PAGE,
  markOffsets: PAGE,
  fresh: WORD,
  cannotTellCallers: WORD,
  hasUnwatchedCpus: WORD,
  suspectAccesses: WORD,
  usedSegmentPrefix: WORD,
  usedAddressPrefix: WORD,
  inputHasEnded: WORD,
  loopBlocks: WORD,
  loopPolls: WORD,
  loopWordCount: WORD,
  loopWords: WORD * MOST_LOOP_WORDS,
  cacheLine: 2 * WORD,
  cpus: sum(Object.values(CPU)) * MOST_CPUS,
  ran: RAN_BITS / 8,
};
type Field = keyof typeof STATE;

const SIZE = sum(Object.values(STATE));

function offsetsOf<Name extends string>(sizes: Record<Name, number>): Record<Name, number> {
  const all = Object.values<number>(sizes);
  return Object.fromEntries(Object.keys(sizes).map((name, index) => [name, sum(all.slice(0, index))])) as Record<
    Name,
    number
  >;
}
const [OFFSETS, CPU_OFFSETS] = [offsetsOf(STATE), offsetsOf(CPU)];

export class SharedState {
  private descriptor?: number;

  constructor(readonly path: string) {
    this.descriptor = openSync(path, 'w+');
    ftruncateSync(this.descriptor, SIZE);
    this.write('gdtlabVersion', [LAYOUT_VERSION, BigInt(SIZE)]);
  }

  /** Once the plugin has started. */
  checkLayout(): void {
    const [version, size] = [this.word('pluginVersion'), this.word('pluginSize')];
    if (this.descriptor !== undefined && (version !== LAYOUT_VERSION || size !== BigInt(SIZE)))
      throw new EnvironmentError(
        `the plugin for QEMU has layout ${version} of ${size} bytes, and gdtlab needs layout ${LAYOUT_VERSION} of ${SIZE}. Install gdtlab again`,
      );
  }

  /** Several words go on into the fields that follow. */
  write(field: Field, value: readonly bigint[] | Uint8Array): void {
    const bytes = value instanceof Uint8Array ? value : toBytes(value);
    if (this.descriptor !== undefined) writeSync(this.descriptor, bytes, 0, bytes.length, OFFSETS[field]);
  }

  word(field: Field): bigint {
    return this.read(OFFSETS[field], WORD).readBigUInt64LE();
  }

  words(field: Field): bigint[] {
    return toQuads(this.read(OFFSETS[field], STATE[field]));
  }

  ofCpu(cpu: number, field: keyof typeof CPU): bigint[] {
    const start = OFFSETS.cpus + (cpu * STATE.cpus) / MOST_CPUS + CPU_OFFSETS[field];
    return cpu < MOST_CPUS ? toQuads(this.read(start, CPU[field])) : [];
  }

  /** Above 32 MiB, addresses share bits. plugin/translation.c has the same formula. */
  ran(): (address: bigint) => boolean {
    const bits = this.read(OFFSETS.ran, STATE.ran);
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

  private read(offset: number, length: number): Buffer {
    const bytes = Buffer.alloc(length);
    if (this.descriptor !== undefined) readSync(this.descriptor, bytes, 0, length, offset);
    return bytes;
  }
}
