import { chmodSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { hasKvm } from '../../harness/engines/qemu/process.ts';
import { locate } from '../../host/programs.ts';
import { kernel, sector } from '../kernels/build.ts';
import { emulatorsUnder } from '../processes.ts';
import { BIN, CODE32, DATA, file, gdtlab, LINUX, quadText, scratch } from '../support.ts';

const table = () => file('gdt.txt', quadText(LINUX));
const PATIENT = { timeout: 30_000 };

describe.concurrent('nothing outlives gdtlab', () => {
  test.for([
    ['success', () => ['boot', table()], 0],
    ['failure', () => ['check', kernel(32), '--append', 'no-ltr'], 1],
    ['a time-out', () => ['check', kernel(32), '--append', 'spin', '--until', 'enter_user', '--timeout', '1'], 1],
    ['Bochs', () => ['boot', table(), '--engine', 'bochs'], 0],
  ])('after %s', async ([, args, status]) => {
    const folder = scratch();
    expect((await gdtlab(args(), { env: { TMPDIR: folder } })).exitCode).toBe(status);
    expect([emulatorsUnder(folder), readdirSync(folder)]).toEqual([[], []]);
  });

  test.for(
    ['qemu', 'bochs'].flatMap((engine) => [
      [engine, 'SIGINT', 130],
      [engine, 'SIGTERM', 143],
      [engine, 'SIGKILL', undefined],
    ]),
  )('with a guest that spins in %s, after %s', async ([engine, signal, status], { expect }) => {
    const folder = scratch();
    const child = gdtlab(['check', sector('REAL_ONLY'), '--after', '100', '--engine', engine], {
      env: { TMPDIR: folder },
      forceKillAfterDelay: false,
    });
    await expect.poll(() => emulatorsUnder(folder), PATIENT).toHaveLength(1);
    child.kill(signal);
    expect(await child).toMatchObject({ ...(status && { exitCode: status }), stderr: '' });
    const left = () => [emulatorsUnder(folder), readdirSync(folder)];
    if (signal === 'SIGKILL') await expect.poll(left, PATIENT).toEqual([[], []]);
    else expect(left()).toEqual([[], []]);
  });
});

test('a guest that floods the serial port and the log fills neither memory nor disk, and its text stays text', async () => {
  const [folder, junit] = [scratch(), join(scratch(), 'out.xml')];
  const child = gdtlab(
    ['check', kernel(64), '--append', 'flood', '--until-serial', 'never', '--timeout', '5', '--junit', junit],
    { env: { TMPDIR: folder, NODE_OPTIONS: '--max-old-space-size=48' } },
  );
  let most = 0;
  const watch = setInterval(() => {
    try {
      most = Math.max(
        most,
        ...readdirSync(folder, { recursive: true })
          .filter((name) => !/kernel|devices|trace-state|disk|ram|memory|\.img/.test(name))
          .map((name) => statSync(join(folder, name)).size),
      );
    } catch {
      // The folder is being removed.
    }
  }, 200);
  const { exitCode, stdout } = await child;
  clearInterval(watch);
  expect(exitCode).toBe(1);
  expect(most).toBeGreaterThan(0);
  expect(most).toBeLessThan(1 << 16);
  expect(stdout).toContain('│ <flood> ::error:: ]]>');
  expect(stdout).not.toContain('\x1b');
  expect(readFileSync(junit, 'utf8')).toContain('&#60;flood&#62; ::error:: ]]&#62;');
});

/** A PATH with the real NASM, and a script in place of QEMU. */
function withQemu(script) {
  const path = file('qemu-system-x86_64', `#!/bin/sh\n${script}\n`);
  chmodSync(path, 0o755);
  symlinkSync(locate('nasm'), join(dirname(path), 'nasm'));
  return { env: { PATH: dirname(path) } };
}

test.concurrent.for([
  ['dies', 'echo "no such machine" >&2; exit 7', /QEMU exited with status 7[\s\S]*command: [\s\S]*no such machine/],
  ['hangs', 'exec /bin/sleep 100', /did not answer qmp_capabilities within 3 s[\s\S]*command: /],
  ['answers in part', 'printf \'{"QMP": {}}\\n{"retu\' >&3; echo oops >&2', /QEMU exited with status 0[\s\S]*oops/],
  ['talks nonsense', 'echo hello >&3; exec /bin/sleep 100', /does not speak QMP/],
])('a QEMU that %s gives exit 3 and a clear error', async ([, script, message]) => {
  const { exitCode, stderr } = await gdtlab(['boot', table(), '--timeout', '1'], withQemu(script));
  expect(exitCode).toBe(3);
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/^\s+at /m);
});

// The text is QEMU 7.2's, from a KVM that could not emulate LAR.
test.runIf(hasKvm())('a KVM that gives up on the guest gives exit 3, not a verdict', async () => {
  const script = 'printf "KVM internal error. Suberror: 1\\nemulation failure\\n" >&2; exec /bin/sleep 100';
  expect(await gdtlab(['boot', table(), '--accel', 'kvm'], withQemu(script))).toMatchObject({
    exitCode: 3,
    stderr: expect.stringMatching(/KVM could not run this guest[\s\S]*emulation failure/),
  });
});

test.each([
  [[], () => ['boot', table()], 'nasm'],
  [['nasm'], () => ['boot', table()], 'qemu-system-x86'],
  [['nasm'], () => ['boot', table(), '--engine', 'bochs'], 'bochs bochs-term'],
  [['qemu'], () => ['check', kernel(64, { elf64: true })], 'grub-common'],
])(
  'with only %j installed, a missing program gives exit 3 and its install command',
  async (present, args, packages) => {
    const PATH = scratch();
    for (const path of present.map(locate)) symlinkSync(path, join(PATH, path.split('/').at(-1)));
    expect(await gdtlab(args(), { env: { PATH } })).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining(`apt-get install ${packages}`),
    });
    expect(await gdtlab(['doctor'], { env: { PATH } })).toMatchObject({
      exitCode: 3,
      stdout: expect.stringContaining(packages),
    });
    expect((await gdtlab(['explain', table()], { env: { PATH } })).exitCode).toBe(0);
  },
);

test('an odd TMPDIR and a file name with a leading dash do no harm', async () => {
  const path = file('-a b,c.txt', quadText(LINUX));
  expect(
    (await gdtlab(['boot', '--', '-a b,c.txt'], { cwd: dirname(path), env: { TMPDIR: '/no,such "folder' } })).exitCode,
  ).toBe(0);
});

test('long output reaches a slow reader whole, and a reader that leaves ends gdtlab quietly', async () => {
  const args = ['explain', '--json', ...new Array(300).fill(file('gdt.txt', quadText([0n, CODE32, DATA])))];
  const through = (reader) =>
    execa('bash', ['-c', `"$@" | ${reader}; exit \${PIPESTATUS[0]}`, 'bash', process.execPath, BIN, ...args], {
      reject: false,
    });
  const slow = await through('(sleep 1; cat)');
  expect(slow.stdout.split('\n').map((line) => JSON.parse(line).ok)).toEqual(new Array(300).fill(true));
  expect(await through('head -c 1')).toMatchObject({ exitCode: 141, stdout: '{', stderr: '' });
});
