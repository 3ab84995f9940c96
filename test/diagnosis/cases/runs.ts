import {
  CODE32,
  cached,
  cpu,
  crash,
  FLAT,
  fires,
  GDT,
  GP,
  gate,
  HALT,
  k32,
  LOG,
  quiet,
  REAL,
  TS,
  table,
  UD,
} from '../captures.ts';
import { inNewTask } from './transitions.ts';

const run = (capture, more) => k32({ capture, ...more });
const stopped = (stop, more) => run({ stop: { ...HALT, ...stop } }, more);
const DIFFERENCE = { where: '0x08', selector: 8, field: 'dpl', expected: '0', actual: '3' };
const compared = (kind, differences) => run({ baselines: [{ kind, name: 'stored', differences }] });
const UD2 = crash({ text: 'ud2' }, UD);
const BORROWED = { live: { borrowedFrom: 'loader' } };
const SURPRISE = {
  mode: 'long',
  cpl: 3,
  operation: { op: 'lar', selector: 8 },
  expected: { ok: true, zf: false },
  seen: { ok: false, vector: GP, errorCode: 8 },
};

const inUserTask = (code) => inNewTask({ cs: 0x33, ss: 0x1b, ds: 0x1b, es: 0x1b }, TS, 0x30, { gdt: { 6: code } });

