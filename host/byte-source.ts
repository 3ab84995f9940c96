// A file that is read in pieces, so that a huge one costs nothing.

import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { InputError } from '../errors/errors.ts';

export interface ByteSource {
  readonly size: number;
  /** Fewer bytes at the end of the file. */
  read(offset: number, length: number): Buffer;
}

export function bytesSource(bytes: Uint8Array): ByteSource {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  return { size: bytes.length, read: (offset, length) => buffer.subarray(offset, offset + length) };
}

export function fileError(action: string, path: string, error: unknown): InputError {
  const causes: Record<string, string> = {
    ENOENT: 'no such file or folder',
    EACCES: 'permission denied',
    EISDIR: 'it is a folder',
    ENOTDIR: 'a part of the path is no folder',
  };
  const { code = '', message } = error as NodeJS.ErrnoException;
  return new InputError(`${path}: cannot ${action} it: ${causes[code] ?? message}`);
}

/** `-` is standard input. A pipe or a device is read at once, up to one byte more than `mostFromPipe`. */
export function fileSource(path: string, mostFromPipe = 0): ByteSource {
  return withFile(path, mostFromPipe > 0, (descriptor) => {
    const status = fstatSync(descriptor);
    if (status.isDirectory()) throw Object.assign(new Error(), { code: 'EISDIR' });
    if (path === '-' || !status.isFile()) {
      if (mostFromPipe === 0) throw new Error('it is not a regular file');
      return bytesSource(drain(descriptor, mostFromPipe + 1));
    }
    const read = (offset: number, length: number): Buffer => {
      const buffer = Buffer.allocUnsafe(Math.max(0, Math.min(length, status.size - offset)));
      return buffer.length === 0
        ? buffer
        : buffer.subarray(
            0,
            withFile(path, false, (again) => readSync(again, buffer, 0, buffer.length, offset)),
          );
    };
    return status.size <= 1 << 16 ? bytesSource(read(0, status.size)) : { size: status.size, read };
  });
}

function withFile<Result>(path: string, mayBlock: boolean, use: (descriptor: number) => Result): Result {
  let descriptor = 0;
  try {
    if (path !== '-') descriptor = openSync(path, constants.O_RDONLY | (mayBlock ? 0 : constants.O_NONBLOCK));
    return use(descriptor);
  } catch (error) {
    throw error instanceof InputError ? error : fileError('read', path, error);
  } finally {
    if (descriptor !== 0) closeSync(descriptor);
  }
}

function drain(descriptor: number, most: number): Buffer {
  const buffer = Buffer.allocUnsafe(most);
  let size = 0;
  for (let got = -1; got !== 0 && size < most; size += Math.max(got, 0)) {
    try {
      got = readSync(descriptor, buffer, size, most - size, null);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error;
      // The other end left the pipe non-blocking, and has not written yet.
      got = -1;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    }
  }
  return buffer.subarray(0, size);
}
