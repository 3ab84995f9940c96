// The frame of the HTML report: one file that loads nothing.

import { createHash } from 'node:crypto';
import { markup } from './text.ts';

const PAGE_SIZE = 128;

// A long list is kept as text until somebody opens its part, which keeps a page of 8192 entries quick.
const SCRIPT = `addEventListener('toggle', ({ target }) => {
  const later = target.querySelector(':scope > script');
  if (later) later.outerHTML = later.textContent;
}, true);`;

const STYLE = `
:root { color-scheme: light dark; --ink: #1c2024; --soft: #57606a; --paper: #fff; --card: #f6f8fa; --line: #c9d1d9;
  --error: #b3261e; --tint: #ffe3e0; --warning: #855a00; --good: #116329; --bar: #0b62c4; }
@media (prefers-color-scheme: dark) { :root { --ink: #e6edf3; --soft: #9da7b3; --paper: #0d1117; --card: #161b22;
  --line: #3d444d; --error: #ff938a; --tint: #4c1714; --warning: #e3b341; --good: #56d364; --bar: #58a6ff; } }
* { box-sizing: border-box; }
body { margin: 0 auto; padding: 1rem 1.25rem 3rem; max-width: 66rem; font: 15px/1.5 system-ui, sans-serif;
  color: var(--ink); background: var(--paper); overflow-wrap: anywhere; }
h1 { font-size: 1.35rem; } h2 { font-size: 1.1rem; margin-top: 2rem; border-bottom: 1px solid var(--line); }
article + article { margin-top: 3rem; border-top: 3px solid var(--line); }
code, pre, .bits, td { font-family: ui-monospace, monospace; font-size: .87rem; }
pre, .finding p { white-space: pre-wrap; }
.good { color: var(--good); } .error { color: var(--error); } .warning { color: var(--warning); } .note, small { color: var(--soft); }
.finding, .entry, pre { background: var(--card); border-radius: 6px; padding: .5rem .9rem; margin: .6rem 0; }
.finding { border-left: 4px solid; } .finding p { margin: .3rem 0; color: var(--ink); }
summary { cursor: pointer; } :focus-visible { outline: 2px solid var(--bar); outline-offset: 2px; } a { color: var(--bar); }
.scroll { overflow-x: auto; overflow-wrap: normal; }
.bits { display: grid; grid-template-columns: repeat(32, 1fr); min-width: 54rem; margin: .4rem 0; text-align: center; }
.bits > * { border: 1px solid var(--line); background: var(--paper); white-space: nowrap; min-width: 0; }
.bits i, .bits small { display: block; font-style: normal; font-size: .68rem; }
${[1, 2, 4, 8, 16, 32].map((width) => `.w${width} { grid-column: span ${width}; }`).join(' ')}
.timeline { color: var(--ink); margin: .4rem 0; padding-left: 2.8rem; } .timeline code { color: var(--soft); margin-right: .5rem; }
.timeline li { border-left: 2px solid var(--line); padding: .1rem .7rem; }
.bits > mark, td mark, li mark { background: var(--tint); color: var(--error); border-color: var(--error); font-weight: 700; }
table { border-collapse: collapse; } th, td { text-align: left; padding: .15rem 1.2rem .15rem 0; border-bottom: 1px solid var(--line); white-space: nowrap; }
svg { width: 22rem; height: .8rem; background: var(--card); outline: 1px solid var(--line); fill: var(--bar); }`;

export function htmlPage(title: string, articles: readonly string[]): string {
  const hash = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src ${hash(STYLE)}; script-src ${hash(SCRIPT)}">
<link rel="icon" href="data:,"><title>${markup(title)}</title><style>${STYLE}</style></head>
<body><main>${articles.join('\n')}</main><script>${SCRIPT}</script></body></html>
`;
}

export const section = (title: string, body: string): string =>
  body ? `<section><h2>${title}</h2>${body}</section>` : '';

/** Cells are markup already. */
export function grid(heads: readonly string[], rows: readonly (readonly string[])[]): string {
  if (rows.length === 0) return '';
  const body = rows.map((cells) => `<tr><td>${cells.join('<td>')}`).join('');
  return `<div class="scroll" tabindex="0"><table><thead><tr>${heads.map((head) => `<th scope="col">${head}`).join('')}<tbody>${body}</table></div>`;
}

/** The first items at once, and the rest in parts that open. */
export function paged<Item>(
  items: readonly Item[],
  label: (item: Item) => string,
  render: (part: readonly Item[]) => string,
): string {
  let html = render(items.slice(0, PAGE_SIZE));
  for (let start = PAGE_SIZE; start < items.length; start += PAGE_SIZE) {
    const part = items.slice(start, start + PAGE_SIZE);
    html += `<details><summary>${label(part[0] as Item)} to ${label(part.at(-1) as Item)}</summary><script type="text/plain">${render(part)}</script></details>`;
  }
  return html;
}
