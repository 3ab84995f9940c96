import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { commandLine } from '../../host/tools.ts';
import { kernel } from '../kernels/build.ts';
import { BIN, CODE32, DATA, file, gdtlab, LINUX, quadText, realTables, scratch } from '../support.ts';

const good = () => file('linux.txt', quadText(LINUX));
const bad = (name = 'bad.txt') => file(name, quadText([0n, 0x00cf1a000000ffffn, DATA]));
const lines = (stdout) => stdout.split('\n').map((line) => JSON.parse(line));

test('boot prints its proof, with no colour off a terminal', async () => {
  const { exitCode, stdout, stderr } = await gdtlab(['boot', good()]);
  expect([exitCode, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(/^✓ .*linux.txt: boots into long mode on QEMU/);
  expect(stdout).toMatch(/TR +0x40 +base 0xfffffe0000003000 +limit 0x206f/);
  expect(stdout).not.toContain('\x1b');
});

test('on a terminal there is colour, and a progress bar for many files', async () => {
  const { stdout } = await execa(
    'script',
    ['-qec', commandLine(process.execPath, [BIN, 'boot', good(), good(), good()]), '/dev/null'],
    { env: { NO_COLOR: '', TERM: 'xterm', GITHUB_ACTIONS: '' } },
  );
  expect(stdout).toContain('\x1b[32m✓');
  expect(stdout).toMatch(/█+░+ 1\/3/);
});

test.each(realTables.filter(({ bootFlags }) => bootFlags.length > 0))(
  '$name boots only with its flags',
  async ({ quads, mode, bootFlags }) => {
    const args = ['boot', file('gdt.txt', quadText(quads)), '--mode', mode];
    expect([(await gdtlab(args)).exitCode, (await gdtlab([...args, ...bootFlags])).exitCode]).toEqual([1, 0]);
  },
);

test('--json prints one line for each input, in order, and a bad file does not stop the rest', async () => {
  const inputs = [good(), file('typo.txt', '0\nzz\n'), bad(), good()];
  const { exitCode, stdout, stderr } = await gdtlab(['boot', ...inputs, '--json', '--jobs', '2'], {
    env: { GITHUB_ACTIONS: 'true' },
  });
  const [first, typo, failed] = lines(stdout);
  expect(exitCode).toBe(2);
  expect(lines(stdout).map(({ input, ok }) => [input, ok])).toEqual(inputs.map((input, at) => [input, at % 3 === 0]));
  expect(first).toMatchObject({
    version: 1,
    fault: null,
    cpus: [
      {
        mode: 'long',
        cpl: 0,
        gdtr: { limit: '0x7f' },
        segments: { cs: { selector: '0x10', base: '0x0', limit: '0xffffffff' } },
      },
    ],
  });
  expect(Object.keys(first.cpus[0].segments).sort()).toEqual(['cs', 'ds', 'es', 'fs', 'gs', 'ldtr', 'ss', 'tr']);
  expect(first.cpus[0].table[8]).toBe('0x00008b003000206f');
  expect(first.entries[1]).toMatchObject({ selector: '0x8', kind: 'code' });
  expect(typo.error.message).toContain('typo.txt:2:');
  expect(failed).toMatchObject({ fault: { vector: 11, errorCode: '0x8' } });
  expect(failed.findings[0]).toMatchObject({
    rule: 'not-present',
    severity: 'error',
    selector: '0x8',
    fix: 'set P: 0x00cf9a000000ffff',
  });
  expect(stderr).toContain('::error file=');
});

test('standard input and typed quadwords are tables too', async () => {
  const typed = await gdtlab(['boot', '0', '0x00cf9a000000ffff', '00cf92000000ffff', '--json']);
  const piped = await gdtlab(['boot', '-', '--json'], { input: quadText([0n, CODE32, DATA]) });
  expect(lines(piped.stdout)[0].cpus).toEqual(lines(typed.stdout)[0].cpus);
  expect(lines(typed.stdout)[0].cpus[0].table).toHaveLength(3);
});

test.each([
  [['boot', 'missing.txt'], 'missing.txt: cannot read it: no such file or folder'],
  [['boot', '.'], 'it is a folder'],
  [['boot', '0x1zz'], 'is not a quadword'],
  [['boot', '0', '0x00cf9a000000ffff', '--base', '0x100000000'], 'does not fit in 32 bits'],
  [['boot', '0', '0x00cf9a000000ffff', '--code', 'kernel'], 'is not a selector'],
  [['boot', '0', '--timeout', '0'], 'above 0'],
  [['boot', '0', '--mode', 'real'], 'Allowed choices are protected, long'],
  [['boot', '0', '--strcit'], 'Did you mean --strict?'],
  [['check'], 'name a kernel'],
  [['explain', 'tss-allready-busy'], 'did you mean "tss-already-busy"?'],
  [['frobnicate'], 'unknown command'],
])('%j gives exit 2 and one message', async (args, message) => {
  const { exitCode, stdout, stderr } = await gdtlab(args);
  expect([exitCode, stdout]).toEqual([2, '']);
  expect(stderr).toContain(message);
  expect(stderr).not.toMatch(/^\s+at /m);
});

test.each(['run', 'boot', 'check', 'explain', 'build', 'diff', 'doctor'])(
  '%s --help shows examples',
  async (command) => {
    expect(await gdtlab([command, '--help'])).toMatchObject({
      exitCode: 0,
      stdout: expect.stringContaining(`Examples:\n  gdtlab ${command}`),
    });
  },
);

test('explain draws a quadword, and marks the bits at fault', async () => {
  const { exitCode, stdout } = await gdtlab(['explain', '0x00ef9a000000ffff']);
  const rows = stdout.split('\n');
  const [labels, marks] = [rows.find((row) => row.includes('D/B')), rows.find((row) => row.includes('^'))];
  expect(exitCode).toBe(1);
  expect([...marks.matchAll(/\^/g)].map(({ index }) => labels.slice(index - 1, index + 2))).toEqual(['D/B', ' L ']);
  for (const quad of ['0x0000920000000000', '0x00affa000000ffff', '0x00008b003000206f', '0'])
    expect((await gdtlab(['explain', quad])).exitCode).toBe(0);
});

test('explain describes a rule', async () => {
  expect((await gdtlab(['explain', 'tss-already-busy'])).stdout).toContain('LTR sets the busy bit');
});

test('build writes the bytes, and never over its input', async () => {
  const [input, output] = [good(), join(scratch(), 'gdt.bin')];
  await gdtlab(['build', input, '--format', 'bin', '-o', output]);
  expect(readFileSync(output)).toEqual(Buffer.from(BigUint64Array.from(LINUX).buffer));
  expect(await gdtlab(['diff', input, output])).toMatchObject({ exitCode: 0 });
  expect(await gdtlab(['build', input, '-o', input])).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining('would be overwritten'),
  });
});

