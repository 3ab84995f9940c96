// The repository that a source belongs to, where its included files may be.

import { existsSync, readdirSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';

const [MOST_ANCESTORS, MOST_FOLDERS] = [8, 5000];

function rootOf(path: string): string | undefined {
  let folder = resolve(dirname(path));
  for (let step = 0; step < MOST_ANCESTORS && !existsSync(join(folder, '.git')); step++) folder = dirname(folder);
  return path !== '-' && existsSync(join(folder, '.git')) ? folder : undefined;
}

/** The folders of the source's repository from which `name` leads to a file. */
export function foldersHolding(name: string, path: string): string[] {
  const root = rootOf(path);
  const folders = root === undefined || name.startsWith('/') ? [] : [root];
  for (const folder of folders) {
    if (folders.length > MOST_FOLDERS) return [];
    for (const entry of entriesOf(folder))
      if (entry.isDirectory() && !entry.name.startsWith('.')) folders.push(join(folder, entry.name));
  }
  const byFile = new Map(folders.toReversed().map((folder) => [join(folder, name), folder]));
  return [...byFile].filter(([file]) => existsSync(file)).map(([, folder]) => folder);
}

function entriesOf(folder: string) {
  try {
    return readdirSync(folder, { withFileTypes: true });
  } catch {
    // A folder that cannot be read holds no file that the tool could read.
    return [];
  }
}
