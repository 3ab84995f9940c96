// Debian's Linux and memtest86+, for the tests and the benchmark. They are unpacked into .cache, never installed.

import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { $ } from 'zx';
import { packageRoot } from '../host/package-root.ts';
import { asRoot, quietly } from './system-packages.ts';

const CACHE = join(packageRoot(), '.cache', 'kernels');

/** The unpacked file whose name matches. */
export function realKernel(pattern: RegExp): string {
  const name = readdirSync(CACHE).find((file) => pattern.test(file));
  if (!name) throw new Error(`${CACHE} has no file like ${pattern}; delete the folder and run npm test again`);
  return join(CACHE, name);
}

export async function fetchRealKernels(): Promise<void> {
  if (existsSync(CACHE)) return;
  const work = `${CACHE}.partial`;
  rmSync(work, { recursive: true, force: true });
  mkdirSync(work, { recursive: true });
  console.error('gdtlab: downloading Linux and memtest86+ into .cache');
  const download = async (): Promise<void> => {
    // Ubuntu has no cloud kernel by Debian's name.
    const depends = await $({ quiet: true })`apt-cache depends linux-image-cloud-amd64 linux-image-virtual`;
    const linux = /Depends: (linux-image-\d\S+)/.exec(depends.stdout)?.[1] ?? 'linux-image-cloud-amd64';
    await $({ cwd: work, quiet: true })`apt-get download ${linux} memtest86+`;
  };
  await download().catch(async () => {
    await quietly`${asRoot} apt-get update -qq`.nothrow();
    await download();
  });
  for (const archive of readdirSync(work)) await $({ cwd: work })`dpkg-deb --fsys-tarfile ${archive} | tar -x ./boot`;
  renameSync(join(work, 'boot'), CACHE);
  rmSync(work, { recursive: true });
}
