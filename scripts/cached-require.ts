// The installed command's first file. It runs the bundles beside it from code that V8 compiled at build time, which
// shortens the start. Another version of Node rejects that code, and compiles as usual.

import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { Script } from 'node:vm';

export const scripts = new Map<string, Script>();
const loaded = new Map<string, unknown>();

export function runBundle(folder: string, name: string): unknown {
  const file = join(folder, name);
  const cachedData = existsSync(`${file}.cache`) ? readFileSync(`${file}.cache`) : undefined;
  const script =
    scripts.get(file) ??
    new Script(`(function (module, exports, require, __filename) {${readFileSync(file, 'utf8')}\n})`, {
      filename: file,
      cachedData,
    });
  scripts.set(file, script);
  const ordinary = createRequire(file);
  const load = (id: string): unknown =>
    id.startsWith('./') ? (loaded.get(id) ?? runBundle(folder, id)) : ordinary(id);
  const module = { exports: {} };
  script.runInThisContext()(module, module.exports, load, file);
  loaded.set(name, module.exports);
  return module.exports;
}
