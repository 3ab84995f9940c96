import { existsSync, mkdirSync, realpathSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileError } from './byte-source.ts';

/** Writes a file whole or not at all, so that a failure leaves the old contents. */
export function writeWhole(path: string, contents: string | Uint8Array): void {
  let partial: string | undefined;
  try {
    const old = existsSync(path) ? statSync(path) : undefined;
    if (old && !old.isFile()) {
      writeFileSync(path, contents);
      return;
    }
    const target = old ? realpathSync(path) : path;
    mkdirSync(dirname(target), { recursive: true });
    partial = `${target}.${process.pid}.partial`;
    writeFileSync(partial, contents, { mode: old?.mode });
    renameSync(partial, target);
  } catch (error) {
    if (partial && existsSync(partial)) rmSync(partial);
    throw fileError('write', path, error);
  }
}
