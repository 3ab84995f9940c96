// Bundles the library and the command line, so that they start quickly. tsc writes the library's types.

import { chmodSync, existsSync, readdirSync, rmSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { type BuildOptions, build, type Plugin } from 'esbuild';
import { execa } from 'execa';
import { packageRoot } from '../host/package-root.ts';
import { builtPlugin, compilePlugin } from '../host/plugin.ts';
import { locate } from '../host/programs.ts';

const root = packageRoot();
export const BIN = join(root, 'dist/bin/gdtlab.cjs');
const LIBRARY = join(root, 'dist/harness/index.js');

const SOURCE_FOLDERS = 'errors x86 tables capture diagnosis host inputs images report harness cli'.split(' ');

/** Each becomes a file of its own, which Node reads only for a command that needs it. */
const HEAVY = ['yaml', 'zod/mini'];
const fileOf = (name: string): string => name.replace('/', '-');

const splitHeavy: Plugin = {
  name: 'split-heavy',
  setup(bundler) {
    bundler.onResolve({ filter: new RegExp(`^(${HEAVY.join('|')})$`) }, ({ path }) => ({
      path: `./${fileOf(path)}.cjs`,
      external: true,
    }));
  },
};

export async function buildAll(): Promise<void> {
  rmSync(join(root, 'dist'), { recursive: true, force: true });
  const common: BuildOptions = {
    absWorkingDir: root,
    bundle: true,
    platform: 'node',
    target: 'node20',
    format: 'cjs',
    // Names stay, so that a stack trace can be read without the source map too.
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    sourcemap: true,
    // The ESM loader takes longer to start than the files take to read.
    supported: { 'dynamic-import': false },
    logLevel: 'error',
    define: { 'import.meta.url': 'thisModule.url' },
    outdir: 'dist/bin',
    outExtension: { '.js': '.cjs' },
  };
  const prelude =
    "'use strict';const thisModule = { get url() { return require('node:url').pathToFileURL(__filename).href; } };";
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  await Promise.all([
    execa(process.execPath, [tsc, '-p', 'tsconfig.build.json'], { cwd: root, stdout: 2, stderr: 2 }),
    build({
      ...common,
      entryPoints: Object.fromEntries(HEAVY.map((name) => [fileOf(name), name])),
      banner: { js: prelude },
    }),
    build({
      ...common,
      entryPoints: { gdtlab: 'cli/main.ts' },
      external: ['iced-x86', 'jiti'],
      plugins: [splitHeavy],
      banner: { js: `#!/usr/bin/env node\n${prelude}` },
    }),
    build({
      ...common,
      format: 'esm',
      splitting: true,
      // Errors name the function that was called.
      keepNames: true,
      supported: {},
      define: {},
      entryPoints: ['harness/index.ts', 'harness/vitest.ts'],
      outdir: 'dist/harness',
      outExtension: {},
      external: ['iced-x86', 'jiti', 'vitest'],
      // The CommonJS packages in the bundle ask for Node's own modules.
      banner: {
        js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);",
      },
    }),
  ]);
  chmodSync(BIN, 0o755);
  // Without it, each run compiles the plugin for itself, or says that it has no history.
  if (locate('cc'))
    await compilePlugin(builtPlugin()).catch((error: Error) => console.error(`gdtlab: ${error.message}`));
}

export async function buildIfStale(): Promise<void> {
  const changed = (path: string): number => (existsSync(path) ? statSync(path).mtimeMs : 0);
  const sources = [...SOURCE_FOLDERS, 'plugin'].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true }).map((name) => join(root, folder, String(name))),
  );
  if (Math.max(...sources.map(changed)) < Math.min(changed(BIN), changed(LIBRARY))) return;
  console.error('gdtlab: building');
  await buildAll();
}
