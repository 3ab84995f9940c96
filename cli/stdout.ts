// Standard output, without the streams that take Node milliseconds to load.

import { fstatSync, statSync, writeSync } from 'node:fs';

const BROKEN_PIPE = 141;
/** Once the stream holds something, all that follows must queue behind it. */
let stream: NodeJS.WriteStream | undefined;

export function print(output: string | Uint8Array): void {
  let rest = typeof output === 'string' ? Buffer.from(output) : output;
  try {
    while (!stream && rest.length > 0) rest = rest.subarray(writeSync(1, rest));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') process.exit(BROKEN_PIPE);
    stream = process.stdout.on('error', () => process.exit(BROKEN_PIPE));
  }
  stream?.write(rest);
}

export function isTerminal(descriptor: 1 | 2): boolean {
  const file = fstatSync(descriptor);
  return file.isCharacterDevice() && file.rdev !== statSync('/dev/null', { throwIfNoEntry: false })?.rdev;
}
