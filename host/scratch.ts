// Scratch folders.

import { rmSync, statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import tmp from 'tmp';
import { EnvironmentError } from '../errors/errors.ts';
import { scratchRoot } from './guardian.ts';

/** With less room than this, a failure is put down to the lack of it. */
const FULL_BYTES = 1 << 18;

let folders = 0;

/** A new empty folder. Its path has only plain characters, so it is safe in any emulator's options. */
export function scratchFolder(): string {
  return tmp.dirSync({ tmpdir: scratchRoot(), name: String(++folders), keep: true }).name;
}

export function removeFolder(folder: string): void {
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
}

export async function withScratch<Result>(use: (folder: string) => Promise<Result>): Promise<Result> {
  const folder = scratchFolder();
  try {
    return await use(folder);
  } catch (error) {
    throw withCauseIfFull(error);
  } finally {
    removeFolder(folder);
  }
}

/** A full disk shows in many ways: as ENOSPC, as a tool's failure, or as SIGBUS in an emulator that maps a file. */
export function withCauseIfFull<Given>(error: Given): Given | EnvironmentError {
  if (!(error instanceof EnvironmentError) && (error as NodeJS.ErrnoException)?.code !== 'ENOSPC') return error;
  const parent = dirname(scratchRoot());
  const { bavail, bsize, blocks } = statfsSync(parent);
  if (blocks === 0 || bavail * bsize >= FULL_BYTES) return error;
  return new EnvironmentError(
    `the temporary folder ${parent} is full. Make room there, or set TMPDIR to another folder`,
  );
}
