// Child processes and scratch files, none of which may outlive this process.

import { type ChildProcess, type SpawnOptions, spawn as start } from 'node:child_process';
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { EnvironmentError, InputError, quoted } from '../gdt/errors.ts';

// After SIGKILL no code of ours runs, so a shell waits for its input to close. Each line lists the living children,
// which lead their own process groups.
const GUARDIAN =
  'trap "" INT TERM HUP; while read -r line; do groups=$line; done; for group in $groups; do kill -9 "-$group"; done; rm -rf -- "$1"';

export interface Ending {
  readonly exitCode?: number;
  readonly signal?: string;
  /** Why it could not start. */
  readonly error?: NodeJS.ErrnoException;
}

export type Child = ChildProcess & {
  /** Once it has ended and its output has been read. It never rejects. */
  readonly ended: Promise<Ending>;
};

interface Session {
  readonly root: string;
  readonly guardian: Child;
}

let session: Session | undefined;
let folders = 0;
const children = new Map<number, Child>();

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

/** Starts a child that is killed when this process ends, however it ends. `env` adds to this process's. */
export function spawn(file: string, args: readonly string[], options: SpawnOptions): Child {
  const { guardian } = open();
  const child = launch(file, args, { ...options, env: { ...process.env, ...options.env } });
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

function launch(file: string, args: readonly string[], options: SpawnOptions): Child {
  const word = [file, ...args].find((each) => each.includes('\0'));
  if (word !== undefined) throw new InputError(`an argument cannot hold a null character: ${quoted(word)}`);
  let child: ChildProcess;
  try {
    // Detached, so that Ctrl-C reaches only this process, which then ends the child in good order.
    child = start(file, args, { ...options, detached: true });
  } catch (error) {
    throw new EnvironmentError(`${file} could not start: ${(error as Error).message}`);
  }
  for (const stream of child.stdio ?? []) stream?.on('error', () => {});
  const ended = new Promise<Ending>((resolve) => {
    child.on('error', (error) => resolve({ error }));
    child.once('close', (code, signal) => resolve({ exitCode: code ?? undefined, signal: signal ?? undefined }));
  });
  return Object.assign(child, { ended });
}

/** Kills a child and whatever it started. */
export function kill({ pid }: Child): void {
  try {
    if (pid !== undefined && children.has(pid)) process.kill(-pid, 'SIGKILL');
  } catch {
    // It has ended already.
  }
}

/** Whether a child keeps Node from exiting. */
export function hold(child: Child, held: boolean): void {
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
  await Promise.all(ending.map(({ ended }) => ended));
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
    root = mkdtempSync(join(realpathSync(parent), `gdtlab-${process.pid}-`));
  } catch (error) {
    throw new EnvironmentError(`cannot make a scratch folder in ${parent}: ${(error as Error).message}`);
  }
  const guardian = launch('/bin/sh', ['-c', GUARDIAN, 'gdtlab-guardian', root], {
    stdio: ['pipe', 'ignore', 'ignore'],
    env: { PATH: '/usr/bin:/bin' },
    cwd: '/',
  });
  hold(guardian, false);
  process.once('exit', sweep).once('beforeExit', endSession);
  session = { root, guardian };
  return session;
}