test('diff names the field', async () => {
  expect(await gdtlab(['diff', bad(), '0,0x00cf9a000000ffff,0x00cf92000000ffff'])).toMatchObject({
    exitCode: 1,
    stdout: expect.stringContaining('0x08 p: expected 0, found 1'),
  });
});

test('a triple fault reads as one paragraph, with the last serial lines', async () => {
  const { exitCode, stdout } = await gdtlab([
    'check',
    kernel(64),
    '--append',
    'user-rpl-0 ud2 no-idt',
    '--',
    '-cpu',
    'max',
  ]);
  expect(exitCode).toBe(1);
  expect(stdout).toMatch(
    /triple fault in misbehave\+0x\w+ \(0x10\w+\)\n\n {2}ud2 raised an invalid-opcode fault, #UD +other-crash\n/,
  );
  expect((await gdtlab(['check', kernel(64), '--append', 'user-rpl-0'])).stdout).toContain(
    'Last serial output:\n  │ ready\n  │ stopped',
  );
});

test("a file's name stays text on the terminal, in annotations and in XML", async () => {
  const [path, junit] = [bad('a,b\n::error::<x>&\x1b[31m.txt'), join(scratch(), 'out.xml')];
  const { stdout } = await gdtlab(['explain', path, '--junit', junit], { env: { GITHUB_ACTIONS: 'true' } });
  expect(stdout).not.toContain('\x1b');
  expect(stdout.split('\n').filter((line) => /^\s*::/.test(line))).toEqual([
    expect.stringMatching(/^::error file=[^,]*a%2Cb%0A.*,title=gdtlab not-present::Entry 1/),
  ]);
  expect(readFileSync(junit, 'utf8')).toMatch(
    /<testsuites tests="1" failures="1" errors="0">[\s\S]*a,b\\x0a::error::&#60;x&#62;&#38;\\x1b\[31m.txt"><failure /,
  );
});
