// The file in which the plugin records a replay. plugin/execution-record.c states the same layout.

import { closeSync, ftruncateSync, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import type { RecordedInstruction } from '../../../../capture/execution-record.ts';
import { ExecutionRecord } from '../../../../capture/execution-record.ts';
import { toBytes } from '../../../../x86/numbers.ts';

const RECORD_VERSION = 1n;
const [MOST_INSTRUCTIONS, MOST_EVENTS, COUNTED_QUADWORDS] = [1 << 20, 1 << 23, 1 << 26];
const INSTRUCTION_SIZE = 32;
const HEADER = { isClosed: 8, eventCount: 32, instructionCount: 40, size: 64 } as const;
const EVENTS = HEADER.size + MOST_INSTRUCTIONS * INSTRUCTION_SIZE;
const COUNTS = EVENTS + 8 * MOST_EVENTS;

/** The store after which a record is to close: the `count`th to the quadword that holds this byte. */
export interface LastStore {
  readonly physical: number;
  readonly count: number;
}

export class RecordFile {
  readonly path: string;
  private readonly descriptor: number;

  constructor(folder: string, last?: LastStore) {
    this.path = join(folder, 'record');
    this.descriptor = openSync(this.path, 'w+');
    ftruncateSync(this.descriptor, COUNTS + 4 * COUNTED_QUADWORDS);
    writeSync(
      this.descriptor,
      toBytes([RECORD_VERSION, 0n, BigInt(Math.floor((last?.physical ?? 0) / 8)), BigInt(last?.count ?? 0)]),
    );
  }

  get isClosed(): boolean {
    return this.word(HEADER.isClosed) !== 0;
  }

  /** Nothing more is recorded. */
  closeRecord(): void {
    writeSync(this.descriptor, toBytes([1n]), 0, 8, HEADER.isClosed);
  }

  /** It reads from the file for as long as that is open. A long search calls `pause` now and then. */
  read(pause: () => Promise<void>): ExecutionRecord {
    const count = this.word(HEADER.eventCount);
    const words = new Uint32Array(2 * Math.min(count, MOST_EVENTS));
    const [bytes, oldest] = [new Uint8Array(words.buffer), count > MOST_EVENTS ? 8 * (count % MOST_EVENTS) : 0];
    readSync(this.descriptor, bytes, 0, bytes.length - oldest, EVENTS + oldest);
    readSync(this.descriptor, bytes, bytes.length - oldest, oldest, EVENTS);
    const table = this.bytes(
      HEADER.size,
      INSTRUCTION_SIZE * Math.min(this.word(HEADER.instructionCount), MOST_INSTRUCTIONS),
    );
    const instruction = (number: number): RecordedInstruction | undefined => {
      const entry = table.subarray(number * INSTRUCTION_SIZE, (number + 1) * INSTRUCTION_SIZE);
      if (entry.length === 0) return undefined;
      return {
        address: entry.readBigUInt64LE(),
        bytes: entry.subarray(8, 8 + entry.readUInt32LE(24)),
        startsBlock: entry[28] === 1,
      };
    };
    const storeCount = (physical: number): number | undefined =>
      physical / 8 < COUNTED_QUADWORDS
        ? this.bytes(COUNTS + 4 * Math.floor(physical / 8), 4).readUInt32LE()
        : undefined;
    return new ExecutionRecord(words, instruction, storeCount, Math.max(0, count - MOST_EVENTS), pause);
  }

  close(): void {
    closeSync(this.descriptor);
  }

  private word(offset: number): number {
    return Number(this.bytes(offset, 8).readBigUInt64LE());
  }

  private bytes(offset: number, length: number): Buffer {
    const bytes = Buffer.alloc(length);
    readSync(this.descriptor, bytes, 0, length, offset);
    return bytes;
  }
}
