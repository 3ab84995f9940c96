// C++ and Rust names as people write them, from c++filt.

import { locate } from './programs.ts';
import { askTool } from './tools.ts';

const known = new Map<string, string>();

export const isMangled = (name: string): boolean => /^_[ZR]\w/.test(name) && !/\s/.test(name);

/** Without argument types or a hash. A name stays as it is where the tool is missing. */
export function demangleAll(names: readonly string[]): string[] {
  const wanted = [...new Set(names.filter((name) => isMangled(name) && !known.has(name)))];
  const tool = wanted.length > 0 ? locate('c++filt') : undefined;
  if (tool) {
    const flags = ['--no-params', ...(tool.includes('llvm') ? [] : ['--no-verbose'])];
    const lines = askTool(tool, flags, `${wanted.join('\n')}\n`).split('\n');
    for (const [index, name] of lines.length > wanted.length ? wanted.entries() : [])
      known.set(name, lines[index]?.replace(/::h[\da-f]{16}\b/, '') || name);
  }
  return names.map((name) => known.get(name) ?? name);
}

export const demangle = (name: string): string => demangleAll([name])[0] ?? name;
