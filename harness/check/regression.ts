// Compares a kernel with what the user stored: a table file or a snapshot.

import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import type { Baseline, Capture } from '../../capture/capture.ts';
import { diffSnapshot, snapshotOf, uncomparedOf } from '../../capture/snapshot/compare.ts';
import { parseSnapshot, type Snapshot, snapshotText } from '../../capture/snapshot/file.ts';
import { InputError, inFile } from '../../errors/errors.ts';
import { fileSource } from '../../host/byte-source.ts';
import { writeWhole } from '../../host/output-file.ts';
import { exactTableOf, type TableInput } from '../../inputs/table-input.ts';
import { type JudgeOptions, type Result, resultOf } from '../../report/result.ts';
import { decodeText } from '../../tables/formats/encoding.ts';
import { compareAll } from './expected-table.ts';

const MOST_SNAPSHOT = 16 << 20;

export interface RegressionOptions {
  /** A snapshot file to compare with. */
  readonly snapshot?: string;
  /** Write the snapshot, in place of comparing with it. */
  readonly update?: boolean;
  /** A table that every CPU must hold. */
  readonly expect?: TableInput;
}

/** Reads the stored files now, so that a bad one fails before the boot. The function that it returns judges the capture. */
export async function regression(
  options: RegressionOptions & JudgeOptions,
): Promise<(input: string, capture: Capture) => Result> {
  const { snapshot, update, expect } = options;
  if (update && snapshot === undefined) throw new InputError('--update needs --snapshot FILE');
  const stored = snapshot === undefined ? undefined : readSnapshot(snapshot);
  const expected = expect === undefined ? undefined : await exactTableOf(expect, {});
  return (input, capture) => {
    const { cpus } = capture;
    const baselines: Baseline[] = [];
    const comparable = isComparable(capture);
    if (comparable && expected && cpus[0])
      baselines.push({
        kind: 'expect',
        name: typeof expect === 'string' ? expect : 'the expected table',
        differences: compareAll(expected, cpus),
      });
    const isCompared = snapshot !== undefined && !update && (comparable || isComparableCrash(capture, stored));
    if (isCompared)
      baselines.push({
        kind: 'snapshot',
        name: snapshot,
        differences: stored && diffSnapshot(stored, capture, basename(snapshot)),
      });
    const isWritten = snapshot !== undefined && update === true && comparable && !capture.deadlock;
    const asked = [
      !comparable && capture.fault && capture.stop?.missed,
      !comparable && expected && 'the comparison with the expected table',
      snapshot !== undefined &&
        !isCompared &&
        !isWritten &&
        `${update ? 'writing' : 'the comparison with'} ${snapshot}`,
    ];
    const skipped = asked.filter((each) => typeof each === 'string');
    const unchecked = [...(capture.unchecked ?? []), ...(isCompared && stored ? uncomparedOf(stored, capture) : [])];
    const result = resultOf('check', input, { ...capture, baselines, skipped, unchecked }, options);
    if (!isWritten) return result;
    writeWhole(snapshot, snapshotText(snapshotOf(capture), stored));
    return { ...result, snapshotWritten: snapshot };
  };
}

/** A run that went wrong has its own finding, and must not become the reference. */
export function isComparable({ stop, fault }: Capture): boolean {
  return (!fault || fault.meant === true) && stop?.started !== false && !stop?.missed;
}

/** Format 2 tells what a crashed run did otherwise, as far as it got. */
const isComparableCrash = ({ fault, stop }: Capture, stored?: Snapshot): boolean =>
  fault !== undefined && !fault.meant && stop?.started === true && (stored?.format ?? 1) > 1;

/** Nothing if there is no such file yet. A file that is no snapshot is an error, so that --update cannot destroy it. */
export function readSnapshot(path: string): Snapshot | undefined {
  if (!existsSync(path)) return undefined;
  const source = fileSource(path);
  try {
    if (source.size > MOST_SNAPSHOT)
      throw new InputError(`it is larger than ${MOST_SNAPSHOT >> 20} MiB, the limit for a snapshot`);
    return source.size === 0 ? undefined : parseSnapshot(decodeText(source.read(0, source.size)) ?? '');
  } catch (error) {
    throw inFile(path, error);
  }
}
