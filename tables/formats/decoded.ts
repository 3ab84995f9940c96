// Tables that a debugger has decoded: Bochs's `info gdt` and `sreg`, and WinDbg's `dg`. Each shows a running system.

import { InputError, lineError, quoted } from '../../errors/errors.ts';
import { decode, isCode, isGate } from '../../x86/descriptor.ts';
import { withFields } from '../../x86/descriptor-layout.ts';
import { hex } from '../../x86/numbers.ts';
import { indexOf, isLocal, isNull, rplOf } from '../../x86/selector.ts';
import { fromQuads, MAX_ENTRIES, type Reading, type RoleChoices, type Table, type TableOptions } from '../table.ts';
import { type Line, linesOf } from './literals.ts';

const INFO_GDT = /^GDT\[0x([\da-f]{1,4})\]=(.*)/i;
const SREG = /^([cdefgs]s|tr|ldtr):(?:s=)?0x([\da-f]{4}), d([hl])=0x([\da-f]{8}), d[hl]=0x([\da-f]{8}), valid=(\d+)/i;
const DG =
  /^([\da-f]{4}) +([\da-f`]{8,17}) +([\da-f`]{8,17}) +(\S.{2,12}?) +[0-3] +\w\w +\w\w +\w\w? +\w\w +([\da-f]{8})$/i;
const SYSTEM_TYPES: Readonly<Record<string, number>> = { call: 4, task: 5, interrupt: 6, trap: 7 };

