// What `run` makes of the QEMUs that it watches: the kernel's own result, --keep-running, and a suite.

import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { run } from '../../../harness/index.ts';
import { findCommand } from '../../../host/programs.ts';
import { asmKernel, workingKernel } from '../../kernels/cases.ts';
import { gdtlab, ROOT, scratch, serious } from '../../support.ts';
import { EXIT_DEVICE, inProject, project, QEMU, say, shell } from './project.ts';

const HEADLESS = `${QEMU} -display none`;
const scripted = (keys) => workingKernel('prompt.c', `SCRIPT="${keys}"`);
const TEST = `${HEADLESS} ${EXIT_DEVICE} -kernel`;

describe.concurrent("the kernel's own result", () => {
  test.for([
    ['x', ['--success-code', '33'], '', 0],
    ['f', ['--success-code', '33'], '', 1],
    ['p', ['--success-code', '33'], '', 1],
    ['p', ['--success-code', '0'], '', 1],
    ['x', ['--success-code', '33'], '; true', 0],
    ['f', ['--success-code', '33'], '; true', 1],
    ['x', ['--success-code', '0'], '; test $? = 33', 0],
    ['x', [], '', 1],
    ['f', ['--keep-status'], '', 35],
    ['c', ['--keep-status'], '; exit 7', 1],
    ['f', ['--fail-on', 'test \\d+ FAILED'], '; true', 1],
    ['x', ['--fail-on', 'test \\d+ FAILED'], '; true', 0],
    ['p', [], '', 0],
  ])('keys "%s" with %j and a command that ends in "%s" give exit %i', async ([keys, flags, rest, status]) => {
    expect((await shell({ k: scripted(keys) }, flags, `${TEST} k${rest}`)).exitCode).toBe(status);
  });

  test.for([
    ['deps/passes', () => scripted('x'), 0],
    ['deps/fails', () => scripted('f'), 1],
    ['deps/halts', () => asmKernel('PROTECTED_MODE\nDONE'), 1],
    ['halts', () => asmKernel('PROTECTED_MODE\nDONE'), 0],
  ])("the docs' Cargo runner gives target/debug/%s its status", async ([name, build, status]) => {
    const [, runner] = /^runner = \["sh", "-c", '''(.*?)'''/ms.exec(readFileSync(join(ROOT, 'docs/run.md'), 'utf8'));
    const path = join(scratch(), name);
    mkdirSync(dirname(path), { recursive: true });
    copyFileSync(build(), path);
    const script = runner.replace('exec gdtlab', `exec node '${join(ROOT, 'dist/bin/gdtlab.cjs')}'`);
    expect((await execa('sh', ['-c', script, path, '-nic', 'none'], { reject: false, stdin: 'ignore' })).exitCode).toBe(
      status,
    );
  });

  test('the library takes the same options', async () => {
    const command = [...TEST.split(' '), scripted('f')];
    expect(await run(command, { keepStatus: true })).toMatchObject({ ok: true, exitCode: 35 });
    const { ok, results } = await run(command, { successCode: 35, failOn: /failed/i });
    expect([ok, serious(results[0])]).toEqual([false, ['error failure-printed']]);
  });
});

describe.concurrent('a guest that would run on', () => {
  test('is ended, and the report says so and names --keep-running', async () => {
    const { stdout } = await shell(
      { k: workingKernel('prompt.c', 'SLEEP') },
      [],
      `${HEADLESS} -kernel k -serial stdio`,
    );
    expect(stdout).toMatch(/when the kernel was idle.*gdtlab ended the guest. --keep-running/s);
  });

  test('is ended once its input has', async () => {
    const line = `printf n | ${HEADLESS} -kernel k -serial stdio`;
    expect((await shell({ k: workingKernel('prompt.c', 'SLEEP') }, [], line)).stdout).toMatch(
      /counted.*when the kernel was idle/s,
    );
  });

  test('with --keep-running has its crash told at once, and then reboots as it would', async () => {
    const line = `${HEADLESS} -kernel k -serial file:s & until grep -qs tss-already-busy told && [ $(grep -c booted s) -ge 3 ]; do sleep 0.1; done; kill $!; wait`;
    const cwd = project({ k: scripted('c') });
    const { exitCode, stdout } = await gdtlab(['run', '--keep-running', '--', 'sh', '-c', line], {
      cwd,
      stderr: { file: join(cwd, 'told') },
    });
    expect([exitCode, stdout]).toEqual([1, expect.stringMatching(/triple fault in load_tss/)]);
  });

  test('with --keep-running is followed through its resets to a crash', async () => {
    const wait = (count) => `until [ "$(grep -cs booted s)" = ${count} ]; do sleep 0.1; done`;
    const line = `mkfifo in; (${wait(1)}; printf r; ${wait(2)}; printf r; ${wait(3)}; printf c; ${wait(4)}; printf x) >in & ${TEST} k -serial stdio <in >s`;
    const { reports } = await shell({ k: workingKernel('prompt.c') }, ['--keep-running', '--json'], line);
    expect(reports.map(serious)).toEqual([['error tss-already-busy']]);
  });

  test('with --keep-running survives a change of the log in the monitor', async () => {
    const until = (text) => `until grep -qs ${text} s; do sleep 0.1; done`;
    const line = `mkfifo m.in m.out; (${until('booted')}; echo 'log guest_errors' >m.in; sleep 1; printf x) | ${TEST} k -serial stdio -monitor pipe:m >s; echo "<$?>"`;
    const { stdout } = await shell({ k: workingKernel('prompt.c') }, ['--keep-running'], line);
    expect(stdout).toMatch(/<33>.*^! k: .*Not checked: .*the rest of the run/ms);
  });

  test.for([
    [
      'a QEMU with an absolute path',
      `${findCommand('qemu-system-x86_64')} -nic none -display none -kernel k`,
      /ended it at the time-out.*absolute path/,
    ],
    ['-incoming', `${HEADLESS} -kernel k -incoming defer`, /did not watch.*-incoming/],
    ['nothing to boot', HEADLESS, /did not watch.*nothing to boot/],
  ])('and is not watched, for %s, still ends at the time-out', async ([, line, reason]) => {
    expect(await shell({ k: scripted('') }, ['--timeout', '1'], line)).toMatchObject({
      exitCode: 2,
      stderr: expect.stringMatching(reason),
    });
  });
});

describe.concurrent('a suite', () => {
  const sloppy = () => asmKernel('PROTECTED_MODE\ninc word [gdtr]\nlgdt [gdtr]\nPOWER_OFF');
  const three = `for name in one two three; do ${HEADLESS} -kernel k -append $name; done`;

  test('tells a shared finding once, names each run, and does not say "passed" when the command failed', async () => {
    const { stdout, read, exitCode } = await shell({ k: sloppy() }, ['--junit', 'out.xml'], `${three}; exit 4`);
    expect(stdout.match(/gdtr-limit/g)).toHaveLength(1);
    expect(stdout).toMatch(/k \(one\).*k \(two\).*k \(three\).*In all 3 runs.*failed, with status 4/s);
    expect([exitCode, stdout.includes('passed')]).toEqual([1, false]);
    expect(read('out.xml')).toMatch(
      /tests="4" failures="1".*name="k \(two\)".*<failure message="the command itself failed/s,
    );
  });

  test('has annotations on lines of their own, with paths that are right under make -C', async () => {
    const k = asmKernel(`PROTECTED_MODE\n${say('no newline')}\nPOWER_OFF`);
    const files = { 'sub/Makefile': `all:\n\t${HEADLESS} -kernel k -serial stdio\n`, 'sub/k': k };
    for (const flags of [[], ['--json']]) {
      const { stdout, stderr } = await inProject(files, [...flags, '--success-code', '9', '--', 'make', '-sC', 'sub'], {
        env: { GITHUB_ACTIONS: 'true' },
      });
      expect(flags[0] ? stderr : stdout).toMatch(/^::error file=sub\/k,title=gdtlab exit-status::/m);
    }
  });

  test('runs Bochs for a kernel that uses a small segment', async () => {
    const k = asmKernel(
      'PROTECTED_MODE\nmov dword [gdt + 0x1c], 0x0040f200\nmov ax, 0x18\nmov fs, ax\nmov eax, [fs:0x20000]\nDONE',
    );
    expect((await shell({ k }, ['--json'], `${HEADLESS} -kernel k`)).reports.map(serious)).toEqual([
      ['error segment-limit'],
    ]);
  });
});
