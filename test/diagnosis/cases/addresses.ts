import {
  BUSY_TSS,
  back,
  bytesWith,
  cached,
  crash,
  DATA,
  fires,
  GDT,
  GP,
  gate,
  IDT,
  IF,
  IP,
  k32,
  k64,
  kernel,
  mov,
  NO_USER,
  PF,
  place,
  quiet,
  raised,
  TS,
  TSS,
  UD,
  undelivered,
} from '../captures.ts';

const lidt = (limit = 0x1ff, more = {}) => ({
  kind: 'lidt',
  ...place('load_idt'),
  operand: 0x800n,
  register: { base: IDT, limit },

  ...more,
});
const misplacedIdt = { cause: 'pointer', loaded: IDT, actual: 0x6000n };
const noGates = (more) => k32({ gates: { 13: 0n, 14: 0n }, history: [lidt()], live: { misplacedIdt }, ...more });
const wrong = (how, used, symbol) => ({ how, used, meant: { address: 0x103000n, symbol } });
const astray = (bits, how, more) =>
  kernel(bits, { tss: bytesWith(0x68, [8, 2, 0x38]), live: { misplacedTss: wrong(how, TSS, 'tss') }, ...more });
const entered = (offset, wrongAddress, more) =>
  k32({
    gates: { 48: gate({ offset }) },
    fault: { end: 'no-code', clues: { handler: { vector: 0x30, wrongAddress } } },
    ...more,
  });
const loading = (facts) =>
  k32({
    ds: cached(0x30, DATA),
    fault: { end: 'no-code', clues: { loading: { what: 'code', address: 0x8200n, sector: 3, ...facts } } },
  });
const lost = (clues, more, fault) => k32({ fault: { end: 'no-code', clues, ...fault }, ...more });
const arrival = (text, into = 'zeros') => ({ arrival: { at: place('kmain'), block: 0x100000n, text, into } });
const ABSENT = {
  linear: IP,
  entries: [{ level: 'page table', index: 256, address: 0x6400n, size: 4, value: 0n, reserved: 0n, hasRights: true }],
};
const FETCH = { end: 'handler', chain: [raised(PF, 0, IP)] };
const IN_HANDLER = {
  ...arrival('ret'),
  interrupts: [{ hasErrorCode: false }, { hasErrorCode: true, ip: IP }, { hasErrorCode: true, ip: 0x100200n }],
  stack: [0x100200n],
};
const UD2 = crash({ text: '(bad)' }, UD);

