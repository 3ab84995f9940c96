/** The caller's table, kernel or options cannot be used. The command line exits with 2. */
export class InputError extends Error {
  override readonly name = 'InputError';
}

/** A program is missing, or an emulator failed. The command line exits with 3. */
export class EnvironmentError extends Error {
  override readonly name = 'EnvironmentError';
}

export function lineError(line: number, message: string): InputError {
  return new InputError(`line ${line}: ${message}`);
}

/** Puts the file in front of an input error, as `file:line: message` where it names a line. */
export function inFile(file: string, error: unknown): unknown {
  if (!(error instanceof InputError) || error.message.startsWith(`${file}:`)) return error;
  const located = /^line (\d+): (.*)$/s.exec(error.message);
  return new InputError(located ? `${file}:${located[1]}: ${located[2]}` : `${file}: ${error.message}`);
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
