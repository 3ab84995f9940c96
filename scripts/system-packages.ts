// Installs system packages. Only the scripts in this folder do: installing or importing gdtlab never does.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { $ } from 'zx';
import { packageRoot } from '../host/package-root.ts';
import { findCommand, installCommand, locate, type Need, packagesFor } from '../host/programs.ts';

/** What `npm test` needs besides, by a file or command that shows it is there. */
export const testPackages: Readonly<Record<string, string>> = { gcc: 'gcc', make: 'make' };

/** The same for the full tests and the benchmark. */
export const fullTestPackages: Readonly<Record<string, string>> = {
  ...testPackages,
  'g++': 'g++',
  clang: 'clang',
  'llvm-addr2line': 'llvm',
  rustc: 'rustc',
  fasm: 'fasm',
  mformat: 'mtools',
  script: 'bsdutils',
  xxd: 'xxd',
  hexdump: 'bsdextrautils',
  chromium: 'chromium',
};

/** Shows nothing. An error holds the output. */
export const quietly = $({
  quiet: true,
  stdio: ['ignore', 'pipe', 'pipe'],
  env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' },
});
export const asRoot = process.getuid?.() === 0 ? [] : ['sudo', 'env', 'DEBIAN_FRONTEND=noninteractive'];

export async function install(wanted: readonly Need[], extras: Readonly<Record<string, string>> = {}): Promise<void> {
  const missing = wanted.filter((need) => !locate(need));
  const apt = findCommand('apt-get') !== undefined;
  const more = Object.entries(extras).flatMap(([sign, name]) =>
    apt && !(sign.startsWith('/') ? existsSync(sign) : findCommand(sign)) ? name : [],
  );
  const packages = [...packagesFor(missing, apt ? 'apt' : 'brew'), ...more];
  if (packages.length === 0) return;
  if (!apt && !findCommand('brew'))
    fail(`${missing.join(', ')} must be installed first:\n  ${installCommand(missing)}`);
  console.error(`gdtlab: installing ${packages.join(' ')} with ${apt ? 'apt' : 'Homebrew'}`);
  try {
    if (!apt) await quietly`brew install ${packages}`;
    else {
      // One broken source among many makes the update fail, and the install may work all the same.
      await quietly`${asRoot} apt-get update -qq`.nothrow();
      await quietly`${asRoot} apt-get install -y -qq --no-install-recommends -o DPkg::Lock::Timeout=120 ${packages}`;
    }
  } catch (error) {
    console.error(
      String((error as { stderr?: string }).stderr ?? error)
        .trim()
        .split('\n')
        .slice(-8)
        .join('\n'),
    );
    fail(`that failed. Install them by hand: ${apt ? 'sudo apt-get install' : 'brew install'} ${packages.join(' ')}`);
  }
}

function fail(message: string): never {
  console.error(`gdtlab: ${message}`);
  process.exit(3);
}

/** Debian has no zig, which one test needs. Without micromamba, that test is skipped outside CI. */
export async function installZig(): Promise<void> {
  const folder = join(packageRoot(), '.cache/zig');
  if (findCommand('zig') || existsSync(join(folder, 'bin/zig')) || !findCommand('micromamba')) return;
  console.error('gdtlab: installing zig from conda-forge into .cache');
  await quietly`micromamba create -y -p ${folder} -c conda-forge zig`;
}

/** The generated Rust is tested in edition 2024 and as 32-bit code, and Debian's rustc can do neither. */
export async function installRust(): Promise<void> {
  const folder = join(packageRoot(), '.cache/rust');
  if (existsSync(join(folder, 'bin/rustc'))) return;
  if (!findCommand('micromamba')) fail('the full tests take Rust from conda-forge; install micromamba first');
  console.error('gdtlab: installing Rust from conda-forge into .cache');
  await quietly`micromamba create -y -p ${folder} -c conda-forge rust=1.85.0 rust-std-i686-linux-android=1.85.0`;
}
