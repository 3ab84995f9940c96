// Exit status, errors and colour.

import { EnvironmentError, InputError } from '../errors/errors.ts';
import { coloured, type Paint, plain, printableLines } from '../report/text.ts';
import { isTerminal } from './stdout.ts';

export const EXIT = { passed: 0, failed: 1, input: 2, environment: 3 } as const;

export interface Invocation {
  /** Fires on SIGINT and SIGTERM. */
  readonly signal: AbortSignal;
  /** The arguments after `--`. */
  readonly rest: readonly string[];
}

/** Of several outcomes, the highest status stands. */
export function raiseExit(status: number): void {
  process.exitCode = Math.max(Number(process.exitCode ?? 0), status);
}

export function errorMessage(error: unknown): string {
  if (typeof error === 'string') return error;
  if (error instanceof InputError || error instanceof EnvironmentError || (error as NodeJS.ErrnoException).syscall)
    return (error as Error).message;
  if (error instanceof RangeError && error.message.includes('WebAssembly'))
    return 'the disassembler cannot load, as WebAssembly reserves about 10 GB of address space. Raise the limit of `ulimit -v`';
  return `this is a fault in gdtlab itself; please report it.\n${(error as Error).stack ?? error}`;
}

export function printError(error: unknown, about?: string): void {
  raiseExit(error instanceof InputError || typeof error === 'string' ? EXIT.input : EXIT.environment);
  process.stderr.write(
    `gdtlab: ${printableLines(`${about === undefined ? '' : `${about}: `}${errorMessage(error)}`)}\n`,
  );
}

export function paint(): Paint {
  return isTerminal(1) && !process.env.NO_COLOR && process.env.TERM !== 'dumb' ? coloured : plain;
}
