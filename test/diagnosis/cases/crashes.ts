import {
  crash,
  DF,
  fires,
  GP,
  IP,
  k32,
  kernel,
  LOG,
  NO_IDT,
  NP,
  PF,
  place,
  quiet,
  REAL,
  raised,
  touch,
  UD,
  VM,
} from '../captures.ts';

const named = (vector, errorCode, more, fault) => k32({ fault: crash(undefined, vector, errorCode, fault), ...more });
const ran = (text, vector, errorCode, more, fault) =>
  k32({ fault: crash({ text }, vector, errorCode, fault), ...more });
const ABSENT = [{ level: 'page table', index: 7, address: 0x601cn, value: 0n }];
const missed = (bits, register, linear, more, clues) =>
  kernel(bits, {
    fault: crash(touch('write', register, 0x100n), PF, 2, { clues: { walk: { linear, entries: ABSENT }, ...clues } }),
    ...more,
  });
const BASED = { gdt: { 7: 0x00cf93001000ffffn }, fs: 0x38 };
const USER_LOG = { ...LOG, cpl: 3 };
const logged = (reasons, { cr2, takesInterrupts, ...more } = {}) => ({
  cpus: [],
  logged: {
    emulator: 'Bochs',
    reasons,
    state: { general: {}, segments: {}, cr2, flags: takesInterrupts ? 0x200 : 0 },
    ...more,
  },
});
// The reasons are as Bochs 2.7 logs them.
const NO_GATE = (vector) => `interrupt(): gate descriptor is not valid sys seg (vector=${vector})`;
const says = (reason, words, selector = null) => fires(reason, logged([reason]), 'error', words, { selector });

