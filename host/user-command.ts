// Runs a command of the user's as a shell would: on this process's terminal, and with the signals that it gets.

import { closeSync, openSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { Interrupted } from '../errors/errors.ts';
import type { Child, ChildExit } from './child.ts';
import { startChild } from './child.ts';
import { sendSignal } from './guardian.ts';
import { descendantsOf } from './process-info.ts';

/** How long a command gets to clean up after a signal, before it is killed. */
const GRACE_MS = 10_000;
/** How long a signal to a process group may take to reach all of it. */
const SPREAD_MS = 200;

export interface UserCommandOptions {
  readonly cwd: string;
  readonly env: Readonly<Record<string, string>>;
  /** Where its standard output goes. */
  readonly stdout: 1 | 2;
  /** An abort reaches the command as the signal that caused it, or else as SIGTERM. */
  readonly signal?: AbortSignal;
  readonly onStart?: (pid: number) => void;
}

export async function runUserCommand(
  file: string,
  args: readonly string[],
  { cwd, env, stdout, signal, onStart }: UserCommandOptions,
): Promise<ChildExit> {
  signal?.throwIfAborted();
  // Only the foreground process group may read the terminal. Without one, a group of its own is easier to end.
  const detached = !hasTerminal();
  const child = startChild(file, args, { cwd, env, detached, stdio: [0, stdout, 2] });
  if (child.subprocess.pid !== undefined) onStart?.(child.subprocess.pid);
  // A second SIGINT would end make before it has removed a half-written file. This shows who has had the first.
  const witness = detached
    ? undefined
    : startChild('/bin/sh', ['-c', 'read _'], { detached, stdio: ['pipe', 'ignore', 'ignore'] });
  const send = (name: NodeJS.Signals): void => {
    const others = detached ? [] : descendantsOf(child.subprocess.pid ?? 0);
    child.signal(name);
    for (const pid of others) sendSignal(pid, name);
  };
  const within = (ms: number, { ended }: Child): Promise<ChildExit | undefined> =>
    Promise.race([ended, setTimeout(ms, undefined, { ref: false })]);
  const passOn = async (): Promise<void> => {
    if (!witness || !(await within(SPREAD_MS, witness)))
      send(signal?.reason instanceof Interrupted ? signal.reason.signal : 'SIGTERM');
    if (!(await within(GRACE_MS, child))) send('SIGKILL');
  };
  signal?.addEventListener('abort', passOn);
  const exit = await child.ended;
  signal?.removeEventListener('abort', passOn);
  witness?.signal('SIGKILL');
  await witness?.ended;
  return exit;
}

function hasTerminal(): boolean {
  try {
    closeSync(openSync('/dev/tty', 'r'));
    return true;
  } catch {
    return false;
  }
}