/** Nothing if the text is in none of these forms. */
export function parseDecoded(text: string, options: TableOptions): Table | undefined {
  if (!/GDT\[0x|, d[hl]=0x| N[bl] /i.test(text) && !/ Bg .* Lo /i.test(text.slice(0, 4096))) return undefined;
  const lines = linesOf(text);
  const matching = (pattern: RegExp): Line[] => lines.filter((line) => pattern.test(line.text));
  const [listed, rows, registers] = [matching(INFO_GDT), matching(DG), matching(SREG)];
  const limit = /gdt[^\n]{0,40}base=0x[\da-f]+, limit=(0x[\da-f]{1,4}|\d{1,5})\b/i.exec(text)?.[1];
  const own = { limit: limit === undefined ? undefined : Number(limit), options };
  if (listed.length > 0) return infoGdt(listed, own);
  if (rows.length > 0) return displayedSelectors(rows, own);
  return registers.length > 0 ? segmentRegisters(registers, own) : undefined;
}

interface Frame {
  readonly limit?: number;
  readonly options: TableOptions;
}

function tableOf(
  entries: ReadonlyMap<number, bigint>,
  { limit, options }: Frame,
  reading: Reading,
  roles: RoleChoices = {},
): Table {
  const last = [...entries.keys()].reduce((most, index) => Math.max(most, index), 0);
  const length = Math.min(MAX_ENTRIES, Math.max(last + 1, ((limit ?? 0) + 1) >> 3));
  const quads = Array.from({ length }, (_, index) => entries.get(index) ?? 0n);
  const isPartial = reading.isPartial ?? quads.some((_, index) => index > 0 && !entries.has(index));
  const isBusy = !options.clearBusy && quads.some((quad) => ((quad >> 40n) & 0x1dn) === 0x09n && (quad >> 41n) & 1n);
  const unchecked = [
    ...reading.unchecked,
    ...(isPartial ? [{ what: 'the other entries', why: 'the text does not show them' }] : []),
    ...(limit === undefined ? [{ what: "the GDTR's limit", why: 'the text does not show it' }] : []),
  ];
  // A busy TSS has been loaded, and is not to be loaded again.
  const chosen = { ...roles, ...(isBusy ? { tss: 'none' } : {}) };
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return {
    ...fromQuads(quads, { limit, ...chosen, ...Object.fromEntries(given) }),
    reading: { ...reading, unchecked, isPartial },
  };
}

function segmentQuad(base: bigint, limit: bigint, flags: bigint, isPaged = limit > 0xf_ffffn): bigint {
  return withFields(flags << 40n, {
    base: base & 0xffff_ffffn,
    limit: Number(BigInt.asUintN(20, isPaged ? limit >> 12n : limit)),
    g: Number(isPaged),
  });
}

function infoGdt(lines: readonly Line[], frame: Frame): Table {
  const numbered = lines.map((line) => ({ line, number: Number.parseInt(INFO_GDT.exec(line.text)?.[1] ?? '', 16) }));
  // Older versions count entries, and newer ones selectors.
  const step =
    lines.every(({ text }) => /^GDT\[0x\w{4}\]/i.test(text)) && numbered.every(({ number }) => number % 8 === 0)
      ? 8
      : 1;
  const entries = new Map(numbered.map(({ line, number }) => [number / step, describedQuad(line)]));
  const what = "each segment's DPL, P and AVL, the size of a data segment, and an LDT's extent";
  return tableOf(entries, frame, {
    unchecked: [{ what, why: '`info gdt` does not show them; `x /Ngx` does' }],
    isApproximate: true,
  });
}

function describedQuad({ number, text }: Line): bigint {
  const has = (words: RegExp, bits: number): bigint => (words.test(text) ? BigInt(bits) : 0n);
  const numbers = (pattern: RegExp): bigint[] | undefined => pattern.exec(text)?.slice(1).map(BigInt);
  const [high, low = 0n] = numbers(/hi=(0x[\da-f]{8}), lo=(0x[\da-f]{8})/i) ?? [];
  if (high !== undefined || /<null entry>/i.test(text)) return ((high ?? 0n) << 32n) | low;
  const [base, limit = 0n] =
    (numbers(/=(?:Code segment.*\d-bit|Data segment.*(?:Write|Only))/i) &&
      (numbers(/base=(0x[\da-f]{8,16}), limit=(0x[\da-f]{8})/i) ?? [])) ||
    [];
  if (base !== undefined) {
    const size = /=Code/i.test(text) ? has(/32-bit/i, 0x4000) | has(/64-bit/i, 0x2000) : limit > 0xffffn ? 0x4000n : 0n;
    const type =
      has(/=Code/i, 8) | has(/, (Conforming|Expand-down)/i, 4) | has(/\/(Read|Write)/i, 2) | has(/Accessed/i, 1);
    return segmentQuad(base, limit, 0x90n | type | size);
  }
  const wide = has(/=(32|64)-Bit/i, 8);
  const [at, length = 0n] = numbers(/TSS.* at (0x[\da-f]{8,16}), length (0x[\da-f]{5,8})/i) ?? [];
  if (at !== undefined) return segmentQuad(at, length, 0x81n | wide | has(/Busy/i, 2));
  const [target, offset = 0n, dpl = 0n] = numbers(/Gate target=(0x[\da-f]{4}):(0x[\da-f]{8,16}), DPL=([0-3])/i) ?? [];
  const type = BigInt(SYSTEM_TYPES[/(\w+) Gate/i.exec(text)?.[1]?.toLowerCase() ?? ''] ?? 0) | wide;
  if (target !== undefined)
    return (
      (((offset >> 16n) & 0xffffn) << 48n) |
      ((0x80n | (dpl << 5n) | type) << 40n) |
      (target << 16n) |
      (offset & 0xffffn)
    );
  if (/=LDT/i.test(text)) return segmentQuad(0n, 7n, 0x82n);
  throw lineError(number, `${quoted(text)} is cut short, or is no entry of Bochs's \`info gdt\``);
}

/** The Flags column is the access byte, with the upper nibble of flags above it. */
function displayedSelectors(lines: readonly Line[], frame: Frame): Table {
  const entries = new Map<number, bigint>();
  for (const { text } of lines) {
    const [selector = 0n, base = 0n, limit = 0n, , flags = 0n] = (DG.exec(text) ?? [])
      .slice(1)
      .map((digits, column) => (column === 3 ? 0n : BigInt(`0x${digits.replaceAll('`', '')}`)));
    const quad = segmentQuad(base, limit, (flags & 0xffn) | ((flags & 0xf00n) << 4n), (flags & 0x800n) !== 0n);
    if (!isLocal(Number(selector))) entries.set(indexOf(Number(selector)), quad);
  }
  const gates = [...entries.values()].some((quad) => isGate(decode(quad)));
  const unchecked = gates
    ? [{ what: "the gates' offsets and counts", why: '`dg` decodes them as segments; `dq` shows them' }]
    : [];
  const isLong = lines.some(({ text }) => text.includes('`'));
  const options = { ...frame.options, mode: frame.options.mode ?? (isLong ? 'long' : undefined) };
  return tableOf(entries, { ...frame, options }, { unchecked, isApproximate: gates });
}

function segmentRegisters(lines: readonly Line[], frame: Frame): Table {
  const held = lines.map(({ text }) => {
    const [, name = '', selector = '', order = '', first, second, valid] = SREG.exec(text) ?? [];
    const quad = BigInt(order.toLowerCase() === 'h' ? `0x${first}${second}` : `0x${second}${first}`);
    return { name: name.toLowerCase(), selector: Number.parseInt(selector, 16), quad, isValid: valid !== '0' };
  });
  // The last listing counts. A register that was loaded in real mode holds no descriptor.
  const loaded = [...new Map(held.map((each) => [each.name, each])).values()].filter(({ selector, quad, isValid }) => {
    const d = decode(quad);
    return isValid && !isNull(selector) && !isLocal(selector) && (isGate(d) || d.base !== BigInt(selector) << 4n);
  });
  if (loaded.length === 0)
    throw new InputError(
      'every segment register is null or was loaded in real mode, so `sreg` shows no descriptor. Use `info gdt`',
    );
  const named = (name: string) => loaded.find((each) => each.name === name);
  const [cs, ss] = [named('cs'), named('ss')];
  const isUser = rplOf(cs?.selector ?? 0) === 3 && isCode(decode(cs?.quad ?? 0n));
  const roles = isUser
    ? { userCode: cs?.selector, userData: ss?.selector }
    : { code: cs?.selector, data: ss?.selector };
  const ordered = [...loaded, ...[ss, cs].filter((each) => each !== undefined)];
  const what = `the table in memory${frame.limit === undefined ? '' : `, of limit ${hex(frame.limit)}`}`;
  const reading = {
    unchecked: [{ what, why: '`sreg` shows the descriptors as they were when they were loaded' }],
    isPartial: true,
  };
  return tableOf(new Map(ordered.map(({ selector, quad }) => [indexOf(selector), quad])), frame, reading, roles);
}
