// What Linux tells of other processes. Elsewhere each answer is the one that assumes least.

import { closeSync, openSync, readdirSync, readFileSync, readlinkSync, readSync, statSync } from 'node:fs';
import { setImmediate, setTimeout } from 'node:timers/promises';

function fromProc(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, 'latin1');
  } catch {
    return '';
  }
}

const line = Buffer.alloc(512);

/** The start of a short file, in half the time. */
function lineFromProc(path: string): string {
  let descriptor: number | undefined;
  try {
    descriptor = openSync(`/proc/${path}`, 'r');
    return line.toString('latin1', 0, readSync(descriptor, line));
  } catch {
    return '';
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

function threadsOf(pid: number): string[] {
  try {
    return readdirSync(`/proc/${pid}/task`);
  } catch {
    return [];
  }
}

export function descendantsOf(pid: number): number[] {
  return threadsOf(pid)
    .flatMap((thread) => fromProc(`${pid}/task/${thread}/children`).split(' ').filter(Boolean))
    .flatMap((child) => [Number(child), ...descendantsOf(Number(child))]);
}

export const commandOf = (pid: number): string[] => fromProc(`${pid}/cmdline`).split('\0').slice(0, -1);

export function outputFileOf(pid: number): string | undefined {
  try {
    return statSync(`/proc/${pid}/fd/1`).isFile() ? readlinkSync(`/proc/${pid}/fd/1`) : undefined;
  } catch {
    return undefined;
  }
}

export function isAlive(pid: number): boolean {
  try {
    // One that its parent has not waited for stays a zombie.
    return process.kill(pid, 0) && !/\) Z /.test(fromProc(`${pid}/stat`));
  } catch {
    return false;
  }
}

/** A look at each thread takes some tenths of a millisecond, so the clock moves in steps of at least this. */
const FAIR_CLOCK_STEP_MS = 10;

/** Real time, less the time for which one of some processes, or this one, was ready to run and had no CPU. */
export class FairClock {
  private readonly waits = new Map<string, number>();
  private at = performance.now();
  private ms = 0;

  constructor(private readonly pids: () => readonly number[]) {
    this.newWait();
  }

  /** In milliseconds since it was made. */
  now(): number {
    const at = performance.now();
    if (at - this.at < FAIR_CLOCK_STEP_MS) return this.ms;
    this.ms += Math.max(0, at - this.at - this.newWait());
    this.at = at;
    return this.ms;
  }

  private newWait(): number {
    const waitOf = (thread: string): number => {
      const ms = Number(lineFromProc(`${thread}/schedstat`).split(' ')[1] ?? 0) / 1e6;
      const before = this.waits.get(thread) ?? 0;
      this.waits.set(thread, ms);
      return Math.max(0, ms - before);
    };
    const threads = this.pids().flatMap((pid) => threadsOf(pid).map((thread) => `${pid}/task/${thread}`));
    for (const gone of this.waits.keys()) if (gone !== 'self' && !threads.includes(gone)) this.waits.delete(gone);
    return Math.max(...['self', ...threads].map(waitOf));
  }
}

const MOST_LOOKS = 500;

/** Resolves when no thread of a process is ready to run, so that it has dealt with all that it was sent. Without /proc, soon. */
export async function untilAsleep(pid: number): Promise<void> {
  const threads = threadsOf(pid);
  if (threads.length === 0) return setTimeout(5);
  const isAsleep = (): boolean => threads.every((thread) => !/\) R /.test(lineFromProc(`${pid}/task/${thread}/stat`)));
  // One thread may wake another between the looks at the two.
  for (let [looks, quiet] = [0, 0]; quiet < 2 && looks < MOST_LOOKS; looks++) {
    quiet = isAsleep() ? quiet + 1 : 0;
    await (quiet > 0 || looks < 8 ? setImmediate() : setTimeout(1));
  }
}
