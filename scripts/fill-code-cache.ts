// Runs two commands that need no emulator, and keeps what V8 compiled for them. A cache of every function would take
// longer to read than it saves.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../host/package-root.ts';
import { runBundle, scripts } from './cached-require.ts';

for (const args of [['explain', '0x00af9a000000ffff'], ['doctor']]) {
  process.argv.splice(2, process.argv.length, ...args);
  runBundle(join(packageRoot(), 'dist/bin'), 'main.cjs');
}
process.on('exit', () => {
  for (const [file, script] of scripts) writeFileSync(`${file}.cache`, script.createCachedData());
});
