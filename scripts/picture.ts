// Makes docs/report.png: the report page for the example kernel with a planted mistake.

import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { execa } from 'execa';
import { chromium } from 'playwright-core';
import { packageRoot } from '../host/package-root.ts';
import { findCommand } from '../host/programs.ts';
import { withScratch } from '../host/scratch.ts';
import { BIN, buildIfStale } from './compile.ts';
import { install } from './system-packages.ts';

await install(['qemu', 'cc'], { make: 'make', chromium: 'chromium' });
await buildIfStale();
await withScratch(async (folder) => {
  const [cwd, html] = [join(packageRoot(), 'examples/kernel'), join(folder, 'report.html')];
  await execa('make', ['absent.elf'], { cwd });
  await execa(process.execPath, [BIN, 'check', 'absent.elf', '--html', html], { cwd, reject: false });
  const browser = await chromium.launch({ executablePath: findCommand('chromium') });
  const page = await browser.newPage({ viewport: { width: 960, height: 760 } });
  await page.goto(pathToFileURL(html).href);
  await page.screenshot({ path: join(packageRoot(), 'docs/report.png') });
  await browser.close();
});
