// The installed command's first file. It runs the bundles beside it from code that V8 compiled at build time, which
// shortens the start. Another version of Node rejects that code, and compiles as usual.

import { isAscii } from 'node:buffer';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Script } from 'node:vm';

/** They are loaded at their first use, which most commands never make. */
const SLOW_TO_LOAD = ['node:child_process', 'node:net', 'node:os'];

const textOf = (bytes: Buffer): string => bytes.toString(isAscii(bytes) ? 'latin1' : 'utf8');

/** By the name of its cache. */
export const scripts = new Map<string, Script>();

/** Each command has a cache of its own: one of every function would take longer to read than it saves. */
export function runCommand(folder: string, ordinary: (id: string) => Record<PropertyKey, unknown>): void {
  const [word = ''] = process.argv.slice(2);
  const command = word === 'stand-in' ? 'check' : /^[a-z]+$/.test(word) ? word : '';
  const loaded = new Map<string, unknown>();
  const load = (id: string): unknown => {
    if (SLOW_TO_LOAD.includes(id)) return new Proxy({}, { get: (_, key) => ordinary(id)[key] });
    if (!id.startsWith('./')) return ordinary(id);
    if (loaded.has(id)) return loaded.get(id);
    const filename = join(folder, id);
    const cache = `${filename}.${command}.cache`;
    const cachedData = existsSync(cache) ? readFileSync(cache) : undefined;
    const script = scripts.get(cache) ?? new Script(textOf(readFileSync(filename)), { filename, cachedData });
    scripts.set(cache, script);
    const module = { exports: {} };
    script.runInThisContext()(module, module.exports, load, filename);
    loaded.set(id, module.exports);
    return module.exports;
  };
  load(command === 'explain' ? './explain.cjs' : './main.cjs');
}
