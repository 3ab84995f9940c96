// Installs gdtlab into empty folders, from `npm pack`'s tarball and from a git URL, and uses it there as a user would.

import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { $, echo } from 'zx';
import { packageRoot } from '../host/package-root.ts';
import { withScratch } from '../host/scratch.ts';
import { install } from './system-packages.ts';

const root = packageRoot();
const { devDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as {
  devDependencies: Record<string, string>;
};
const TOOLS = ['vitest', 'typescript', '@types/node'].map((name) => `${name}@${devDependencies[name]}`);
const TYPE_CHECK =
  'tsc --noEmit --strict --skipLibCheck --module nodenext --target es2022 gdt.test.ts kernel.test.ts'.split(' ');
const NPM_INSTALL = ['npm', 'install', '--no-audit', '--no-fund', '--prefer-offline'];

async function prove(cwd: string, source: string): Promise<void> {
  mkdirSync(cwd);
  const run = $({ cwd, quiet: true });
  writeFileSync(join(cwd, 'package.json'), '{ "private": true, "type": "module" }');
  await run`${NPM_INSTALL} ${source}`;
  await run`npx --no -- gdtlab boot node_modules/gdtlab/examples/long-mode.yaml`;
  if (existsSync(join(cwd, 'node_modules/vitest'))) throw new Error('installing gdtlab installed Vitest');
  await run`node --input-type=module -e ${"import { boot, presets } from 'gdtlab'; process.exitCode = (await boot(presets.long())).ok ? 0 : 1;"}`;

  await run`${NPM_INSTALL} ${TOOLS}`;
  cpSync(join(cwd, 'node_modules/gdtlab/examples'), cwd, { recursive: true });
  await run`make -C kernel tasks.elf`;
  await run`make -C ring3 ${'GDTLAB=npx --no -- gdtlab'}`;
  await run`npx --no -- ${TYPE_CHECK}`;
  await run`npx --no -- vitest run`;
  // Vitest 5 needs a newer Node, but its types do not.
  await run`${NPM_INSTALL} --legacy-peer-deps vitest@5 vite`;
  await run`npx --no -- ${TYPE_CHECK}`;
  echo(`The command, the library, its types, the matchers and the fixture work when installed from ${source}`);
}

await install(['qemu', 'nasm', 'cc'], { make: 'make' });
await withScratch(async (folder) => {
  await $({ cwd: root, quiet: true })`npm pack --pack-destination ${folder}`;
  await prove(join(folder, 'tarball'), join(folder, readdirSync(folder)[0] ?? ''));
  // This installs the last commit, not the working tree.
  await prove(join(folder, 'git'), `git+${pathToFileURL(root)}`);
});
