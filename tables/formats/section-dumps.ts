// The sections that `objdump -s` and `readelf -x` print. Both show bytes in file order.

import { lineError, quoted } from '../../errors/errors.ts';
import { hex } from '../../x86/numbers.ts';
import type { Dump } from './dumps.ts';
import { linesOf } from './literals.ts';

const HEADING = /^(?:Contents of section (\S{1,200}):|Hex dump of section '(.{1,200})':)/;
/** Four groups, of which the last line may have fewer. */
const ROW = /^(?:0x)?([\da-f]{4,16}) (.{2,35})/i;
const REMARK = /^NOTE: |file format |^Section '.*has no data|^\$ |^```/;

export const hasSections = (text: string): boolean =>
  linesOf(text.slice(0, 1 << 16)).some((line) => HEADING.test(line.text));

export function parseSections(text: string): Dump[] {
  const sections: { name: string; address?: bigint; bytes: number[] }[] = [];
  for (const { number, text: line } of linesOf(text)) {
    const [heading, first, second] = HEADING.exec(line) ?? [];
    if (heading) sections.push({ name: first ?? second ?? '', bytes: [] });
    const section = sections.at(-1);
    if (heading || !section || REMARK.test(line)) continue;
    const [, start, columns = ''] = ROW.exec(line) ?? [];
    const digits = columns.split('  ')[0]?.replaceAll(' ', '') ?? '';
    if (start === undefined || !/^([\da-f]{2})+$/i.test(digits))
      throw lineError(number, `${quoted(line)} is not a row of the section ${section.name}`);
    const address = BigInt(`0x${start}`);
    section.address ??= address;
    const expected = section.address + BigInt(section.bytes.length);
    if (address !== expected)
      throw lineError(number, `the address is ${hex(address)}, but the line before ends at ${hex(expected)}`);
    section.bytes.push(...Buffer.from(digits, 'hex'));
  }
  return sections.map(({ name, address = 0n, bytes }) => ({ name, address, bytes: Uint8Array.from(bytes) }));
}