export const addressCases = {
  'lidt-operand': [
    quiet('nothing has needed a gate', noGates()),
    quiet('interrupts are on, and none has come', noGates({ flags: IF })),
    fires(
      'an interrupt came',
      noGates({ fault: undelivered(0x20, raised(GP, 0x102)) }),
      'error',
      /IDTR gets base 0x2000, but the table is at 0x6000\. LIDT was given a pointer/,
      { at: place('load_idt'), patch: { after: 0x600001ffn } },
    ),
    fires(
      'an instruction has a fault of its own',
      noGates({
        fault: { end: 'triple-fault', instruction: mov('ds', 0x40), chain: [raised(GP, 0x40), raised(GP, 0x6a)] },
      }),
      'error',
      /pointer/,
      { event: undefined, beside: ['error selector-beyond-limit'] },
    ),
    quiet('there are gates now', k32({ history: [lidt()] })),
    quiet('an IDT that is still empty', noGates({ live: {} })),
  ],
  'code-changed': [
    fires(
      'other bytes',
      k32({ fault: { ...UD2, clues: { foreignCode: { at: place('kmain') } } } }),
      'error',
      /file has code at kmain, and memory holds other bytes/,
    ),
    fires(
      'another frame',
      k32({
        fault: {
          ...UD2,
          clues: { foreignCode: { at: place('kmain'), walk: { physical: 0x1000050n }, loadedAt: 0x100050n } },
        },
      }),
      'error',
      /elsewhere, to 0x1000050.*frame 0x100000/,
    ),
    fires(
      'the descriptor in CS',
      k32({
        gdt: { 1: 0x00cf9b000100ffffn },
        fault: UD2,
        history: [
          {
            kind: 'table-write',
            ...place('spoil'),
            selector: 8,
            base: GDT,
            before: 0x00cf9b000000ffffn,
            after: 0x00cf9b000100ffffn,
          },
        ],
      }),
      'error',
      /instruction at spoil changed.*another address/,
    ),
    quiet("the code is the file's", k32({ fault: UD2 }), 'error other-crash'),
  ],
  'tss-address': [
    fires(
      'cut to 16 bits',
      astray(32, 'cut', { cpl: 3 }),
      'error',
      /base 0x3000.*at 0x103000 \(tss\)\. Its upper bits are lost.*every part/,
      {
        selector: 0x28,
        fields: ['base'],
        patch: { address: GDT + 0x28n, size: 8, before: BUSY_TSS, after: 0x00008b1030000067n },
      },
    ),
    fires(
      'in long mode',
      astray(64, 'virtual', {
        gdt: { 6: 1n },
        live: { misplacedTss: wrong('virtual', TSS + (1n << 32n)) },
        gates: { 8: gate({ ist: 1, attributes: 0xee }) },
      }),
      'error',
      /0x103000\. That is its higher-half.*current paging/,
      {
        patch: { size: 16, before: BUSY_TSS | (1n << 64n), after: 0x00008b1030000067n },
      },
    ),
    quiet('ring 3 is not prepared', astray(32, 'physical'), 'warning io-map'),
    quiet('there is no ring 3', astray(32, 'pointer', { gdt: NO_USER })),
    quiet('a crash that needed no TSS', astray(32, 'other', { gdt: NO_USER, fault: UD2 }), 'error other-crash'),
    ...[
      ['physical', /physical address.*its linear address/],
      ['pointer', /pointer to it.*own address/],
      ['other', /two differ.*put its address/],
    ].map(([how, words]) => fires(how, astray(32, how, { cpl: 3 }), 'error', words)),
    fires(
      'an interrupt stumbled over its SS0',
      astray(32, 'cut', { cpl: 3, fault: undelivered(0x20, raised(TS, 0x38)) }),
      'error',
      /upper bits/,
    ),
    quiet('the descriptor has changed since', k32({ live: { misplacedTss: wrong('cut', 0x4000n) } })),
  ],
  'handler-address': [
    fires(
      'swapped words',
      entered(0x30000010n, wrong('halves', 0x30000010n, 'isr')),
      'error',
      /gate 0x30 leads to 0x30000010.*0x103000 \(isr\)\. Its two low words.*first word/,
      {
        patch: { address: IDT + 0x180n, after: gate({ offset: 0x103000n }) },
      },
    ),
    fires('an offset', entered(0x3000n, wrong('offset', 0x3000n)), 'error', /without the load address.*origin/),
    fires('no high word', entered(0x1234n), 'error', /leads to 0x1234, where there is no code\. The high word/),
    fires('some other address', entered(0x500000n), 'error', /0x500000, where there is no code\. Fix/),
    quiet('the CPU came through no gate', lost({}), 'error no-code'),
  ],
  'not-loaded': [
    fires(
      'too few sectors',
      loading({ kind: 'unread', lastRead: 2, lastUsed: 5 }),
      'error',
      /code for 0x8200 is in sector 3.*last sector that arrived is 2.*up to sector 5/,
    ),
    fires('none', loading({ kind: 'unread' }), 'error', /Only the boot sector.*up to sector 3/),
    fires('too many', loading({ kind: 'overrun' }), 'error', /ran over the boot sector.*sector 3/),
    quiet('all arrived', lost({}), 'error no-code'),
  ],
  'stack-lost': [
    fires(
      'RET',
      lost({ ...arrival('ret'), stackOutside: 0xfffffff0n }),
      'error',
      /stack pointer is 0x9000.*no RAM at 0xfffffff0/,
      { at: place('kmain') },
    ),
    fires(
      'IRET',
      k32({ fault: crash(back('iret', 4, []), GP, 0, { clues: { stackOutside: 0xf0000n } }) }),
      'error',
      /0xf0000/,
    ),
    quiet('no return has failed', lost({ ...arrival('jmp interpret'), stackOutside: 0xf0000n }), 'error no-code'),
    quiet(
      'another instruction has',
      k32({ fault: { ...UD2, clues: { stackOutside: 0xf0000n } } }),
      'error other-crash',
    ),
  ],
  'no-code': [
    fires('zeros', lost(undefined), 'error', /0x100100 holds only zeros, and the CPU runs them as code\. Fix: $/, {
      at: { address: IP },
    }),
    fires('the vector table', lost(arrival('call eax', 'vectors')), 'error', /vector table.*by `call eax` at kmain/, {
      at: place('kmain'),
    }),
    fires('the code ends', lost(arrival(''), { ip: 0x100052n }), 'error', /ends at kmain with no jump/, {
      at: place('kmain'),
    }),
    fires('the code before lies elsewhere', lost(arrival('')), 'error', /How it came there is not known/),
    fires('RET', lost(arrival('ret 4')), 'error', /RET at kmain took that address from the stack\..*balance/, {
      at: place('kmain'),
    }),
    fires('RETF', lost(arrival('retf')), 'error', /by `retf`/),
    fires('RET takes an error code', lost(IN_HANDLER, { ip: 2n }), 'error', /error code of an exception.*IRET/),
    fires('too large for an error code', lost(IN_HANDLER, { ip: 0x10000n }), 'error', /balance/),
    fires('no return address follows it', lost({ ...IN_HANDLER, stack: [IP] }, { ip: 2n }), 'error', /balance/),
    fires(
      'a return to ring 3',
      lost({ lastRuns: { return: place('to_user') } }, { cpl: 3 }),
      'error',
      /last return to that ring was at to_user/,
      { at: place('to_user') },
    ),
    fires(
      'a return in ring 0 proves nothing',
      lost({ lastRuns: { return: place('to_user') } }),
      'error',
      /as code\. Fix/,
    ),
    fires(
      'nor one before an interrupt',
      lost({ lastRuns: { return: place('to_user') }, interrupts: [{}] }, { cpl: 3 }),
      'error',
      /as code\. Fix/,
    ),
    fires(
      'an address that is not mapped',
      lost({ walk: ABSENT }, {}, FETCH),
      'error',
      /went to 0x100100, which is not mapped: page table entry 256 \(at 0x6400\) is empty/,
    ),
    fires(
      'one that is not canonical',
      k64({ ip: 1n << 47n, fault: { chain: [raised(GP, 0)] } }),
      'error',
      /not canonical/,
    ),
    fires('the first byte of the GDT', k32({ ip: GDT, fault: UD2 }), 'error', /runs into the GDT at 0x1000/),
    fires('its last byte', k32({ ip: GDT + 0x3fn, fault: UD2 }), 'error', /runs into the GDT/),
    quiet('the byte after it', k32({ ip: GDT + 0x40n, fault: UD2 }), 'error other-crash'),
    quiet('the byte before it', k32({ ip: GDT - 1n, fault: UD2 }), 'error other-crash'),
    quiet('a limit that takes in the code', k32({ ip: GDT + 0x40n, limit: 0x107, fault: UD2 }), 'error other-crash'),
    quiet('an interrupt failed there', k32({ ip: GDT, fault: { interrupt: 0x20 } }), 'error other-crash'),
    quiet(
      'an interrupt failed before the fetch',
      lost({ walk: ABSENT }, {}, { ...FETCH, interrupt: 0x20 }),
      'error other-crash',
    ),
    quiet('other memory is not mapped', lost({ walk: { ...ABSENT, linear: 0n } }, {}, FETCH), 'error other-crash'),
    quiet('it is mapped', lost({ walk: { ...ABSENT, physical: IP } }, {}, FETCH), 'error other-crash'),
  ],
};
