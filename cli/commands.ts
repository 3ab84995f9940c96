// Each command loads its code only when it runs, which keeps the start quick.

import type { Command } from 'commander';
import type { Invocation } from './exit-status.ts';

export const COMMANDS = new Map<string, () => Promise<(program: Command, run: Invocation) => void>>([
  ['run', async () => (await import('./run.ts')).runCommand],
  ['check', async () => (await import('./check.ts')).checkCommand],
  ['debug', async () => (await import('./debug.ts')).debugCommand],
  ['image', async () => (await import('./image.ts')).imageCommand],
  ['boot', async () => (await import('./boot.ts')).bootCommand],
  ['explain', async () => (await import('./explain.ts')).explainCommand],
  ['build', async () => (await import('./build.ts')).buildCommand],
  ['diff', async () => (await import('./diff.ts')).diffCommand],
  ['doctor', async () => (await import('./doctor.ts')).doctorCommand],
]);
