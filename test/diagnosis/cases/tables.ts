import {
  BUSY_TSS,
  back,
  CODE32,
  CODE64,
  cached,
  crash,
  DATA,
  FLAT,
  FREE_TSS,
  fires,
  GDT,
  GP,
  gate,
  HIGH,
  IP,
  k32,
  k64,
  LDT,
  LDT_ENTRY,
  LOG,
  mov,
  NO_USER,
  PF,
  quiet,
  raised,
  STACK,
  TSS,
  table,
  tss32,
  tss64,
  USER_DATA,
  USER32,
  USER64,
} from '../captures.ts';

const changed = (quads, selectors, by = '`mov [gdt + 8], ax`', options = {}) =>
  table(quads, options, { reading: { unchecked: [], changed: { by, selectors } } });
const PARTIAL = { reading: { unchecked: [], isPartial: true } };
const READ_ONLY = 0x00cf91000000ffffn;
const callGate = (selector, attributes = 0xec) => gate({ selector, attributes });
const taskGate = (selector) => gate({ selector, attributes: 0x85, offset: 0n });
const withLdt = (more) => k32({ gdt: { 6: LDT_ENTRY }, ldtr: 0x30, ...more });
const inLdt = (cr2) => ({ instruction: { text: 'mov' }, chain: [raised(PF, 0, cr2)] });

