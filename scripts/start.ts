// `npm start`: sets up what is missing, then runs gdtlab. With no arguments it boots the long-mode example.

import { join } from 'node:path';
import { execa } from 'execa';
import { packageRoot } from '../host/package-root.ts';
import { type Need, needs } from '../host/programs.ts';
import { BIN, buildIfStale } from './compile.ts';
import { install } from './system-packages.ts';

const args = process.argv.slice(2);
const forBochs = needs.filter((need) => need.startsWith('bochs'));
const wanted: Need[] =
  args[0] === 'check' || args[0] === 'run'
    ? needs
    : ['qemu', 'nasm', ...(args.some((word) => /^(--engine=)?bochs$/.test(word)) ? forBochs : [])];
await install(wanted);
await buildIfStale();

const [cwd, command] =
  args.length > 0 ? [process.env.INIT_CWD, args] : [packageRoot(), ['boot', join('examples', 'long-mode.yaml')]];
const child = execa(process.execPath, [BIN, ...command], { cwd, stdio: 'inherit', reject: false });
process.exitCode = (await child).exitCode ?? 3;
