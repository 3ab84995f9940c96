// Compiles the library with tsc, and bundles the command line so that it starts quickly.

import { chmodSync, existsSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { type BuildOptions, build, type Plugin } from 'esbuild';
import { execa } from 'execa';
import { withScratch } from '../host/lifetime.ts';
import { packageRoot } from '../host/package-root.ts';
import { builtPlugin, compilePlugin } from '../host/plugin.ts';
import { locate } from '../host/programs.ts';

const root = packageRoot();
export const BIN = join(root, 'dist/bin/gdtlab.cjs');
const LIBRARY = join(root, 'dist/harness/index.js');

/** Each becomes a file of its own, which Node reads only for a command that needs it. */
const HEAVY = ['yaml', 'zod/mini'];
const fileOf = (name: string): string => name.replace('/', '-');

const START = "import { runCommand } from './scripts/cached-require.ts'; runCommand(__dirname, require);";

const splitHeavy: Plugin = {
  name: 'split-heavy',
  setup(bundler) {
    bundler.onResolve({ filter: new RegExp(`^(${HEAVY.join('|')})$`) }, ({ path }) => ({
      path: `./${fileOf(path)}.cjs`,
      external: true,
    }));
  },
};

/** `explain` is over in milliseconds, so it has a bundle without the other commands. */
const onlyExplain: Plugin = {
  name: 'only-explain',
  setup(bundler) {
    bundler.onResolve({ filter: /./ }, ({ path, importer, kind }) =>
      kind === 'dynamic-import' && importer === join(root, 'cli/main.ts') && path !== './explain.ts'
        ? { external: true }
        : undefined,
    );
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
    minify: true,
    lineLimit: 200,
    // A script that is compiled by hand has no import().
    supported: { 'dynamic-import': false },
    logLevel: 'error',
    define: { 'import.meta.url': 'thisModule.url' },
  };
  const thisModule = "const thisModule = { get url() { return require('node:url').pathToFileURL(__filename).href; } };";
  const bundled: BuildOptions = {
    ...common,
    outdir: 'dist/bin',
    outExtension: { '.js': '.cjs' },
    banner: { js: `(function (module, exports, require, __filename) {'use strict';${thisModule}` },
    footer: { js: '})' },
  };
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  await Promise.all([
    execa(process.execPath, [tsc, '-p', 'tsconfig.build.json'], { cwd: root, stdout: 2, stderr: 2 }),
    build({ ...bundled, entryPoints: Object.fromEntries(HEAVY.map((name) => [fileOf(name), name])) }),
    build({ ...bundled, entryPoints: ['cli/main.ts'], external: ['iced-x86'], plugins: [splitHeavy] }),
    build({
      ...bundled,
      entryPoints: { explain: 'cli/main.ts' },
      external: ['iced-x86'],
      plugins: [splitHeavy, onlyExplain],
    }),
    build({
      ...common,
      stdin: { contents: START, resolveDir: root },
      outfile: BIN,
      banner: { js: '#!/usr/bin/env node' },
    }),
  ]);
  chmodSync(BIN, 0o755);
  // Without it, each run compiles the plugin for itself, or says that it has no history.
  if (locate('cc'))
    await compilePlugin(builtPlugin()).catch((error: Error) => console.error(`gdtlab: ${error.message}`));
  await withScratch(fillCodeCaches);
}

/** Runs the commands that people wait for. Where a tool is missing, a command's cache holds less. */
async function fillCodeCaches(cwd: string): Promise<void> {
  const quads = ['0', '0x00af9a000000ffff', '0x00cf92000000ffff'];
  writeFileSync(join(cwd, 'table.txt'), quads.join('\n'));
  const options = { cwd: root, reject: false };
  const [table, kernel] = [join(cwd, 'table.txt'), join(cwd, 'kernel')];
  await execa(process.execPath, [BIN, 'build', table, '--format', 'multiboot', '-o', kernel], options);
  for (const runs of [
    [
      ['explain', quads[1]],
      ['explain', table],
    ],
    [['boot', table]],
    [['check', kernel, '--engine', 'qemu']],
    [['run', '--', 'true']],
    [['--version']],
  ])
    await execa(process.execPath, ['--import', 'tsx', 'scripts/fill-code-cache.ts', JSON.stringify(runs)], options);
}

export async function buildIfStale(): Promise<void> {
  const changed = (path: string): number => (existsSync(path) ? statSync(path).mtimeMs : 0);
  const sources = ['gdt', 'host', 'inputs', 'images', 'harness', 'cli', 'plugin'].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true }).map((name) => join(root, folder, String(name))),
  );
  if (Math.max(...sources.map(changed)) < Math.min(changed(BIN), changed(LIBRARY))) return;
  console.error('gdtlab: building');
  await buildAll();
}