export const crashCases = {
  'selector-fault': [
    fires('a log', named(GP, 0x30, LOG), 'error', /names entry 6 \(0x30\)\. A log does not hold.*gdtlab check/, {
      selector: 0x30,
      at: { address: IP },
    }),
    fires('#NP', named(NP, 0x31, LOG), 'error', /\(0x30\)\. #NP means/),
    fires(
      '#NP for another selector',
      named(GP, 0, LOG, { chain: [raised(GP, 0x30), raised(NP, 0x38)] }),
      'error',
      /\(0x30\)\. A log/,
    ),
    fires('TR holds it', named(GP, 0x28, LOG), 'error', /TR already holds it, so LTR may have run twice/),
    fires('CS holds it', named(GP, 8, LOG), 'error', /CS already holds it, so the entry may have changed/),
    fires('beyond the limit', named(GP, 0x40, LOG), 'error', /beyond the GDTR limit 0x3f/),
    fires('in the LDT', named(GP, 0x34, LOG), 'error', /beyond the LDT's limit/),
    fires('the table is known', named(GP, 0x18), 'error', /which is ring 3 data\. Fix/),
    fires('the second exception', named(UD, 0, {}, { chain: [raised(UD), raised(GP, 0x30)] }), 'error', /entry 6/),
    fires('the first, with no IDT', named(GP, 0x30, { idtr: NO_IDT }), 'error', /entry 6/),
    fires("the emulator's reason", named(GP, 0x30, {}, { engineSays: 'why' }), 'error', /The emulator logged: "why"/),
    quiet(
      "the BIOS's vectors, read as gates",
      named(UD, 0, { idtr: NO_IDT }, { chain: [raised(UD), raised(GP, 0xf000)] }),
      'error other-crash',
    ),
    quiet('the same for an interrupt', named(GP, 0xf000, { idtr: NO_IDT }, { interrupt: 0x20 }), 'error other-crash'),
    quiet('a gate', named(GP, 0x6a, LOG), 'error other-crash'),
    quiet('no selector', named(GP, 0, LOG), 'error other-crash'),
  ],
  'other-crash': [
    ...['ud2', 'int3', 'int 3'].map((text) =>
      fires(
        text,
        ran(text, UD),
        'error',
        /^The instruction is there to raise this exception\. The kernel's handler stopped there/,
        { fix: '' },
      ),
    ),
    fires('a division', ran('div ecx', 0), 'error', /divisor is 0/),
    fires(
      'an instruction that the model accepts',
      ran('fdiv', GP, 0, {}, { symbol: 'f', end: 'loop' }),
      'error',
      /not known.*error code says: no selector.*again and again/,
      { fix: '' },
    ),
    fires(
      'no instruction',
      named(UD, 0, {}, { end: 'abort' }),
      'error',
      /^The cause is not known\. The emulator then aborted/,
    ),
    fires(
      '#GP with no instruction',
      named(GP, 0, {}, { end: 'triple-fault' }),
      'error',
      /too little to tell.*IDT could not deliver/,
    ),
    fires('#GP for a gate', named(GP, 0x6a, LOG), 'error', /not known.*IDT gate 13/),
    fires(
      'no exception and no state',
      k32({ ...REAL, fault: { end: 'triple-fault', stateUnknown: true } }),
      'error',
      /too little.*No IDT is loaded/,
      { at: undefined },
    ),
    fires('an interrupt', k32({ fault: { interrupt: 0x21 } }), 'error', /give vector 0x21 an IDT gate/),
    fires(
      'an address that is not mapped',
      missed(32, 'ds', 0x100n),
      'error',
      /^0x100 is not mapped: page table entry 7 \(at 0x601c\) is empty.*null pointer/,
    ),
    fires('through a base', missed(32, 'fs', 0x1100n, BASED), 'error', /^0x1100 is not mapped/),
    fires(
      'from 16-bit code with a flat limit',
      missed(32, 'ds', 0x100n, { gdt: { 1: 0x008f9b000000ffffn } }),
      'error',
      /not known.*16-bit segment/,
      { beside: ['warning code-size-mismatch'] },
    ),
    fires('just below the stack pointer', missed(32, 'ss', 0x8f00n), 'error', /stack has overflowed/),
    fires('just above it', missed(32, 'ss', 0x90ffn), 'error', /stack has overflowed/),
    fires('further below', missed(32, 'ss', 0x8effn), 'error', /empty\. The error code/),
    fires('further above', missed(32, 'ss', 0x9100n), 'error', /empty\. The error code/),
    fires(
      'a physical address',
      missed(32, 'ds', 0x100n, {}, { alias: place('buffer', 0xc0000100n) }),
      'error',
      /physical address of buffer, which is mapped at 0xc0000100/,
    ),
    fires(
      'an address that is mapped',
      missed(32, 'ds', 0n, {}, { walk: { linear: 0n, physical: 0n, entries: [] } }),
      'error',
      /not known/,
    ),
    fires(
      'virtual-8086 mode',
      ran('cli', GP, 0, { ...USER_LOG, flags: VM }, { clues: { lastRuns: { return: place('leave') } } }),
      'error',
      /virtual-8086 mode: the IRET at leave/,
    ),
    ...['cli', 'in al, dx', 'lgdt [eax]', 'mov eax, cr3', 'mov dr7, eax'].map((text) =>
      fires(`${text} in ring 3`, ran(text, GP, 0, { cpl: 3 }), 'error', /^Ring 3 may not run/),
    ),
    fires('CLI in ring 0', ran('cli', GP, 0), 'error', /not known/),
    fires('another instruction in ring 3', ran('call [cli]', GP, 0, { cpl: 3 }), 'error', /not known/),
    fires('another exception in ring 3', ran('cli', UD, undefined, { cpl: 3 }), 'error', /not known/),
    fires('it was meant', ran('hlt', GP, 0, { cpl: 3 }, { meant: true }), 'note', /Ring 3/),
    fires('in a log it may be', named(GP, 0, USER_LOG), 'note', /too little/),
    fires('a page fault is not', named(PF, 4, USER_LOG), 'error', /user read/),
    fires('nor a double fault', named(DF, 0, USER_LOG), 'error', /not known/),
    fires('nor a triple fault', named(GP, 0, USER_LOG, { end: 'triple-fault' }), 'error', /triple/),
    quiet('no crash', k32()),
  ],
  'logged-crash': [
    says(
      'fetch_raw_descriptor: GDT: index (2f) 5 > limit (17)',
      /selector 0x28 lies beyond the GDTR's limit.*LGDT operand/,
      0x28,
    ),
    says('fetch_raw_descriptor: GDT: index (10f) 21 > limit (17)', /0x108/, 0x108),
    says(
      'load_seg_reg(DS, 0x0010): segment not present',
      /selector 0x10 names an entry that is not present.*set P/,
      0x10,
    ),
    says('check_cs(0x0008): not a valid code segment !', /no code segment.*access byte/, 8),
    says('jump_protected: gate type 11 unsupported', /^A selector names an entry that is no code/),
    says('check_cs(0x0008): Both CS.L and CS.D_B bits enabled !', /L=1 and D=1.*clear D/, 8),
    says('load_seg_reg(SS): not writable data segment', /cannot hold.*access byte/),
    says('load_seg_reg(SS): rpl != CPL', /does not suit the entry's DPL.*RPL/),
    says('load_seg_reg(SS): dpl != CPL', /does not suit/),
    says('jump_protected: cs == NULL', /is null.*load a selector/),
    says("LTR: doesn't point to an available TSS descriptor!", /no available TSS.*LTR once/),
    says('read_virtual_checks(): read beyond limit', /past its segment's limit.*G \(bit 55\)/),
    says('branch_far: RIP > limit', /past its segment's limit/),
    says('prefetch: EIP [00010000] > CS.limit [0000ffff]', /past its segment's limit/),
    says('check_cs(0xf000): not a valid code segment !', /does not show the cause/),
    says('interrupt(): gate not present', /does not show the cause/),
    says(NO_GATE('0x0d'), /no usable gate for #GP\. The log/),
    says(NO_GATE('0x20'), /no usable gate for interrupt 0x20/),
    fires(
      'a page fault',
      logged([NO_GATE('0x0e')], { cr2: 0x5000n, instruction: 'ret' }),
      'error',
      /#PF\. CR2 is 0x5000/,
      {
        event: 'a triple fault at `ret`',
      },
    ),
    fires(
      'CR2 is from before',
      logged([NO_GATE('0x0d'), NO_GATE('0x08')], { cr2: 0x5000n, takesInterrupts: true }),
      'error',
      /#GP\. The log/,
    ),
    fires(
      'the timer',
      logged([NO_GATE('0x08'), NO_GATE('0x0d')], { takesInterrupts: true }),
      'error',
      /BIOS's timer.*Bochs logged: "interrupt.*run CLI/,
    ),
    fires('interrupts are off', logged([NO_GATE('0x08'), NO_GATE('0x0d')]), 'error', /gate for #DF/),
    fires(
      'only the double fault is left',
      logged([NO_GATE('0x08')], { takesInterrupts: true }),
      'error',
      /gate for #DF/,
    ),
    fires(
      "a line of QEMU's log",
      logged([], { exception: raised(GP, 0x28), address: IP }),
      'error',
      /at 0x100100 raised #GP\(0x28\)\. The error code names GDT entry 5\. Fix/,
    ),
    fires(
      'with no address',
      logged([], { exception: raised(PF, 2) }),
      'error',
      /^An instruction raised #PF\(0x2\)\. Fix/,
    ),
    fires('with no selector', logged([], { exception: raised(GP, 0) }), 'error', /#GP\(0\)\. Fix/),
    quiet('the registers are there', named(GP, 0, LOG), 'error other-crash'),
  ],
};
