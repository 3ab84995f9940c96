// A QEMU that gdtlab did not start.

import { join } from 'node:path';
import { execa } from 'execa';
import { expect, onTestFinished } from 'vitest';
import { scratch } from './support.ts';

export const plainQemu = (...args) => plainQemuOf('qemu-system-x86_64', ...args);

export function plainQemuOf(program, ...args) {
  const socket = join(scratch(), 'qmp');
  const common = [
    '-nodefaults',
    '-nic',
    'none',
    '-display',
    'none',
    '-monitor',
    'stdio',
    '-qmp',
    `unix:${socket},server=on,wait=off`,
  ];
  const child = execa(program, [...common, ...args], { reject: false, buffer: false });
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await child;
  });
  let output = '';
  child.stdout.on('data', (bytes) => {
    output += bytes;
  });
  /** Repeats a monitor command until its answer matches. */
  const until = async (command, pattern) => {
    let seen = '';
    const ask = () => {
      [seen, output] = [output, ''];
      child.stdin.write(`${command}\n`);
      return seen;
    };
    output = '';
    await expect.poll(ask, { timeout: 60_000, interval: 100 }).toMatch(pattern);
    return seen;
  };
  return { socket, until };
}

/** Boots until the serial port has written a match, and gives that. */
export async function plainSerial(pattern, ...args) {
  const common = ['-nic', 'none', '-display', 'none', '-no-reboot', '-serial', 'stdio'];
  const options = { reject: false, stdin: 'ignore', timeout: 110_000, killSignal: 'SIGKILL' };
  const child = execa('qemu-system-x86_64', [...common, ...args], options);
  let output = '';
  child.stdout.on('data', (bytes) => {
    output += bytes;
    if (pattern.test(output)) child.kill('SIGKILL');
  });
  const { stderr } = await child;
  return pattern.exec(output)?.[0] ?? `no match in: ${output}${stderr}`;
}
