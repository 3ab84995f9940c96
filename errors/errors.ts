/** The caller's table, kernel or options cannot be used. The command line exits with 2. */
export class InputError extends Error {
  override readonly name = 'InputError';
}

/** A value that its field cannot hold. `field` is its key in a spec or in a builder's options. */
export class FieldError extends InputError {
  constructor(
    readonly field: string,
    message: string,
  ) {
    super(message);
  }
}

/** An error whose file, or whose line in a file that is yet to be named, is known. */
export class LocatedError extends InputError {
  constructor(
    readonly problem: string,
    readonly line?: number,
    readonly file?: string,
  ) {
    const place = file === undefined ? line && `line ${line}` : [file, line].filter(Boolean).join(':');
    super(place ? `${place}: ${problem}` : problem);
  }
}

/** A program is missing, or an emulator failed. The command line exits with 3. */
export class EnvironmentError extends Error {
  override readonly name = 'EnvironmentError';
}

export function lineError(line: number, message: string): InputError {
  return new LocatedError(message, line);
}

/** Puts the file in front of an input error, as `file:line: message` where it names a line. */
export function inFile(file: string, error: unknown): unknown {
  if (!(error instanceof InputError) || error.message.startsWith(`${file}:`)) return error;
  return error instanceof LocatedError && error.file === undefined
    ? new LocatedError(error.problem, error.line, file)
    : new LocatedError(error.message, undefined, file);
}

/** User text for a message: quoted, and short enough to read. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 60 ? `${text.slice(0, 57)}...` : text);
}

/** The reason for an abort that a signal has caused. */
export class Interrupted extends Error {
  constructor(readonly signal: NodeJS.Signals) {
    super(`interrupted by ${signal}`);
  }
}

/** What went wrong, without the command, the output and the advice that an error may add. */
export const briefly = (error: Error): string => (typeof error.cause === 'string' ? error.cause : error.message);
