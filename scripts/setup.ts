// Installs every program that gdtlab can use. With --tests, also what its tests need.

import { needs } from '../host/programs.ts';
import { buildIfStale } from './compile.ts';
import { fetchRealKernels } from './real-kernels.ts';
import { install, installZig, testPackages } from './system-packages.ts';

const forTests = process.argv.includes('--tests');
await install(needs, forTests ? testPackages : {});
await buildIfStale();
if (forTests) await Promise.all([fetchRealKernels(), installZig()]);
