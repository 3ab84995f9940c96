// What format 2 adds to the tables: every TSS with its open ports, the feature bits, and the system call entries.

import { portRangesText } from '../../x86/describe.ts';
import { bitsOf, byteLimit } from '../../x86/descriptor.ts';
import { hex } from '../../x86/numbers.ts';
import { selectorHex } from '../../x86/selector.ts';
import { openPorts, type TssBits } from '../../x86/tss.ts';
import type { Capture } from '../capture.ts';
import { eventsOf } from '../history/events.ts';
import { type LoadedTable, loadedTablesOf } from '../loaded-tables.ts';
import { ANY, type Row } from './file.ts';
import { tableRows, tssRow } from './table-rows.ts';

/** By bit number. Left out are those that the CPU changes, such as CR0.TS and EFER.LMA. */
const FEATURES: Readonly<Record<'cr0' | 'cr4' | 'efer', Readonly<Record<number, string>>>> = {
  cr0: { 0: 'PE', 1: 'MP', 2: 'EM', 5: 'NE', 16: 'WP', 18: 'AM', 29: 'NW', 30: 'CD', 31: 'PG' },
  cr4: {
    0: 'VME',
    1: 'PVI',
    2: 'TSD',
    3: 'DE',
    4: 'PSE',
    5: 'PAE',
    6: 'MCE',
    7: 'PGE',
    8: 'PCE',
    9: 'OSFXSR',
    10: 'OSXMMEXCPT',
    11: 'UMIP',
    12: 'LA57',
    13: 'VMXE',
    14: 'SMXE',
    16: 'FSGSBASE',
    17: 'PCIDE',
    18: 'OSXSAVE',
    20: 'SMEP',
    21: 'SMAP',
    22: 'PKE',
    23: 'CET',
    24: 'PKS',
  },
  efer: { 0: 'SCE', 8: 'LME', 11: 'NXE', 12: 'SVME', 14: 'FFXSR' },
};

export function cpuRows(capture: Capture): Map<string, Row> {
  const rows = tableRows(capture);
  const tables = loadedTablesOf(capture);
  for (const table of tables) addCpu(rows, table);
  // A kernel that runs LTR at each switch has a TSS only on those CPUs that happened to get a task.
  const loadsOnDemand = tables.length > 1 && eventsOf(capture.history, 'ltr').some(({ count }) => count > 1);
  if (loadsOnDemand) for (const table of tables) shareTask(rows, table);
  const { pics = [] } = capture.controllers ?? {};
  if (pics.length > 0) rows.set('run pics', { bases: pics.map(({ base }) => hex(base)).join(',') });
  return new Map([...rows].sort(([a], [b]) => ownerOrder(a) - ownerOrder(b)));
}

const ownerOrder = (name: string): number => Number(/^cpu(\d+)/.exec(name)?.[1] ?? Number.MAX_SAFE_INTEGER);

function addCpu(rows: Map<string, Row>, { live, cpu: { tr }, entries, capture }: LoadedTable): void {
  if (!live) return;
  const { registers, msrs, otherTasks, index } = live;
  const named = (name: string): string => `cpu${index} ${name}`;
  const taskRow = (bits: TssBits, bytes: Uint8Array, limit: number): Row => ({
    ...tssRow(bits, bytes),
    ports: portRangesText(openPorts(bits, bytes, limit)),
  });
  // Which task runs at the stop, and with which LDT, is then a matter of chance.
  const switchesTasks = eventsOf(capture.history, 'task-switch').length > 0;
  const switchesLdts =
    switchesTasks || new Set(eventsOf(capture.history, 'lldt').map(({ selector }) => selector)).size > 1;
  const { selector: current, limit } = registers.segments.tr;
  rows.set(named('gdt'), {
    ...rows.get(named('gdt')),
    ...(switchesTasks && { tr: ANY }),
    ...(switchesLdts && { ldtr: ANY }),
  });
  rows.delete(named('tss'));
  for (const { selector, descriptor } of entries) {
    const bytes = otherTasks?.get(selector);
    if (bytes && descriptor.kind === 'tss')
      rows.set(
        named(`tss/${selectorHex(selector)}`),
        taskRow(bitsOf(descriptor) as TssBits, bytes, byteLimit(descriptor)),
      );
  }
  if (tr)
    rows.set(named(switchesTasks ? `tss/${selectorHex(current & ~3)}` : 'tss'), taskRow(tr.bits, tr.bytes, limit));
  const bitsIn = (name: keyof typeof FEATURES): string =>
    Object.entries(FEATURES[name])
      .flatMap(([bit, feature]) => ((registers[name] >> BigInt(bit)) & 1n ? feature : []))
      .join(',') || 'none';
  rows.set(named('features'), { cr0: bitsIn('cr0'), cr4: bitsIn('cr4'), efer: bitsIn('efer') });
  const state = (entry?: bigint): string => (entry ? 'set' : 'unset');
  if (msrs)
    rows.set(named('system-calls'), {
      sfmask: hex(msrs.sfmask ?? 0n),
      lstar: state(msrs.lstar),
      cstar: state(msrs.cstar),
      sysenterEip: state(msrs.sysenterEip),
    });
}

/** Moves a CPU's TSS to rows that stand for any CPU. */
function shareTask(rows: Map<string, Row>, { live }: LoadedTable): void {
  const { tr = '', ...gdt } = rows.get(`cpu${live?.index} gdt`) ?? {};
  rows.set(`cpu${live?.index} gdt`, gdt);
  if (!Number(tr)) return;
  rows.set('any gdt', rows.get('any gdt') ?? { tr });
  for (const name of ['tss', tr]) {
    const row = rows.get(`cpu${live?.index} ${name}`);
    if (row && !rows.has(`any ${name}`)) rows.set(`any ${name}`, row);
    rows.delete(`cpu${live?.index} ${name}`);
  }
}
