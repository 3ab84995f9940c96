// Runs gdtlab with the arguments of each list in a JSON array, and keeps what V8 compiled for them.

import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { packageRoot } from '../host/package-root.ts';
import { runCommand, scripts } from './cached-require.ts';

for (const args of JSON.parse(process.argv[2] ?? '[]') as string[][]) {
  process.argv.splice(2, process.argv.length, ...args);
  runCommand(join(packageRoot(), 'dist/bin'), createRequire(import.meta.url));
}
process.on('exit', () => {
  for (const [cache, script] of scripts) writeFileSync(cache, script.createCachedData());
});
