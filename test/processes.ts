// Which processes a test has left behind. It reads /proc, so it needs Linux.

import { readdirSync, readFileSync } from 'node:fs';

function read(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    return '';
  }
}

const pids = () =>
  readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map(Number);
/** One that was unpacked beside the system's runs under its own dynamic loader. */
const isEmulator = (pid) =>
  /^(qemu|bochs)/.test(read(pid, 'comm')) ||
  (read(pid, 'comm').startsWith('ld-linux') && /\/(qemu-system|bochs-bin)/.test(read(pid, 'cmdline')));

/** The living emulators whose scratch folder is under this one. */
export const emulatorsUnder = (folder) =>
  pids().filter((pid) => isEmulator(pid) && read(pid, 'environ').includes(`TMPDIR=${folder}/`));

/** The living emulators that this process started. */
export const ownEmulators = () =>
  pids().filter(
    (pid) => isEmulator(pid) && read(pid, 'cmdline') && read(pid, 'status').includes(`PPid:\t${process.pid}\n`),
  );
