import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { findCommand } from '../../host/programs.ts';
import { kernel } from '../kernels/build.ts';
import { CODE32, CODE64, DATA, file, gdtlab, quadText, scratch } from '../support.ts';

let browser: Awaited<ReturnType<typeof chromium.launch>>;
beforeAll(async () => {
  browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? findCommand('chromium') });
});
afterAll(() => browser.close());

/** Any request for anything else, and any error in the page, fails the test. */
async function opened(...args) {
  const path = join(scratch(), 'report.html');
  await gdtlab([...args, '--html', path]);
  const page = await browser.newPage();
  const trouble = [];
  page.on('request', (request) => request.url().endsWith('report.html') || trouble.push(request.url()));
  page.on('console', (message) => trouble.push(message.text()));
  page.on('pageerror', (error) => trouble.push(error));
  onTestFinished(async () => {
    await page.close();
    expect(trouble).toEqual([]);
  });
  await page.goto(pathToFileURL(path).href);
  return page;
}

const row = (page, section, first) =>
  page
    .locator('section', { has: page.getByRole('heading', { name: section }) })
    .locator('tr', { hasText: new RegExp(`^${first}`) })
    .locator('td')
    .allTextContents();

test('the verdict and the findings come first, and the bits at fault are marked', async () => {
  const page = await opened('boot', file('gdt.txt', quadText([0n, 0x00ef9a000000ffffn, DATA, 0x0040f20b80007fffn])));
  expect(await page.locator('article > *').first().textContent()).toContain('Failed');
  expect(await page.locator('article > *').nth(1).textContent()).toContain('long-and-default-size');
  expect(await page.locator('.bits mark i').allTextContents()).toEqual(['D/B', 'L']);
  expect((await row(page, 'Registers', 'SS')).slice(1, 4)).toEqual([
    '0x10',
    '0x00cf92000000ffff',
    '0x00cf93000000ffff',
  ]);
  expect((await row(page, 'covers', '0x18')).at(-1)).toBe('0xb8000 to 0xbffff');
  expect((await row(page, 'Which ring', '0x10')).slice(2)).toEqual(['SS DS ES FS GS', '–', '–', '–']);
});

test('it follows the light or dark scheme', async () => {
  const page = await opened('explain', '0x00af9a000000ffff');
  const paper = async (colorScheme) => {
    await page.emulateMedia({ colorScheme });
    return page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  };
  expect([await paper('light'), await paper('dark')]).toEqual(['rgb(255, 255, 255)', 'rgb(13, 17, 23)']);
});

test("a kernel's page shows its TSS, and its serial output as text", async () => {
  const page = await opened('check', kernel(64), '--append', 'flood', '--until-serial', ']]>');
  expect(await row(page, 'TSS', '0x66')).toEqual(['0x66', 'ioMapBase', '0x68']);
  expect(await page.locator('pre').textContent()).toContain('<flood>');
  expect(await page.locator('flood').count()).toBe(0);
});

test('of 8192 entries only a part is drawn, and the keyboard opens the rest', async () => {
  const page = await opened(
    'explain',
    file('gdt.txt', quadText([0n, CODE64, ...new Array(8189).fill(DATA), 0x00cf12000000ffffn])),
  );
  expect(await page.locator('.entry').count()).toBe(128);
  expect(await page.locator('.entry summary').first().textContent()).toContain('0xfff8');
  await page.locator('.entry summary').last().focus();
  do await page.keyboard.press('Tab');
  while (!(await page.evaluate(() => document.activeElement.tagName === 'SUMMARY')));
  await page.keyboard.press('Enter');
  await expect.poll(() => page.locator('.entry').count()).toBe(256);
});

test("a diff's page marks the field in both tables, and a file's name stays text", async () => {
  const name = '<img src=x onerror=alert(1)>.txt';
  const page = await opened(
    'diff',
    file(name, quadText([0n, CODE32])),
    file('b.txt', quadText([0n, 0x00cffa000000ffffn])),
  );
  expect(await page.locator('.bits mark').allTextContents()).toEqual(['46-45DPL00', '46-45DPL11']);
  expect(await page.locator('h1').textContent()).toContain(name);
});
