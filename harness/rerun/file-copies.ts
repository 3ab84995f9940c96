// Copies of the files that a guest may write to, made before it starts, so that a second run finds them as they were.

import type { BigIntStats } from 'node:fs';
import { constants, copyFileSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { removeFolder, scratchFolder } from '../../host/scratch.ts';
import { drivesOf } from '../engines/qemu/command-line/machine-config.ts';
import type { Argument } from '../engines/qemu/command-line/syntax.ts';
import { sharedMemoryFiles } from './argument-effects.ts';

/** Larger files are copied only where the file system can share their blocks. */
const MOST_COPIED_BYTES = 32 << 20;

export class FileCopies {
  private readonly copies = new Map<string, string>();
  private readonly stamps: Map<string, string | undefined>;
  /** Writes through a mapping need not show in a file's times, and those to a device do not. */
  private readonly unstamped: readonly string[];
  private folder?: string;
  private room = MOST_COPIED_BYTES;

  /** `inputs` are the files that the guest only reads. Relative paths start at `cwd`. */
  constructor(
    all: readonly Argument[],
    inputs: readonly string[],
    private readonly cwd: string,
  ) {
    const drives = drivesOf(all).filter(({ file }) => file);
    const disks = drives.filter(({ isWritable }) => isWritable).map(({ file }) => this.pathOf(file));
    // For a folder, QEMU makes a file of its own there and removes it.
    const memories = sharedMemoryFiles(all)
      .map((file) => this.pathOf(file))
      .filter((path) => !statOf(path)?.isDirectory());
    const stamped = [...inputs.filter(Boolean), ...drives.map(({ file }) => file)].map((file) => this.pathOf(file));
    this.stamps = new Map(stamped.map((path) => [path, stampOf(path)]));
    this.unstamped = [...memories, ...disks.filter((path) => !statOf(path)?.isFile())];
    for (const path of new Set([...disks, ...memories])) this.copy(path);
  }

  /** Whether a second run can have every file as the first had it. */
  get areAsBefore(): boolean {
    return [...this.stamps.keys(), ...this.unstamped].every(
      (path) => this.copies.has(path) || !this.mayHaveChanged(path),
    );
  }

  /** A file that has not changed serves itself, as an image may name its backing file by a relative path. */
  readonly asBefore = (file: string): string => {
    const path = this.pathOf(file);
    return (this.mayHaveChanged(path) && this.copies.get(path)) || path;
  };

  remove(): void {
    if (this.folder) removeFolder(this.folder);
  }

  private mayHaveChanged(path: string): boolean {
    return this.unstamped.includes(path) || (this.stamps.has(path) && stampOf(path) !== this.stamps.get(path));
  }

  private pathOf(file: string): string {
    return resolve(this.cwd, file);
  }

  /** A copy that fails costs only the second run. */
  private copy(path: string): void {
    const stats = statOf(path);
    if (stats && !stats.isFile()) return;
    const size = Number(stats?.size ?? 0);
    const isSmall = size <= this.room;
    try {
      this.folder ??= scratchFolder();
      const copy = join(this.folder, `file-${this.copies.size}`);
      // QEMU makes a file for its memory where there is none, and will make this one too.
      if (stats) copyFileSync(path, copy, isSmall ? constants.COPYFILE_FICLONE : constants.COPYFILE_FICLONE_FORCE);
      this.copies.set(path, copy);
      if (isSmall) this.room -= size;
    } catch {
      // `areAsBefore` tells whether it was needed.
    }
  }
}

/** Nothing for a path that cannot be reached, which is QEMU's to complain of. */
function statOf(path: string): BigIntStats | undefined {
  try {
    return statSync(path, { bigint: true });
  } catch {
    return undefined;
  }
}

function stampOf(path: string): string | undefined {
  const stats = statOf(path);
  return stats && `${stats.ino} ${stats.size} ${stats.mtimeNs}`;
}
