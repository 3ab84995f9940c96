// The entries of a kernel's DWARF, from readelf's dump. That of split DWARF has a part for each .dwo file.

import { resolve } from 'node:path';
import { fileSource } from '../../host/byte-source.ts';
import { range } from '../../x86/numbers.ts';
import { Elf } from '../elf.ts';

export interface Entry {
  readonly tag: string;
  readonly attributes: Record<string, string>;
  readonly children: Entry[];
  readonly unit: Unit;
  /** The entries of its file by their offset, which is how they refer to each other. */
  readonly byOffset: ReadonlyMap<number, Entry>;
}

interface Unit {
  /** The names of its source files, by their number. */
  readonly files: ReadonlyMap<number, string>;
  /** Where its addresses start in .debug_addr. */
  readonly addressBase: number;
}

/** `info` and `lineTables` are what `--debug-dump` prints for `info` and `rawline`. */
export function parseEntries(info: string, lineTables: string): Entry[] {
  const [own = ''] = lineTables.split(/^Raw dump .*\.dwo/m);
  const tables = new Map(own.split(/^ {2}Offset: +/m).map((table) => [Number(table.split('\n', 1)[0]), table]));
  // The linked file keeps the lines and addresses of a split unit. They belong together by their id.
  const skeletons = new Map<string, Unit>();
  const unitOf = (attributes: Entry['attributes'], id = attributes.GNU_dwo_id): Unit => {
    const unit = (id && skeletons.get(id)) || {
      files: filesOf(tables.get(Number(attributes.stmt_list)) ?? '', attributes.comp_dir ?? ''),
      addressBase: Number(attributes.addr_base ?? attributes.GNU_addr_base ?? 0),
    };
    if (id) skeletons.set(id, unit);
    return unit;
  };
  return info.split(/^(?=Contents of the \.\w+(?:\.dwo)? section)/m).flatMap((part) => entriesOf(part, unitOf));
}

function entriesOf(part: string, unitOf: (attributes: Entry['attributes'], id?: string) => Unit): Entry[] {
  const byOffset = new Map<number, Entry>();
  const indexed = splitStrings(part);
  const open: Entry[] = [];
  let before = '';
  for (const text of part.split(/^ <(?=\d+><)/m)) {
    // A unit's header is printed after the last entry of the unit before it.
    const header = before;
    before = text;
    const [, depth = '', offset = '', tag] = /^(\d+)><(\w+)>: Abbrev Number: \d+ \(DW_TAG_(\w+)/.exec(text) ?? [];
    if (!tag) continue;
    const attributes = Object.fromEntries(
      [...text.matchAll(/DW_AT_(\w+) *:[ \t](?:\((?:indexed string: (\w+)|ind.*?)\): )?(.*)/g)].map(
        ([, name, index, value]) => [name, (index && indexed[Number(index)]) || value],
      ),
    );
    const parent = open[Number(depth) - 1];
    const unit = parent?.unit ?? unitOf(attributes, /DWO ID: +(\w+)/.exec(header)?.[1]);
    const entry = { tag, attributes, children: [], unit, byOffset };
    parent?.children.push(entry);
    open[Number(depth)] = entry;
    byOffset.set(Number.parseInt(offset, 16), entry);
  }
  return [...byOffset.values()];
}

/** The indexed strings of a .dwo file of DWARF 5. readelf 2.40 prints the wrong ones, as it does not skip their header. */
function splitStrings(part: string): string[] {
  const HEADER_SIZE = 8;
  const path = /^Contents of the \.debug_info\.dwo section \(loaded from (.+)\):\n(?:.*\n){1,4} +Version: +5/.exec(
    part,
  )?.[1];
  if (path === undefined) return [];
  const elf = new Elf(fileSource(path));
  const [offsets, texts] = [elf.sectionBytes(/^\.debug_str_offsets\.dwo$/), elf.sectionBytes(/^\.debug_str\.dwo$/)];
  return range(Math.max(0, (offsets.length - HEADER_SIZE) >> 2)).map((index) => {
    const start = offsets.readUInt32LE(HEADER_SIZE + 4 * index);
    return texts.toString('utf8', start, texts.indexOf(0, start));
  });
}

function filesOf(table: string, folder: string): Map<number, string> {
  const [folders = [], files = []] =
    table
      .split('Line Number Statements')[0]
      ?.split('The File Name Table')
      .map((part) => [...part.matchAll(/^ +(\d+)\t(?:(\d+)\t)?(?:.*\t)?(?:\(ind.*?\): )?(.+)$/gm)]) ?? [];
  return new Map(
    files.map(([, number, index, name = '']) => [
      Number(number),
      resolve(folder, folders.find(([, own]) => own === index)?.[3] ?? '', name),
    ]),
  );
}
