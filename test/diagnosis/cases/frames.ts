import {
  back,
  CODE32,
  cached,
  cpu,
  crash,
  fires,
  GP,
  gate,
  HIGH,
  IP,
  ist,
  k32,
  k64,
  kernel,
  mov,
  PF,
  place,
  quiet,
  STACK,
  touch,
  tss32,
  tss64,
  UD,
  USER32,
} from '../captures.ts';

/** A return that the CPU refuses, with the selector of its error code. */
const returning = (bits, instruction, selector, { clues, ...more } = {}) =>
  kernel(bits, { fault: crash(instruction, GP, selector & 0xfffc, { clues }), ...more });
const iret32 = (slots, selector = Number(slots[1]), more = {}) => returning(32, back('iret', 4, slots), selector, more);
const iret64 = (slots, selector = Number(slots[1]), more = {}) => returning(64, back('iret', 8, slots), selector, more);
const BACK = 0x100234n;
/** The stack pointer was `above` bytes above the present one when the CPU took this vector. */
const entrance = (vector, above, more) => ({
  vector,
  hasErrorCode: vector === PF,
  cpl: 0,
  ip: BACK,
  cs: 8,
  sp: STACK + BigInt(above),
  ...more,
});
const came = (...interrupts) => ({ clues: { interrupts } });
const popped = (selector, stack, above = 40, mnemonic = 'pop', more = {}) =>
  returning(32, { ...mov('ds', selector), mnemonic }, selector, {
    clues: { stack, interrupts: [entrance(0x21, 0), entrance(0x21, 0), entrance(0x20, above)] },
    ...more,
  });
const BEYOND = 'error selector-beyond-limit';
const exit = (narrow, cs, more) => ({
  kind: 'mode',
  from: 'long',
  to: 'compatibility',
  narrow,
  ...place('leave'),
  state: cpu(64, { cpl: 3, cs: cached(cs, USER32), ...more }),
});
const COMPAT = { gdt: { 7: USER32 }, cpl: 3, cs: 0x3b };
const crashedIn32 = (...history) => k64({ ...COMPAT, history, fault: crash({ text: 'ud2' }, UD) });
const RAN_64 = { kind: 'ring', from: 0, to: 3, state: cpu(64, { cpl: 3 }) };
const per = (order, symbol) => ({ ...place(symbol), order });
const viaGs = (clues, { register = 'gs', base = 0n, offset = 8n, fault, ...more } = {}) =>
  k64({
    [register]: { ...cached(0, 0n), base },
    fault: crash(touch('read', register, offset, 8), PF, 0, {
      clues: { walk: { linear: base + 8n, entries: [] }, ...clues },
      ...fault,
    }),
    ...more,
  });
const OTHER = { base: { from: 'swapped', value: HIGH } };
const kernelPage = (value = 3n, physical = 8n) => ({
  linear: HIGH + 8n,
  physical,
  entries: [{ value: 7n }, { value }],
});
const LEFT = { swapgs: per(1, 'enter'), return: per(2, 'leave') };

