import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { execa, execaSync } from 'execa';
import { beforeAll, expect, test } from 'vitest';
import { generatedFiles } from '../scripts/generated.ts';
import { BIN, ROOT, scratch } from './support.ts';

const pages = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const blocks = pages.flatMap((page) =>
  [...read(page).matchAll(/^```(\w+)(?: title=(\S+))?\n(.*?)^```/gms)].map(([, language, title, text], index) => ({
    name: `${page}, block ${index + 1}`,
    language,
    title,
    text,
  })),
);

// A user's folder, with the command, the package, the examples and the files that the docs show.
const cwd = scratch();
beforeAll(() => {
  cpSync(join(ROOT, 'examples'), join(cwd, 'examples'), { recursive: true });
  execaSync('make', ['-B', '-C', 'examples/kernel'], { cwd });
  mkdirSync(join(cwd, 'node_modules/.bin'), { recursive: true });
  symlinkSync(ROOT, join(cwd, 'node_modules/gdtlab'));
  symlinkSync(BIN, join(cwd, 'node_modules/.bin/gdtlab'));
  for (const { title, text } of blocks) if (title) writeFileSync(join(cwd, title), text);
  process.chdir(cwd);
  return () => process.chdir(ROOT);
});

/** Where a compiler puts the code is its own affair. */
const steady = (text) => text.replace(/\+0x\w+ \([\w.:]+\)|(?<=LGDT |base )0x\w{6}/g, '');
/** A line with only "…" stands for any number of lines. */
const pattern = (shown) =>
  new RegExp(
    `^${steady(shown)
      .replace(/[$()*+.?[\\\]^{|}]/g, '\\$&')
      .replaceAll('…\n', '(.*\\n)*')}$`,
  );

test.each(blocks.filter(({ language }) => language === 'console'))('$name prints what it shows', async ({ text }) => {
  const commands = [...text.matchAll(/^\$ (.*)\n((?:(?!\$ ).*\n)*)/gm)];
  expect(commands).not.toEqual([]);
  for (const [, command, shown] of commands) {
    const options = { cwd, preferLocal: true, reject: false, stripFinalNewline: false, env: { GITHUB_ACTIONS: '' } };
    const { stdout, stderr, exitCode } = await execa('sh', ['-c', command], options);
    expect(steady(stdout), stderr).toMatch(pattern(shown));
    expect(exitCode, stderr).toBe(shown.startsWith('✗') ? 1 : 0);
  }
});

test.each(blocks.filter(({ language }) => language === 'ts'))('$name holds its assertions', async ({ name, text }) => {
  const path = join(cwd, `${name.replace(/\W+/g, '-')}.ts`);
  writeFileSync(path, text);
  expect(text).toMatch(/assert[.(]|expect\(/);
  await import(path);
});

test.each(Object.entries(generatedFiles()))('%s is what `npm run docs` writes', (path, contents) => {
  expect(read(path)).toBe(contents);
});

test('every link leads to a file, and to a heading in it', () => {
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\(([^)#]+)(?:#([^)]+))?\)/g)]
      .filter(([, target, heading]) => {
        const path = join(dirname(page), target);
        const title = heading && new RegExp(`^#+ ${heading.replaceAll('-', '.')}$`, 'im');
        return !existsSync(join(ROOT, path)) || (title && !title.test(read(path)));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});
