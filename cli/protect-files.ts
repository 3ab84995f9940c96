// No output replaces an input, or a file of another kind.

import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { InputError } from '../errors/errors.ts';
import { fileSource } from '../host/byte-source.ts';

type Paths = readonly (string | undefined)[];

/** Enough for any image that `build` writes. */
const MOST_READ = 2 << 20;
const REPORT =
  /^<!doctype html>\n(.*\n){2}.*<title>gdtlab \w+<\/title>|^<\?xml .*\n<testsuites.*\n *<testsuite name="gdtlab \w+"/;

const statusOf = (path?: string) => {
  try {
    return path === undefined || path === '-' ? undefined : statSync(path);
  } catch {
    // Writing to it gives the cause.
    return undefined;
  }
};

export function protectReports(inputs: Paths, { html, junit }: { html?: string; junit?: string }): void {
  const isReport = (bytes: Buffer): boolean => REPORT.test(bytes.toString('latin1', 0, 4096));
  for (const [path, other] of [[html, junit], [junit]]) {
    protectInputs([...inputs, other], path);
    protectKind(path, 'a report of gdtlab', isReport);
  }
}

export function protectInputs(inputs: Paths, output?: string): void {
  const status = statusOf(output);
  if (output === undefined || output === '-' || (status && !status.isFile())) return;
  const isSame = (input?: string): boolean => {
    const other = statusOf(input);
    return status
      ? other?.dev === status.dev && other.ino === status.ino
      : input !== undefined && resolve(input) === resolve(output);
  };
  if (inputs.some(isSame))
    throw new InputError(`${output} is an input too, or another output, and would be overwritten`);
}

/** An empty file, as mktemp makes it, may be replaced by anything. */
export function protectKind(output: string | undefined, kind: string, isOfKind: (bytes: Buffer) => boolean): void {
  const status = statusOf(output);
  if (output === undefined || !status?.isFile() || status.size === 0) return;
  if (!isOfKind(fileSource(output).read(0, MOST_READ)))
    throw new InputError(`${output} is not ${kind}, and would be overwritten. Choose another name, or remove it`);
}