export const tableCases = {
  'changed-at-run-time': [
    fires(
      'the entry is not judged',
      changed([...FLAT, 0x0000890000000000n], [0x18]),
      'warning',
      /by `mov.*So 0x18 may differ.*was not judged/,
    ),
    fires(
      'the others are',
      changed([0n, 0x00cf1b000000ffffn, DATA, 0n, 0n], [0x18, 0x20]),
      'warning',
      /0x18 and 0x20.*were not/,
      { beside: ['error not-present'] },
    ),
    fires('so is the limit', changed(FLAT, [0x10], 'f', { limit: 0x18 }), 'warning', /by f/, {
      beside: ['warning gdtr-limit'],
    }),
    quiet('bytes that are no table silence it', changed([CODE32, DATA], [0, 8]), 'error null-entry'),
    fires('code may add the user stack', changed([...FLAT, USER32, 0n], [0x20]), 'warning', /0x20/),
    fires('or the kernel stack', changed([0n, CODE32, 0n], [0x10]), 'warning', /0x10/),
    fires('a blank TSS', changed([...FLAT, 0x0000890000000000n], [0x18], ''), 'warning', /neither a base nor a limit/),
    quiet('a file that changes nothing', table(FLAT, {}, { reading: { unchecked: [] } })),
  ],
  'null-entry': [
    fires('the null descriptor was forgotten', table([CODE32, DATA]), 'error', /ring 0 32-bit code.*becomes 0x08/, {
      selector: 0,
    }),
    fires('and the code was the only entry', table([CODE32]), 'error', /Entry 0/),
    fires('in a kernel', k32({ gdt: { 0: CODE32, 1: DATA }, cs: cached(8, CODE32) }), 'error', /Entry 0/),
    fires('code follows', table([CODE32, CODE32, DATA]), 'warning', /Entry 0/),
    fires('code follows, in a kernel', k32({ gdt: { 0: CODE32 } }), 'warning', /Entry 0/),
    fires('data there does not explain broken code', table([DATA, 0x00cf1b000000ffffn, DATA]), 'warning', /Entry 0/, {
      beside: ['error not-present'],
    }),
    fires(
      'code there does not explain a broken stack',
      table([CODE32, CODE32, 0x00cf13000000ffffn]),
      'warning',
      /Entry 0/,
      { beside: ['error not-present'] },
    ),
    fires('the LGDT operand', table([0x7c300017n, CODE32, DATA]), 'note', /0x000000007c300017/),
    quiet('null', table(FLAT)),
    quiet('a form that shows only some entries', table([CODE32, CODE32, DATA], {}, PARTIAL)),
  ],
  'kernel-segment-missing': [
    fires('no code', table([0n, 0n]), 'error', /no code segment.*0x00cf9b/),
    fires('no code for long mode', table([0n, 0n], { mode: 'long' }), 'error', /0x00af9b/),
    fires('only data', table([0n, DATA]), 'note', /unreal mode/),
    fires('no data', table([0n, CODE32]), 'warning', /no ring 0 data/),
    fires('only user data', table([0n, CODE32, 0x00cff1000000ffffn]), 'warning', /no ring 0 data/),
    fires(
      'read-only data was passed over',
      table([0n, CODE32, READ_ONLY, DATA]),
      'warning',
      /Entry 2 .*0x18 was taken/,
      { selector: 0x10, corrected: DATA },
    ),
    quiet('it was passed over on purpose', table([0n, CODE32, READ_ONLY, DATA], { data: 0x18 })),
    quiet('it is the only data', table([0n, CODE32, READ_ONLY]), 'error wrong-descriptor-type'),
    quiet('it stands elsewhere', table([0n, READ_ONLY, DATA, CODE32])),
    quiet('code follows the code', table([0n, CODE32, CODE32, DATA])),
    quiet('64-bit code needs none', table([0n, CODE64])),
    quiet('a form that shows only some entries', table([0n, CODE32], {}, PARTIAL)),
  ],
  'user-stack-missing': [
    fires('a table', table([...FLAT, USER32]), 'warning', /Entry 3 is ring 3 code/, { selector: 0x1b }),
    fires('the user code was named', table([...FLAT, USER32], { userCode: 0x1b }), 'error', /add user data/),
    fires('a kernel', k32({ gdt: { 3: 0n } }), 'note', /Entry 4/),
    fires(
      'IRET was refused for it',
      k32({ gdt: { 3: 0n }, fault: crash(back('iret', 4, [IP, 0x23, 2, STACK, 0x13]), GP, 0x10) }),
      'error',
      /IRET to it/,
    ),
    fires(
      'ring 0 failed to load its own SS',
      k32({ gdt: { 3: 0n }, fault: crash(mov('ss', 8), GP, 8) }),
      'note',
      /Entry 4/,
      { beside: ['error wrong-descriptor-type'] },
    ),
    fires(
      'IRET was refused for its CS',
      k32({ gdt: { 3: 0n }, fault: crash(back('iret', 4, [IP, 0x13, 2, STACK, 0x13]), GP, 0x10) }),
      'note',
      /Entry 4/,
      { beside: ['error wrong-descriptor-type'] },
    ),
    quiet('there is one', table([...FLAT, USER32, USER_DATA])),
    quiet('the user code was declined', table([...FLAT, USER32], { userCode: 'none' })),
    quiet('a form that shows only some entries', table([...FLAT, USER32], {}, PARTIAL)),
  ],
  'sysret-order': [
    fires('code before data', table([0n, CODE64, DATA, USER64, USER_DATA]), 'note', /0x1b.*0x23/, { selector: 0x1b }),
    quiet('data before code', table([0n, CODE64, DATA, USER_DATA, USER64])),
    quiet('protected mode', table([...FLAT, USER32, USER_DATA])),
    quiet('no user code', table([0n, CODE64, DATA, USER_DATA])),
    quiet('no user data', table([0n, CODE64, DATA, USER64]), 'warning user-stack-missing'),
  ],
  'system-upper-half': [
    fires('the table ends', table([0n, CODE64, FREE_TSS]), 'error', /limit 0x17 ends the table.*count both/, {
      selector: 0x10,
    }),
    fires('and the limit is the size', table([0n, CODE64, FREE_TSS], { limit: 0x18 }), 'error', /limit 0x18/),
    fires('another descriptor follows', table([0n, CODE64, FREE_TSS, DATA]), 'error', /holds another descriptor/, {
      fields: ['reserved'],
    }),
    fires('it is not loaded', table([0n, CODE64, FREE_TSS, DATA], { tss: 'none' }), 'warning', /holds another/),
    fires(
      'a bit that the CPU does not check',
      table([0n, CODE64, FREE_TSS, 0x1000000n << 32n]),
      'warning',
      /last dword is 0x01000000/,
    ),
    fires('a kernel that has loaded it', k64({ gdt: { 6: DATA } }), 'warning', /holds another/),
    quiet('two slots', table([0n, CODE64, FREE_TSS, 0xffff8000n])),
    quiet('only the limit is short', table([0n, CODE64, FREE_TSS, 0n], { limit: 0x17 }), 'error selector-beyond-limit'),
    quiet(
      'the limit cuts off all of it',
      table([0n, CODE64, FREE_TSS, DATA], { limit: 0xf, tss: 'none' }),
      'warning gdtr-limit',
    ),
    quiet('protected mode', table([0n, CODE32, FREE_TSS, DATA])),
    quiet('a form that shows only some entries', table([0n, CODE64, FREE_TSS, DATA], { tss: 'none' }, PARTIAL)),
  ],
  'tss-base-truncated': [
    fires(
      'a higher-half table',
      table([0n, CODE64, 0x8000890030000067n, 0n], { base: HIGH }),
      'warning',
      /0x80003000: .*0xffffffff80003000 was/,
      { fields: ['base'] },
    ),
    fires(
      'it is not mapped',
      k64({ base: HIGH + GDT, pages: { [TSS]: 'none' }, tss: tss64(0), gates: { 8: gate({ ist: 1 }) } }),
      'error',
      /which is not mapped/,
      {
        patch: { address: HIGH + GDT + 0x30n, before: 0n, after: 0xffffffffn, loose: 0n },
      },
    ),
    quiet('it is mapped', k64({ base: HIGH + GDT, pages: { [TSS]: 'write' } })),
    quiet('the whole base', table([0n, CODE64, 0x8000890030000067n, 0xffffffffn], { base: HIGH })),
    quiet('a low table', table([0n, CODE64, FREE_TSS, 0n], { base: 0x7fff00000000n })),
    quiet('a call gate', table([0n, CODE64, callGate(8, 0x8c), 0n], { base: HIGH })),
  ],
  'tss-limit-too-small': [
    fires('one byte short', table([...FLAT, 0x0000890030000066n]), 'error', /0x66, below the minimum 0x67.*104 bytes/, {
      corrected: FREE_TSS,
    }),
    fires('a 16-bit TSS', table([...FLAT, 0x000081003000002an]), 'error', /minimum 0x2b/),
    fires('it is not loaded', table([...FLAT, 0x0000890030000066n], { tss: 'none' }), 'warning', /minimum/),
    fires(
      'its stacks lie beyond the limit',
      k64({ gdt: { 5: 0x00008b0030000003n }, gates: { 8: gate({ ist: 1 }) }, cpl: 3 }),
      'error',
      /limit 0x3/,
    ),
    quiet('0x67', table([...FLAT, FREE_TSS])),
    quiet('0x2b', table([...FLAT, 0x000081003000002bn])),
  ],
  'tss-limit-too-large': [
    fires('G', table([...FLAT, 0x0080890030000068n]), 'warning', /G=1.*0x68fff/, { corrected: FREE_TSS }),
    fires('G, with room for a bitmap', table([...FLAT, 0x0080890030002068n]), 'warning', /G=1/, {
      corrected: 0x0000890030002068n,
    }),
    fires('the end address', table([...FLAT, 0x0001890030002001n]), 'warning', /with limit 0x12001/, {
      corrected: FREE_TSS,
    }),
    quiet('the furthest end of a bitmap', table([...FLAT, 0x0001890030002000n])),
  ],
  'gate-target': [
    fires('a call gate to data', table([...FLAT, callGate(0x10)]), 'warning', /gate in entry 3 is 0x10.*use 0x08/, {
      selector: 0x18,
      fields: ['target'],
      corrected: undefined,
    }),
    fires('a task gate to code', table([...FLAT, taskGate(8), FREE_TSS]), 'warning', /not a TSS.*use 0x20/),
    fires(
      'a task gate to a busy TSS',
      table([...FLAT, taskGate(0x20), BUSY_TSS], { tss: 'none' }),
      'warning',
      /already busy/,
    ),
    fires('in a kernel', k32({ gdt: { 6: callGate(0x10) } }), 'warning', /entry 6/),
    fires(
      'among other data',
      table([...FLAT, callGate(0x10), ...Array(16).fill(0x0000880000001234n)]),
      'note',
      /entry 3/,
    ),
    quiet('a gate from ring 3, with no TSS to judge', table([...FLAT, callGate(8)])),
    quiet('a task gate to a TSS', table([...FLAT, taskGate(0x20), FREE_TSS])),
    quiet('a task gate to the running task', k32({ gdt: { 6: taskGate(0x28) } })),
    quiet('the stack is at fault', k32({ gdt: { ...NO_USER, 6: callGate(8) }, tss: tss32(STACK, 0) })),
    quiet('it is not present', table([...FLAT, callGate(0x10, 0x6c)])),
  ],
  'tss-open-to-ring-3': [
    fires('DPL 3', table([...FLAT, 0x0000e90030000067n]), 'note', /DPL 3/, { corrected: FREE_TSS }),
    quiet('DPL 0', table([...FLAT, FREE_TSS, USER_DATA])),
  ],
  'ldt-unmapped': [
    fires('nothing uses it', withLdt(), 'note', /LDT at 0x4000/, { selector: 0x30, fields: ['base'] }),
    fires('a register holds one of its selectors', withLdt({ ds: cached(0x0c, DATA) }), 'error', /not mapped/),
    fires('its first byte faulted', withLdt({ fault: inLdt(LDT) }), 'error', /not mapped/),
    fires('its last byte faulted', withLdt({ fault: inLdt(LDT + 15n) }), 'error', /not mapped/),
    fires('the byte after it faulted', withLdt({ fault: inLdt(LDT + 16n) }), 'note', /not mapped/, {
      beside: ['error other-crash'],
    }),
    fires('the byte before it faulted', withLdt({ fault: inLdt(LDT - 1n) }), 'note', /not mapped/, {
      beside: ['error other-crash'],
    }),
    quiet('it is mapped', withLdt({ ds: cached(0x0c, DATA), live: { ldt: [0n, DATA] } })),
    quiet('a log', withLdt({ ...LOG, ds: cached(0x0c, DATA) })),
  ],
};
