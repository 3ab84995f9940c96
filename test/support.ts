import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import tmp from 'tmp';
import { LIMITS } from '../diagnosis/unchecked.ts';

export const ROOT = join(import.meta.dirname, '..');
export const BIN = join(ROOT, 'dist/bin/gdtlab.cjs');
/** `npm run test:full` installs it. */
export const RUSTC = join(ROOT, '.cache/rust/bin/rustc');
export const SEED = 20_261_221;

// Flat segments as Intel's manual encodes them, and as Linux has them.
export const CODE32 = 0x00cf9a000000ffffn;
export const CODE64 = 0x00af9a000000ffffn;
export const DATA = 0x00cf92000000ffffn;

/** A new folder, inside the one that test/global-setup.ts removes. */
export function scratch() {
  return tmp.dirSync({ tmpdir: process.env.GDTLAB_TEST_FOLDER, keep: true }).name;
}

export function file(name, contents) {
  const path = join(scratch(), name);
  writeFileSync(path, contents);
  return path;
}

export const quadText = (quads) => quads.map((quad) => `0x${quad.toString(16).padStart(16, '0')}\n`).join('');
export const fixture = (name) => readFileSync(join(ROOT, 'test/fixtures', name), 'utf8');

/** The real command line, in a process of its own. */
export function gdtlab(args, options = {}) {
  return execa(process.execPath, [BIN, ...args], {
    reject: false,
    ...options,
    env: { GITHUB_ACTIONS: '', ...options.env },
  });
}

/** The findings that a user sees, as "severity rule". */
export const serious = ({ findings }) =>
  findings.filter(({ severity }) => severity !== 'note').map(({ severity, rule }) => `${severity} ${rule}`);

export const realTables = JSON.parse(fixture('real-tables.json')).map((table) => ({
  ...table,
  quads: table.quads.map(BigInt),
  options: {
    mode: table.mode,
    tss: table.bootFlags.includes('none') ? 'none' : undefined,
    clearBusy: table.bootFlags.includes('--clear-busy'),
  },
}));
export const LINUX = realTables.find(({ name }) => name === 'linux-x86_64').quads;

/** All that the first finding says. */
export function firstWords({ findings: [{ event = '', message, fix }] }) {
  return `${event} ${message} ${fix}`;
}

/** On a busy machine Bochs falls behind QEMU, as the report then says. QEMU then runs again with a boot menu that holds it back. */
export async function withBochsInTime(checkWith) {
  let result = await checkWith({});
  for (const ms of [5000, 20_000]) {
    if (!result.unchecked.some(({ what }) => what === LIMITS)) break;
    result = await checkWith({ timeout: 60, qemuArgs: ['-rtc', 'base=utc', '-boot', `menu=on,splash-time=${ms}`] });
  }
  return result;
}
