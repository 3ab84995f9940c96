// Compiling the QEMU plugin in plugin/.

import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { packageRoot } from './package-root.ts';
import { required } from './programs.ts';
import { scratchFolder } from './scratch.ts';
import { runTool } from './tools.ts';

const sourceOf = (name: string): string => join(packageRoot(), 'plugin', name);

/** Where the build keeps it. The name fits one source and one kind of computer. */
export function builtPlugin(): string {
  // FNV-1a, as node:crypto takes milliseconds to load.
  let hash = 0x811c_9dc5;
  for (const name of ['lookout.c', 'qemu-api.h'])
    for (const byte of readFileSync(sourceOf(name))) hash = Math.imul(hash ^ byte, 0x0100_0193);
  return join(packageRoot(), 'dist', `lookout-${process.platform}-${process.arch}-${(hash >>> 0).toString(16)}.so`);
}

export async function compilePlugin(output: string): Promise<string> {
  const linking = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : [];
  const args = ['-O2', '-shared', '-fPIC', ...linking, '-o', output, sourceOf('lookout.c')];
  await runTool(required('cc'), args, { cwd: dirname(output) });
  return output;
}

let compiled: Promise<string> | undefined;

/** The plugin that came with the package, or else one that is compiled once for this process. */
export async function pluginLibrary(): Promise<string> {
  const built = builtPlugin();
  if (existsSync(built)) return built;
  const earlier = compiled;
  const path = await earlier?.catch(() => undefined);
  if (path && existsSync(path)) return path;
  if (compiled === earlier || !compiled) compiled = compilePlugin(join(scratchFolder(), 'lookout.so'));
  return compiled;
}
