// Installs every program that gdtlab can use. With --tests, also what `npm test` needs, and with --full what every test does.

import { needs } from '../host/programs.ts';
import { buildIfStale } from './compile.ts';
import { fetchRealKernels } from './real-kernels.ts';
import { fullTestPackages, install, installRust, installZig, testPackages } from './system-packages.ts';

const isFull = process.argv.includes('--full');
const extras = isFull ? fullTestPackages : process.argv.includes('--tests') ? testPackages : {};
await install(needs, extras);
await buildIfStale();
if (isFull) await Promise.all([fetchRealKernels(), installZig().then(installRust)]);
