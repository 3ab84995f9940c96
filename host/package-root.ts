import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The folder with asm/ and package.json, whether this runs from source, from dist/ or from the bundle. */
export function packageRoot(): string {
  let folder = dirname(fileURLToPath(import.meta.url));
  while (!existsSync(join(folder, 'asm', 'stub.asm')) && folder !== dirname(folder)) folder = dirname(folder);
  return folder;
}
