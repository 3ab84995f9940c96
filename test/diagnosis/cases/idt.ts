import {
  DF,
  fires,
  GP,
  gate,
  IDT,
  IF,
  k32,
  k64,
  LOG,
  NO_IDT,
  PF,
  place,
  quiet,
  raised,
  UD,
  undelivered,
} from '../captures.ts';

const INT = { instruction: { text: 'int 0x30' } };
/** The error code of a fault on a gate has bit 1 set. */
const blocked = (vector, more, exception = GP) => undelivered(vector, raised(exception, vector * 8 + 2), more);
const through = (quad, more, fault = INT) => k32({ gates: { 48: quad }, fault: blocked(0x30, fault), ...more });
const attribute = (byte) => ({ patch: { address: IDT + 0x180n, size: 8, after: gate({ attributes: byte }) } });
const UNREAD = { live: { idt: undefined } };
const irq = (interrupt, more, fault) => k32({ flags: IF, fault: { interrupt, ...fault }, ...more });
const SWAPPED = 0x0010008e00081000n;
const lidt = { kind: 'lidt', ...place('load_idt'), operand: 0x800n, register: { base: IDT, limit: 0xff } };

export const idtCases = {
  'gate-scrambled': [
    fires(
      'the attribute byte',
      through(SWAPPED),
      'error',
      /0x30 is 0x0010008e00081000.*zero byte before it swapped.*0x00108e0000081000/,
      attribute(0x8e),
    ),
    fires('the selector', through(0x00108e0010000008n), 'error', /selector and the low word/),
    fires('the high word', through(0x8e00001000081000n), 'error', /high word/),
    fires('the dwords', through(0x0008100000108e00n), 'error', /two dwords/),
    fires('big-endian', through(0x00100800008e1000n), 'error', /reverse order/),
    fires('in long mode', k64({ gates: { 48: SWAPPED | (5n << 64n) }, fault: blocked(0x30) }), 'error', /zero byte/, {
      patch: { address: IDT + 0x300n, size: 16, after: gate() | (5n << 64n) },
    }),
    fires(
      'only the error code names the gate',
      k32({ gates: { 48: SWAPPED }, fault: { ...blocked(0x30), interrupt: undefined } }),
      'error',
      /gate 0x30/,
    ),
    quiet('a good gate', through(gate()), 'error other-crash'),
    quiet('it would lead to data', through(0x0010008e00101000n), 'error gate-unusable'),
    quiet('it would lead to no entry', through(0x0010008e00301000n), 'error gate-unusable'),
    quiet("the BIOS's vectors", through(SWAPPED, { idtr: NO_IDT }), 'error other-crash'),
    quiet('nothing came through it', k32({ gates: { 48: SWAPPED } })),
  ],
  'idt-unmapped': [
    fires('interrupts are off', k32(UNREAD), 'warning', /IDT at 0x2000/),
    fires('they are on', k32({ ...UNREAD, flags: IF }), 'error', /triple fault/),
    fires(
      'reading a gate faulted',
      k32({ ...UNREAD, fault: { chain: [raised(PF, 0, IDT + 0x1ffn)] } }),
      'error',
      /not mapped/,
    ),
    fires(
      'an exception was not delivered',
      k32({
        ...UNREAD,
        fault: { end: 'triple-fault', chain: [raised(UD), raised(DF, 0)] },
        history: [{ ...lidt, register: { base: IDT, limit: 0x1ff } }],
      }),
      'error',
      /not mapped/,
      { events: [0] },
    ),
    fires(
      "the loader's, with interrupts on",
      k32({ live: { idt: undefined, borrowedIdt: true }, flags: IF }),
      'error',
      /not mapped/,
    ),
    quiet("the loader's", k32({ live: { idt: undefined, borrowedIdt: true } })),
    quiet('there is none', k32({ ...UNREAD, idtr: NO_IDT })),
    quiet('the page tables were not read', k32({ live: { idt: undefined, pages: undefined } })),
  ],
  'irq-on-exception-vector': [
    fires(
      'the timer',
      irq(8),
      'error',
      /IRQ 0, the timer, arrived on vector 8, which belongs to #DF.*remapped\. Fix: before STI/,
    ),
    fires('IRQ 7', irq(15), 'error', /IRQ 7 arrived on vector 15\./),
    fires(
      'with no IDT',
      irq(8, { idtr: NO_IDT }, { chain: [raised(GP, 0x42)] }),
      'error',
      /no IDT is loaded either.*CLI before/,
    ),
    fires('it came before an INT ran', irq(9, {}, INT), 'error', /IRQ 1/),
    fires(
      'it came before a HINT instruction',
      irq(9, {}, { instruction: { text: 'hint_nop' }, chain: [raised(DF, 0)] }),
      'error',
      /IRQ 1/,
    ),
    quiet('vector 7', irq(7), 'error other-crash'),
    quiet('vector 16', irq(16), 'error other-crash'),
    quiet('INT 8', irq(8, {}, { instruction: { text: 'int 8' }, chain: [raised(DF, 0)] }), 'error other-crash'),
    quiet('interrupts are off', irq(8, { flags: 2 }), 'error other-crash'),
    quiet('the emulator aborted', irq(8, {}, { end: 'abort' }), 'error other-crash'),
  ],
  'gate-privilege': [
    fires(
      'a system call gate with DPL 0',
      through(gate(), { cpl: 3 }),
      'error',
      /0x30 has DPL 0 \(attribute byte 0x8e\).*ring 3.*0xee/,
      attribute(0xee),
    ),
    fires(
      'a trap gate with DPL 2',
      through(gate({ attributes: 0xcf }), { cpl: 3 }),
      'error',
      /byte 0xcf.*0xef/,
      attribute(0xef),
    ),
    quiet('DPL 3', through(gate({ attributes: 0xee }), { cpl: 3 }), 'error other-crash'),
    quiet("a device's interrupt", through(gate(), { cpl: 3 }, {}), 'error other-crash'),
    quiet(
      'the CPU blamed no gate',
      k32({ cpl: 3, gates: { 48: gate() }, fault: undelivered(0x30, raised(GP, 0), INT) }),
      'error other-crash',
    ),
    quiet(
      'a page fault, whose bit 1 means a write',
      k32({ cpl: 3, gates: { 48: gate() }, fault: undelivered(0x30, raised(PF, 2), INT) }),
      'error other-crash',
    ),
  ],
  'gate-unusable': [
    fires('empty', through(0n), 'error', /gate 0x30 is empty\. Fix: give vector 0x30 an IDT gate$/),
    fires('for a device', through(0n, {}, {}), 'error', /keep that interrupt masked/),
    fires('the index is off by 32', k32({ gates: { 32: gate() }, fault: blocked(0) }), 'error', /Gate 0x20 is set/),
    fires('an exception gate is no such sign', k32({ fault: blocked(0x2d) }), 'error', /is empty\. Fix/),
    fires(
      'nor is one of many gates',
      k32({ gates: [...Array(0x20).fill(0n), ...Array(5).fill(gate())], fault: blocked(0) }),
      'error',
      /is empty\. Fix/,
    ),
    fires(
      'one of four is',
      k32({ gates: [...Array(0x20).fill(0n), ...Array(4).fill(gate())], fault: blocked(1) }),
      'error',
      /Gate 0x21 is set/,
    ),
    fires(
      'not present',
      through(gate({ attributes: 0x0e })),
      'error',
      /P=0, attribute byte 0x0e.*byte 0x8e/,
      attribute(0x8e),
    ),
    fires(
      'not present, with no handler',
      through(gate({ attributes: 0x0e, offset: 0n })),
      'error',
      /give it a handler/,
      { patch: undefined },
    ),
    fires('a task gate that is not present', through(gate({ attributes: 0x05 })), 'error', /0x85/, {
      patch: undefined,
    }),
    fires(
      'a segment',
      through(gate({ attributes: 0xfe })),
      'error',
      /byte 0xfe, and so is ring 3 .*code/,
      attribute(0xee),
    ),
    fires('a call gate', through(gate({ attributes: 0x8c })), 'error', /call gate, not an interrupt/),
    fires(
      'beyond the limit',
      through(gate(), { idtr: { base: IDT, limit: 0xff }, history: [lidt] }),
      'error',
      /ends at byte 0x187, beyond the IDTR limit 0xff.*0x7ff for 256/,
      {
        at: place('load_idt'),
        patch: { address: 0x800n, after: 0x200007ffn },
      },
    ),
    quiet('an IDT that could not be read', through(0n, LOG), 'error other-crash'),
    quiet("the BIOS's vectors", through(0n, { idtr: NO_IDT }), 'error other-crash'),
  ],
};