export const runCases = {
  'check-not-run': [
    fires(
      'a comparison was skipped',
      run({ skipped: ['the comparison with a.snap'] }),
      'error',
      /as far as the comparison with a.snap/,
    ),
    fires('a warning does not fail the run', run({ skipped: ['kmain'] }, { a20: false }), 'error', /kmain/, {
      beside: ['warning a20-off'],
    }),
    quiet(
      'an error does',
      run({ skipped: ['kmain'] }, { fault: UD2, gdt: { 6: 0x00cf13000000ffffn } }),
      'error other-crash',
    ),
  ],
  'kernel-never-started': [
    fires(
      "the firmware's table is not judged",
      stopped({ started: false, missed: 'kmain' }, { ...BORROWED, cs: cached(0x10, CODE32) }),
      'error',
      /when the kernel halted, the GDTR was still/,
    ),
    quiet('it started', k32()),
    quiet('a boot sector has ended QEMU', stopped({ started: false, entered: true, status: 33 }, BORROWED)),
  ],
  'stop-not-reached': [
    fires(
      'it halted first',
      stopped({ missed: 'kmain' }),
      'error',
      /never reached kmain; it ended when.*stop that comes earlier/,
    ),
    fires('the time ran out', stopped({ kind: 'timeout', missed: 'kmain' }), 'error', /raise --timeout/),
    fires('a reset', stopped({ kind: 'reset', text: 'at a reset' }, BORROWED), 'error', /^The run ended at a reset/),
    fires(
      'an exception that was meant',
      stopped({ missed: 'kmain' }, { fault: { ...UD2, meant: true } }),
      'error',
      /kmain/,
    ),
    quiet('a crash', stopped({ missed: 'kmain' }, { fault: UD2 }), 'error other-crash'),
  ],
  stuck: [
    fires(
      'a spin',
      run({ deadlock: { kind: 'spin', address: 0x1000n, watched: 0x2000n } }),
      'error',
      /waits for the memory at 0x2000/,
    ),
    quiet('a wait', stopped({ kind: 'idle', guest: 'waiting' })),
  ],
  'interrupt-not-acknowledged': [
    fires(
      'IRQ 0 holds back the keyboard',
      run({ deadlock: { kind: 'unacknowledged', controller: 'first PIC', cpu: 0, inService: 0, pending: 1 } }),
      'error',
      /IRQ 0 .* holds back IRQ 1.*port 0x20/,
    ),
    quiet('a wait', stopped({ kind: 'idle', guest: 'waiting' })),
  ],
  'timed-out': [
    fires('it was at work', stopped({ kind: 'timeout', guest: 'working' }), 'warning', /still at work.*--timeout/),
    fires(
      'it owed a result',
      stopped({ kind: 'timeout', guest: 'working', owesExit: true }),
      'error',
      /isa-debug-exit/,
    ),
    quiet('it waited', stopped({ kind: 'timeout', guest: 'waiting', owesExit: true })),
    quiet(
      'a stop was missed',
      stopped({ kind: 'timeout', guest: 'working', missed: 'kmain' }),
      'error stop-not-reached',
    ),
  ],
  'exit-status': [
    fires(
      'another status',
      run({ successCode: 33, stop: { ...HALT, status: 35 } }),
      'error',
      /status 35, and success is 33/,
    ),
    fires('none', run({ successCode: 0 }), 'error', /never ended QEMU/),
    quiet('that status', run({ successCode: 33, stop: { ...HALT, status: 33 } })),
    quiet('none was asked for', stopped({ status: 35 })),
  ],
  'failure-printed': [
    fires('a line', run({ failure: { on: 'the screen', text: 'FAILED' } }), 'error', /on the screen:\n {2}FAILED/),
    quiet('none', k32()),
  ],
  // Intel SDM volume 3, table 8-1: a conforming segment needs DPL <= RPL, and any other DPL = RPL.
  'emulator-wrong': [
    fires(
      'conforming code of DPL 0 for a task in ring 3',
      inUserTask(0x00cf9f000000ffffn),
      'warning',
      /QEMU is wrong.*0x33.*code whose DPL/,
    ),
    quiet('code that does not conform', inUserTask(CODE32), 'error task-segment'),
  ],
  'loader-table': [
    fires('only errors in it count', k32({ ...BORROWED, limit: 0x38 }), 'warning', /loader's table, at 0x1000/),
    fires('an error in it', k32({ ...BORROWED, gates: { 1: gate({ selector: 0x10 }) } }), 'warning', /loader's/, {
      beside: ['error gate-selector'],
    }),
    fires('it is no longer mapped', k32({ ...BORROWED, pages: { [GDT]: 'none' } }), 'warning', /loader's/),
    quiet(
      'an instruction was refused',
      k32({ ...BORROWED, fault: crash({ text: 'mov cs, ax' }, UD) }),
      'error instruction-refused',
    ),
    quiet('the kernel crashed on its way to a table', k32({ ...BORROWED, a20: false, fault: UD2 }), 'error a20-off'),
    quiet('a CPU that was never started', k32({ others: [cpu(32, { ...REAL, ...BORROWED })] })),
    quiet('a log', k32({ ...BORROWED, capture: { stop: undefined } })),
  ],
  'msrs-not-read': [
    fires('the table was read', k32({ live: { msrs: undefined } }), 'warning', /STAR and SYSENTER_CS/),
    quiet('a log', k32(LOG)),
  ],
  'read-back-mismatch': [
    fires(
      'one field',
      { ...table(FLAT), readBack: [DIFFERENCE] },
      'error',
      /table:\n {2}0x08 dpl: expected 0, found 3 Fix/,
      { selector: 8 },
    ),
    fires('40 are listed', { ...table(FLAT), readBack: Array(40).fill(DIFFERENCE) }, 'error', /:(\n.*found 3){40} Fix/),
    fires(
      'the rest are counted',
      { ...table(FLAT), readBack: Array(42).fill(DIFFERENCE) },
      'error',
      /:(\n.*found 3){40}\n {2}and 2 more/,
    ),
    quiet('none', { ...table(FLAT), readBack: [] }),
  ],
  'probe-mismatch': [
    fires(
      'a surprise',
      { ...table(FLAT), surprises: [SURPRISE] },
      'error',
      /long mode, CPL 3, lar 0x08: expected ZF=0, saw #GP\(0x8\)/,
    ),
    quiet('none', { ...table(FLAT), surprises: [] }),
  ],
  'table-mismatch': [
    fires('a field differs', compared('expect', [DIFFERENCE]), 'error', /table differs from stored:\n {2}0x08 dpl/),
    quiet('none does', compared('expect', [])),
  ],
  'snapshot-mismatch': [
    fires('a field differs', compared('snapshot', [DIFFERENCE]), 'error', /snapshot stored:\n {2}0x08 dpl/),
    fires('there is no file', compared('snapshot'), 'error', /no snapshot stored.*--update/),
    quiet('none does', compared('snapshot', [])),
  ],
};
