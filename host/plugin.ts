// Compiling the QEMU plugin in plugin/.

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { packageRoot } from './package-root.ts';
import { required } from './programs.ts';
import { scratchFolder } from './scratch.ts';
import { runTool } from './tools.ts';

const folder = (): string => join(packageRoot(), 'plugin');
const sources = (): string[] =>
  readdirSync(folder())
    .filter((name) => /\.[ch]$/.test(name))
    .sort()
    .map((name) => join(folder(), name));

/** Where the build keeps it. The name fits one source and one kind of computer. */
export function builtPlugin(): string {
  // FNV-1a, as node:crypto takes milliseconds to load.
  let hash = 0x811c_9dc5;
  for (const file of sources()) for (const byte of readFileSync(file)) hash = Math.imul(hash ^ byte, 0x0100_0193);
  return join(
    packageRoot(),
    'dist',
    `trace-plugin-${process.platform}-${process.arch}-${(hash >>> 0).toString(16)}.so`,
  );
}

export async function compilePlugin(output: string, flags: readonly string[] = []): Promise<string> {
  const linking = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : [];
  const files = sources().filter((file) => file.endsWith('.c'));
  const args = [
    '-O2',
    '-shared',
    '-fPIC',
    '-fvisibility=hidden',
    '-pthread',
    ...flags,
    ...linking,
    '-o',
    output,
    ...files,
  ];
  await runTool(required('cc'), args, { cwd: dirname(output) });
  return output;
}

/** QEMU 11.0 looks like a later one, and says that it wants an older interface. Gives whether to try again. */
export function triesOlderPlugin(said: string): boolean {
  if (!/requires API version 7/.test(said) || process.env.GDTLAB_OLDER_PLUGIN) return false;
  process.env.GDTLAB_OLDER_PLUGIN = '1';
  return true;
}

let built: string | undefined;
let compiled: Promise<string> | undefined;

/** The plugin that came with the package, or else one that is compiled once for this process. */
export async function pluginLibrary(): Promise<string> {
  built ??= builtPlugin();
  if (existsSync(built)) return built;
  const earlier = compiled;
  const path = await earlier?.catch(() => undefined);
  if (path && existsSync(path)) return path;
  if (compiled === earlier || !compiled) compiled = compilePlugin(join(scratchFolder(), 'trace-plugin.so'));
  return compiled;
}
