// Signals, time limits and a full disk.

import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa, execaSync } from 'execa';
import { describe, expect, test } from 'vitest';
import { tryTool } from '../../host/tools.ts';
import { onTerminal, project } from '../harness/run/project.ts';
import { kernel } from '../kernels/build.ts';
import { BIN, gdtlab, scratch } from '../support.ts';

const Makefile = 'half.o:\n\techo half >$@; touch begun; sleep 60; echo whole >>$@\n';
const BEGUN = 'until [ -e begun ]; do sleep 0.1; done';

describe.concurrent('an interrupted make removes its half-written file, as it does without gdtlab,', () => {
  test('after Ctrl-C on a terminal', async () => {
    const cwd = project({ Makefile });
    const { stdout } = await onTerminal(
      cwd,
      `trap : INT; ${process.execPath} ${BIN} run -- make; echo "<$?>"`,
      `${BEGUN}; printf '\\003'`,
    );
    expect(stdout).toMatch(/Deleting file 'half.o'.*<130>/s);
    expect(existsSync(join(cwd, 'half.o'))).toBe(false);
  });

  test.for([
    ['SIGINT', 130],
    ['SIGTERM', 143],
  ])('after %s to gdtlab alone', async ([signal, status], { expect }) => {
    const cwd = project({ Makefile });
    const child = gdtlab(['run', '--', 'make'], { cwd, detached: true, forceKillAfterDelay: false });
    await expect.poll(() => existsSync(join(cwd, 'begun')), { timeout: 30_000 }).toBe(true);
    child.kill(signal);
    expect([(await child).exitCode, existsSync(join(cwd, 'half.o'))]).toEqual([status, false]);
  });
});

test("a tool's time limit holds when its grandchild keeps the pipe open", async () => {
  const cwd = scratch();
  // It has left the tool's process group, and ends only when it is told to.
  const grandchild = "setsid sh -c 'until [ -e over ]; do sleep 0.1; done' & wait";
  const result = await tryTool('/bin/sh', ['-c', grandchild], { cwd, seconds: 0.5 });
  writeFileSync(join(cwd, 'over'), '');
  expect(result).toMatchObject({ ok: false, timedOut: true });
});

const mayMount =
  execaSync('unshare', ['-rm', 'mount', '-t', 'tmpfs', 'none', '/mnt'], { reject: false }).exitCode === 0;

// A container may not allow a mount of one's own.
test.runIf(mayMount)('a full temporary folder is named as the cause', async () => {
  const folder = scratch();
  const line = 'mount -t tmpfs -o size=16k none "$TMPDIR" && exec "$@"';
  const ended = await execa(
    'unshare',
    ['-rm', 'sh', '-c', line, 'sh', process.execPath, BIN, 'check', kernel(32), '--engine', 'qemu'],
    {
      env: { TMPDIR: folder },
      reject: false,
    },
  );
  expect(ended).toMatchObject({
    exitCode: 3,
    stderr: expect.stringContaining(`the temporary folder ${folder} is full`),
  });
});
