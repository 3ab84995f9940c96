// Child processes and scratch files, none of which may outlive this process.

import { mkdirSync, rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { execa, type Options, type ResultPromise } from 'execa';
import tmp from 'tmp';
import { EnvironmentError } from '../gdt/errors.ts';

// After SIGKILL no code of ours runs, so a shell waits for its input to close. Each line lists the living children,
// which lead their own process groups.
const GUARDIAN =
  'trap "" INT TERM HUP; while read -r line; do groups=$line; done; for group in $groups; do kill -9 "-$group"; done; rm -rf -- "$1"';

interface Session {
  readonly root: string;
  readonly guardian: ResultPromise;
}

let session: Session | undefined;
let folders = 0;
const children = new Map<number, ResultPromise>();

/** A new empty folder. Its path has only plain characters, so it is safe in any emulator's options. */
export function scratchFolder(): string {
  const folder = join(open().root, String(++folders));
  mkdirSync(folder);
  return folder;
}

export function removeFolder(folder: string): void {
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
}

export async function withScratch<Result>(use: (folder: string) => Promise<Result>): Promise<Result> {
  const folder = scratchFolder();
  try {
    return await use(folder);
  } finally {
    removeFolder(folder);
  }
}

/** Starts a child that is killed when this process ends, however it ends. Its result never rejects. */
export function spawn(file: string, args: readonly string[], options: Options): ResultPromise {
  const { guardian } = open();
  // Detached, so that Ctrl-C reaches only this process, which then ends the child in good order.
  const child = execa(file, args, {
    reject: false,
    detached: true,
    cleanup: false,
    killSignal: 'SIGKILL',
    ...options,
  }) as ResultPromise;
  const { pid } = child;
  if (pid === undefined) return child;
  const tell = (): unknown => guardian.stdin?.writable && guardian.stdin.write(`${[...children.keys()].join(' ')}\n`);
  children.set(pid, child);
  tell();
  child.once('exit', () => {
    children.delete(pid);
    tell();
  });
  return child;
}

/** Kills a child and whatever it started. */
export function kill({ pid }: ResultPromise): void {
  try {
    if (pid !== undefined && children.has(pid)) process.kill(-pid, 'SIGKILL');
  } catch {
    // It has ended already.
  }
}

/** Whether a child keeps Node from exiting. */
export function hold(child: ResultPromise, held: boolean): void {
  for (const handle of [child, ...(child.stdio as unknown as (Socket | null)[])]) handle?.[held ? 'ref' : 'unref']?.();
}

/** Ends every child, waits for them, and removes the scratch files. */
export async function endSession(): Promise<void> {
  if (!session) return;
  const { guardian } = session;
  const ending = [...children.values(), guardian];
  for (const child of ending) hold(child, true);
  sweep();
  guardian.kill('SIGKILL');
  await Promise.all(ending);
}

function sweep(): void {
  for (const child of children.values()) kill(child);
  if (session) removeFolder(session.root);
  session = undefined;
  process.off('exit', sweep).off('beforeExit', endSession);
}

function open(): Session {
  if (session) return session;
  // A Unix socket's path has at most about 100 bytes.
  const parent = /^[\w/.-]{1,60}$/.test(tmpdir()) ? tmpdir() : '/tmp';
  let root: string;
  try {
    root = tmp.dirSync({ prefix: 'gdtlab', tmpdir: parent, keep: true }).name;
  } catch (error) {
    throw new EnvironmentError(`cannot make a scratch folder in ${parent}: ${(error as Error).message}`);
  }
  const guardian = execa('/bin/sh', ['-c', GUARDIAN, 'gdtlab-guardian', root], {
    stdio: ['pipe', 'ignore', 'ignore'],
    env: { PATH: '/usr/bin:/bin' },
    cwd: '/',
    detached: true,
    cleanup: false,
    reject: false,
  }) as ResultPromise;
  hold(guardian, false);
  process.once('exit', sweep).once('beforeExit', endSession);
  session = { root, guardian };
  return session;
}
