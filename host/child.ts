// Starts a child process through execa, under the guardian.

import { execa, type Options, type ResultPromise } from 'execa';
import { InputError, quoted } from '../errors/errors.ts';
import { guard, keepAlive, sendSignal } from './guardian.ts';

export interface ChildExit {
  readonly exitCode?: number;
  readonly signal?: string;
  /** Why it could not start. */
  readonly error?: NodeJS.ErrnoException;
}

export interface Child {
  readonly subprocess: ResultPromise;
  /** Once it has ended and its output has been read. It never rejects. */
  readonly ended: Promise<ChildExit>;
  /** To the child and, if it leads a process group, to all that it started. Nothing happens after its end. */
  signal(name: NodeJS.Signals): void;
}

/** By default the child leads a process group of its own, which a Ctrl-C at the terminal does not reach. */
export function startChild(file: string, args: readonly string[], { detached = true, ...options }: Options): Child {
  const word = [file, ...args].find((each) => each.includes('\0'));
  if (word !== undefined) throw new InputError(`an argument cannot hold a null character: ${quoted(word)}`);
  const subprocess: ResultPromise = execa(file, args, {
    buffer: false,
    ...options,
    detached,
    reject: false,
    cleanup: false,
  });
  for (const stream of subprocess.stdio) stream?.on('error', () => {});
  const { pid } = subprocess;
  let target = pid !== undefined && detached ? -pid : pid;
  const release =
    target &&
    guard(target, () => {
      keepAlive(subprocess, true);
      return ended;
    });
  const ended: Promise<ChildExit> = subprocess.then((result) => {
    if (release) release();
    target = undefined;
    const { exitCode, signal, cause } = result;
    return pid === undefined ? { error: cause as NodeJS.ErrnoException } : { exitCode, signal };
  });
  return { subprocess, ended, signal: (name) => void (target && sendSignal(target, name)) };
}