export const frameCases = {
  'sysret-size': [
    fires(
      'SYSRET',
      k64({ history: [{ kind: 'mode', from: 'real', to: 'protected' }, exit('sysret', 0x13)] }),
      'error',
      /SYSRET at leave lacks REX.W.*CS = 0x13, which is no 32-bit user code.*`sysretq`/,
      { at: place('leave') },
    ),
    fires('it names 64-bit code', k64({ history: [exit('sysexit', 0x23)] }), 'error', /o64 sysexit/),
    fires(
      'it names kernel code',
      k64({ gdt: { 7: CODE32 }, history: [exit('sysret', 0x3b)] }),
      'error',
      /no 32-bit user code/,
    ),
    fires('it names user data', k64({ history: [exit('sysret', 0x1b)] }), 'error', /no 32-bit user code/),
    fires(
      '64-bit user code comes back as 32-bit code',
      crashedIn32(
        { kind: 'ring', from: 3, to: 0 },
        RAN_64,
        { kind: 'mode', from: 'compatibility', state: RAN_64.state },
        { kind: 'mode', from: 'long', state: cpu(64) },
        exit('sysret', 0x3b),
      ),
      'error',
      /CS = 0x3b\. Fix/,
    ),
    fires(
      'the return address is cut',
      crashedIn32(exit('sysret', 0x3b, { general: { rcx: 1n << 32n } })),
      'error',
      /REX.W/,
    ),
    fires("SYSEXIT's is in RDX", crashedIn32(exit('sysexit', 0x3b, { general: { rdx: 1n << 32n } })), 'error', /REX.W/),
    quiet('32-bit user code runs', k64({ ...COMPAT, history: [RAN_64, exit('sysret', 0x3b)] })),
    quiet(
      'it crashes by itself',
      crashedIn32(
        { ...RAN_64, to: 0 },
        { ...RAN_64, state: cpu(64, COMPAT) },
        exit('sysret', 0x3b, { general: { rcx: 0xffffffffn } }),
      ),
      'error other-crash',
    ),
    quiet(
      'the kernel has programs of both kinds',
      crashedIn32(RAN_64, exit(undefined, 0x3b), exit('sysret', 0x3b)),
      'error other-crash',
    ),
  ],
  'nested-task': [
    fires(
      'protected mode',
      returning(32, back('iret', 4, [0, BACK, 8, 2], 4, { nested: true }), 0),
      'error',
      /link, 0x00, which is no busy TSS.*clear NT/,
    ),
    fires('long mode', returning(64, back('iret', 8, [BACK, 8, 2], 8, { nested: true }), 0), 'error', /no task switch/),
    quiet(
      'the link names a busy task',
      returning(32, back('iret', 4, [], 4, { nested: true }), 0, { tss: tss32(STACK, 0x10, [0, 2, 0x28]) }),
      'error other-crash',
    ),
  ],
  'return-size': [
    fires(
      'IRET for IRETQ',
      returning(64, back('iret', 4, [BACK, 8, 2, STACK, 0x10], 8), 0),
      'error',
      /32-bit operand size.*8-byte slots, for 0x08:0x100234.*IRETQ \(`iretq` in GAS\), which has REX.W/,
    ),
    fires('RETF for RETFQ', returning(64, back('retf', 4, [BACK, 8], 8), 0), 'error', /RETFQ \(`lretq`/),
    fires('RETFQ to ring 3', returning(64, back('retf', 4, [BACK, 0x23, STACK, 0x1b], 8), 0), 'error', /0x23:0x100234/),
    fires('RETFQ for RETF', returning(64, back('retf', 8, [BACK, 8], 4), 0), 'error', /RETFD \(`lretl` in GAS\)$/),
    fires(
      'IRETW for IRETD',
      returning(32, back('iret', 2, [BACK, 8, 2], 4), 0x10),
      'error',
      /16-bit operand size.*IRETD \(`iretl`/,
    ),
    fires('IRETD for IRETW', returning(32, back('iret', 4, [0x7c00, 8, 2], 2), 0), 'error', /IRETW/),
    quiet(
      'no size would work',
      returning(64, back('iret', 4, [BACK, 0x10, 2, STACK, 0x10], 8), 0),
      'error null-selector',
    ),
    quiet(
      'the flags would have reserved bits',
      returning(64, back('iret', 4, [BACK, 8, 0x400002, STACK, 0x10], 8), 0),
      'error null-selector',
    ),
    quiet('the address would be 0', returning(64, back('retf', 4, [0, 8], 8), 0), 'error null-selector'),
    quiet(
      'the selector would have more than 16 bits',
      returning(64, back('retf', 4, [BACK, 0x100000008n], 8), 0),
      'error null-selector',
    ),
    quiet(
      'a frame with a wrong selector',
      returning(32, back('retf', 4, [0x80100, 0x10]), 0x10),
      'error wrong-descriptor-type',
    ),
  ],
  'return-frame': [
    fires(
      'an error code is left',
      iret32([2, BACK, 8, 2], 0x234, came(entrance(PF, 16))),
      'error',
      /pushed for #PF lies one slot above.*error code is still on the stack.*add esp, 4/,
    ),
    fires(
      'in long mode, where the stack is aligned first',
      iret64([2, BACK, 8, 2, STACK, 0x10], 0x234, came(entrance(PF, 56))),
      'error',
      /one slot above.*add rsp, 8/,
    ),
    fires(
      'on the stack of the TSS',
      iret32([2, BACK, 0x23, 2, STACK, 0x1b], 0x234, {
        tss: tss32(STACK + 24n, 0x10),
        ...came(entrance(PF, 500, { cpl: 3, cs: 0x23 })),
      }),
      'error',
      /error code is still/,
    ),
    fires(
      'on an IST stack',
      iret64([2, BACK, 8, 2, STACK, 0x10], 0x234, {
        gates: { [PF]: gate({ ist: 1 }) },
        tss: tss64(STACK, ist(1, STACK + 48n)),
        ...came(entrance(PF, 0x800)),
      }),
      'error',
      /error code is still/,
    ),
    fires(
      'a later interrupt has come and gone',
      iret32([2, BACK, 8, 2], 0x234, came(entrance(PF, 16), entrance(0x20, 12), entrance(GP, 0, { ip: IP }))),
      'error',
      /pushed for #PF/,
    ),
    fires(
      'a vector number is left',
      iret32([2, BACK, 8, 2], 0x234, came(entrance(0x20, 16))),
      'error',
      /interrupt 0x20 lies one slot above.*such as an error code.*4 bytes higher/,
    ),
    fires(
      'both are left',
      iret32([14, 2, BACK, 8, 2], 0, came(entrance(PF, 20))),
      'error',
      /2 slots above.*such as an error code/,
    ),
    fires(
      'three slots',
      iret32([0, 0, 0, BACK, 8, 2], 0, came(entrance(PF, 24))),
      'error',
      /3 slots above.*not popped\. Fix/,
    ),
    fires(
      '40 slots',
      iret32([...Array(40).fill(0), BACK, 8, 2], 0, came(entrance(0x20, 172))),
      'error',
      /pushed for interrupt 0x20 lies 40 slots/,
    ),
    fires(
      'half a slot',
      returning(32, back('iret', 4, [0, 0x234, 0x10, 8, 0, 2], 2), 0x10, came(entrance(0x20, 14))),
      'error',
      /lies 2 bytes above/,
    ),
    fires(
      'one slot too many',
      iret32([8, 0x246], 0x246, came(entrance(0x20, 8))),
      'error',
      /one slot below.*popped one slot too many/,
    ),
    fires(
      'one beyond the error code',
      iret32([8, 0x246], 0x246, came(entrance(PF, 8))),
      'error',
      /more was popped than was pushed.*4 bytes lower/,
    ),
    fires(
      'two too many',
      iret32([0x246], 0, came(entrance(0x20, 4))),
      'error',
      /2 slots below.*more was popped than was pushed\. Fix/,
    ),
    fires(
      'a frame that the kernel built',
      iret32([0, 0, 0, BACK, 8, 2], 0),
      'error',
      /frame for 0x08:0x100234 lies 3 slots above/,
    ),
    fires(
      'the entrance has another CS there',
      iret32([0, 0, 0, BACK, 8, 2], 0, came(entrance(PF, 16))),
      'error',
      /frame for 0x08/,
    ),
    fires(
      'RETF',
      returning(32, back('retf', 4, [0, 0, BACK, 8]), 0, came(entrance(0x20, 20))),
      'error',
      /frame for 0x08:0x100234 lies 2 slots above the stack pointer at RETF: that much was pushed and not popped\./,
    ),
    fires(
      'RETF with its slots swapped',
      returning(32, back('retf', 4, [8, BACK]), 0x234),
      'error',
      /other way round.*push CS first/,
    ),
    fires(
      'the same, long after an interrupt',
      iret32([8, BACK, 2], 0x234, came(entrance(0x20, 0))),
      'error',
      /other way round/,
    ),
    fires(
      'the same, with another CS',
      iret32([8, BACK, 2], 0x234, came(entrance(0x20, 8, { cs: 0x38 }))),
      'error',
      /other way round/,
    ),
    fires(
      'IRET with its slots swapped',
      iret32([8, BACK, 2], 0x234),
      'error',
      /other way round.*push SS, the stack pointer/,
    ),
    fires('five slots in reverse', iret32([0x1b, STACK, 2, 0x23, BACK]), 'error', /reverse order/),
    quiet(
      'code that is not present, in the same ring',
      iret32([BACK, 0x30, 2, 0x1111, 0x2222], 0x30, { gdt: { 6: 0x00cf1b000000ffffn } }),
      'error not-present',
    ),
    fires('no flags', iret32([BACK, 0x23, STACK, 0x1b, 0], 0), 'error', /no slot for the flags/),
    fires('SS and ESP swapped', iret32([BACK, 0x23, 2, 0x1b, STACK], 0x9000), 'error', /wrong way round/),
    fires(
      'no stack for ring 3',
      iret32([BACK, 0x23, 2, 0, 0], 0),
      'error',
      /outer ring pops the stack pointer and SS too.*0x0 and 0x0/,
    ),
    fires('no stack for IRETQ', iret64([BACK, 8, 2, 0x1111, 0x100], 0x100), 'error', /IRET always.*0x1111 and 0x100/),
    fires(
      'POP DS takes an argument',
      popped(0x8f00, [0x8n, 0x1010n, 0x10n]),
      'error',
      /interrupt 0x20, DS gets 0x8f00.*0x10, is 2 slots further/,
    ),
    fires('MOV DS takes one', popped(0x100, [0x10n], 0x20c, 'mov'), 'error', /one slot further/),
    quiet('the saved selector is on top', popped(0x8f00, [0x10n]), BEYOND),
    quiet('there is none', popped(0x8f00, [0n, 0n], 40, 'mov'), BEYOND),
    quiet('it gets a small number', popped(0xf8, [0n, 0x10n]), BEYOND),
    quiet('the handler has returned', popped(0x8f00, [0n, 0x10n], 12), BEYOND),
    quiet('the interrupt was on another stack', popped(0x8f00, [0n, 0x10n], 0x20d), BEYOND),
    quiet('no handler runs', returning(32, mov('ds', 0x8f00), 0x8f00, { clues: { stack: [0n, 0x10n] } }), BEYOND),
    quiet('a frame with a wrong SS', iret32([BACK, 0x23, 2, STACK, 0xfb], 0xf8), BEYOND),
    quiet('a frame with a null SS', iret32([BACK, 0x23, 2, STACK, 0], 0), 'error null-selector'),
    quiet('a frame with a wrong CS, below another frame', iret32([BACK, 0xfb, 2, BACK, 8, 2], 0xf8), BEYOND),
    quiet(
      'an older entrance lies below',
      iret32([], 0, came(entrance(0x20, 8), entrance(0x21, 12))),
      'error null-selector',
    ),
    quiet('41 slots', iret32([...Array(41).fill(0), BACK, 8, 2], 0, came(entrance(0x20, 176))), 'error null-selector'),
    quiet(
      'RETF is not looked for so far',
      returning(32, back('retf', 4, [0, 0, 0, BACK, 8]), 0),
      'error null-selector',
    ),
  ],
  'swapgs-unbalanced': [
    fires(
      'none at the entry',
      viaGs({ ...OTHER, lastRuns: LEFT }),
      'error',
      /0xffffffff80000000, is in IA32_KERNEL_GS_BASE\. SWAPGS is missing: none has run.*exactly once/,
    ),
    fires('the wrong MSR', viaGs(OTHER), 'error', /missing\. Fix: in ring 0 the base belongs/),
    fires('an engine that shows no returns', viaGs(OTHER, { capture: { isComplete: false } }), 'error', /exactly once/),
    fires(
      'twice',
      viaGs({ ...OTHER, lastRuns: { return: per(1), earlierSwapgs: per(2, 'enter'), swapgs: per(3, 'again') } }),
      'error',
      /twice.*at enter, and at again/,
      { at: place('again') },
    ),
    fires(
      'once too often',
      viaGs({ ...OTHER, lastRuns: { earlierSwapgs: per(1), return: per(2), swapgs: per(3, 'enter') } }),
      'error',
      /SWAPGS at enter swapped it out/,
      { at: place('enter') },
    ),
    fires(
      'none on the way out',
      viaGs({ walk: kernelPage(), lastRuns: LEFT }, { cpl: 3, base: HIGH }),
      'error',
      /Ring 3 runs with the kernel's GS base.*ran at enter/,
      { at: place('leave') },
    ),
    fires(
      'the address is not canonical',
      viaGs({ ...OTHER, walk: undefined }, { base: 1n << 47n }),
      'error',
      /missing/,
    ),
    fires('the last byte faulted', viaGs(OTHER, { offset: 1n }), 'error', /missing/),
    quiet('the byte after it faulted', viaGs(OTHER, { offset: 0n }), 'error other-crash'),
    quiet('the byte before it faulted', viaGs(OTHER, { offset: 9n }), 'error other-crash'),
    quiet('a user page', viaGs({ walk: kernelPage(7n), lastRuns: LEFT }, { cpl: 3, base: HIGH }), 'error other-crash'),
    quiet(
      'no page',
      viaGs(
        {
          walk: {
            ...kernelPage(),
            physical: undefined,
            entries: [{ level: 'PML4', index: 0, address: 0n, value: 0n }],
          },
          lastRuns: LEFT,
        },
        { cpl: 3, base: HIGH },
      ),
      'error other-crash',
    ),
    quiet('the kernel has no SWAPGS', viaGs({ walk: kernelPage() }, { cpl: 3, base: HIGH }), 'error other-crash'),
    quiet('FS', viaGs(OTHER, { register: 'fs', base: HIGH }), 'error other-crash'),
    quiet('an interrupt failed', viaGs(OTHER, { fault: { interrupt: 0x20 } }), 'error other-crash'),
  ],
  'segment-base-lost': [
    fires(
      'a load of FS',
      viaGs({ lastRuns: { fs: per(1, 'pop_fs'), swapgs: per(2) } }, { register: 'fs' }),
      'error',
      /FS has the base 0, so this access goes to 0x8\. The load of FS at pop_fs.*IA32_FS_BASE/,
      { at: place('pop_fs') },
    ),
    fires('no load was seen', viaGs({}), 'error', /Any load of GS/),
    fires(
      'SWAPGS brought in 0',
      viaGs({ lastRuns: { earlierSwapgs: per(1), gs: per(2), swapgs: per(3, 'enter') } }),
      'error',
      /SWAPGS at enter took from IA32_KERNEL_GS_BASE\. Fix/,
      { at: place('enter') },
    ),
    fires(
      'a load before SWAPGS',
      viaGs({ lastRuns: { gs: per(1, 'load'), earlierSwapgs: per(2), swapgs: per(3, 'enter') } }),
      'error',
      /load of GS at load cleared/,
      { at: place('load') },
    ),
    fires(
      'no upper half',
      viaGs({ base: { from: 'cut', value: HIGH } }, { base: 0x80000000n }),
      'error',
      /without its upper half/,
      { patch: { kind: 'msr', number: 0xc0000101, before: 0x80000000n, after: HIGH, at: IP } },
    ),
    fires(
      'the same in FS',
      viaGs({ base: { from: 'cut', value: HIGH } }, { base: 0x80000000n, register: 'fs' }),
      'error',
      /upper half/,
      { patch: { number: 0xc0000100 } },
    ),
    fires(
      'ring 3 cannot write the MSR',
      viaGs({ base: { from: 'cut', value: HIGH } }, { base: 0x80000000n, cpl: 3 }),
      'error',
      /upper half/,
      { patch: undefined },
    ),
    quiet('another base', viaGs({}, { base: 0x5000n }), 'error other-crash'),
    quiet('DS', viaGs({}, { register: 'ds' }), 'error other-crash'),
    quiet(
      '32-bit code',
      k32({ gs: 0x10, fault: crash(touch('read', 'gs', 8n), PF, 0, { clues: { walk: { linear: 8n, entries: [] } } }) }),
      'error other-crash',
    ),
  ],
};
