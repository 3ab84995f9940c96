// Runs the emulator tests on the newest QEMU, Bochs and OVMF that Debian has. The packages are unpacked into .cache and
// never installed. The first argument is a suite, by default sid; the rest goes to Vitest.

import { chmodSync, existsSync, mkdirSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { $, echo } from 'zx';
import { packageRoot } from '../host/package-root.ts';
import { commandLine } from '../host/tools.ts';

const PACKAGES = ['qemu-system-x86', 'bochs', 'bochs-term', 'bochsbios', 'vgabios', 'ovmf'];
const TESTS = ['test/harness', 'test/images'];

const [suite = 'sid', ...filters] = process.argv.slice(2);
if (!/^[a-z]+$/.test(suite)) throw new Error(`${suite} is not the name of a Debian suite`);
const folder = join(packageRoot(), '.cache', `debian-${suite}`);
const [root, bin] = [join(folder, 'root'), join(folder, 'bin')];

if (!existsSync(bin)) await unpack();
for (const line of readdirSync(join(folder, 'archives')))
  if (PACKAGES.includes(line.split('_')[0] ?? '')) echo(decodeURIComponent(line).split('_').slice(0, 2).join(' '));
const env = { ...process.env, PATH: `${bin}${delimiter}${process.env.PATH}` };
const tests = await $({
  env,
  stdio: 'inherit',
  nothrow: true,
})`npx vitest run --mode all ${filters.length > 0 ? filters : TESTS}`;
process.exitCode = tests.exitCode ?? 1;

/** An apt of its own, which takes nothing for installed, fetches every library too. */
async function unpack(): Promise<void> {
  rmSync(folder, { recursive: true, force: true });
  for (const each of ['lists/partial', 'archives/partial', 'root']) mkdirSync(join(folder, each), { recursive: true });
  const mirror = (await $`apt-get indextargets --format '$(REPO_URI)' 'Label: Debian'`).lines()[0];
  if (!mirror) throw new Error('apt knows no Debian mirror; run `apt-get update` on a Debian system first');
  const key = '/usr/share/keyrings/debian-archive-keyring.gpg';
  writeFileSync(join(folder, 'sources.list'), `deb [signed-by=${key}] ${mirror} ${suite} main\n`);
  writeFileSync(join(folder, 'status'), '');
  const settings = Object.entries({
    'Dir::Etc::SourceList': join(folder, 'sources.list'),
    'Dir::Etc::SourceParts': '-',
    'Dir::State::lists': join(folder, 'lists'),
    'Dir::State::status': join(folder, 'status'),
    'Dir::Cache': folder,
    'Debug::NoLocking': 'true',
  }).flatMap(([name, value]) => ['-o', `${name}=${value}`]);
  await $`apt-get ${settings} -qq update`;
  await $`apt-get ${settings} -qq install --download-only --no-install-recommends ${PACKAGES}`;
  for (const archive of readdirSync(join(folder, 'archives')).filter((name) => name.endsWith('.deb')))
    await $`dpkg-deb -x ${join(folder, 'archives', archive)} ${root}`;
  // gdtlab looks for firmware beside the folders of the PATH.
  symlinkSync(join(root, 'usr/share'), join(folder, 'share'));
  const libraries = join(root, 'usr/lib/x86_64-linux-gnu');
  const wrap = (name: string, variables: string[], args: string[] = []): void => {
    const loader = [join(libraries, 'ld-linux-x86-64.so.2'), '--library-path', libraries, join(root, 'usr/bin', name)];
    writeFileSync(join(bin, name), `#!/bin/sh\nexec ${commandLine('env', [...variables, ...loader, ...args])} "$@"\n`);
    chmodSync(join(bin, name), 0o755);
  };
  mkdirSync(bin);
  const firmware = ['qemu', 'seabios'].flatMap((name) => ['-L', join(root, 'usr/share', name)]);
  for (const name of ['qemu-system-x86_64', 'qemu-system-i386'])
    wrap(name, [`QEMU_MODULE_DIR=${join(libraries, 'qemu')}`], firmware);
  const forBochs = [
    `LTDL_LIBRARY_PATH=${join(libraries, 'bochs/plugins')}`,
    `BXSHARE=${join(root, 'usr/share/bochs')}`,
  ];
  wrap('bochs-bin', forBochs);
}
