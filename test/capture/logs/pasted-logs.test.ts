// Logs as people paste them. The layouts are those of Bochs 2.7, QEMU 7.2 and VirtualBox 7.

import { join } from 'node:path';
import { expect, test } from 'vitest';
import { explain } from '../../../harness/index.ts';
import { file, firstWords, fixture, gdtlab, serious } from '../../support.ts';

const explained = (text) => explain(file('pasted.log', text));
const [BOCHS, HEAD, VIRTUALBOX] = ['bochs-null-ds', 'page-fault-head', 'virtualbox'].map((name) =>
  fixture(`logs/${name}.log`),
);
const at = (instruction, log = VIRTUALBOX) => `${log}00:00:02.000009 CPUM0: 0008:00100040 8e d8   ${instruction}\n`;
const WIDE = `00:00:07.000001 !!         VCPU1: Guru Meditation 1155 (VINF_EM_TRIPLE_FAULT)
00:00:07.000002 Guest CPUM (VCPU 0) state:
00:00:07.000003 eax=00000000 ebx=00000000
00:00:07.000004 eip=0000fff0 esp=00000000 ebp=00000000 iopl=0
00:00:07.000005 Guest CPUM (VCPU 1) state:
00:00:07.000006 rax=0000000000000001 rbx=0000000000000020 rcx=0000000000000020 rdx=0000000000000001
00:00:07.000007 rip=ffffffff80102000 rsp=ffffffff80200000 rbp=0000000000000000 iopl=0      rf nv up di pl zr na pe nc
00:00:07.000008 cs={0008 base=0000000000000000 limit=00000fff flags=0000a09b}
00:00:07.000009 cr0=0000000080000011 cr2=ffffffff801ffff8 cr3=0000000000101000 cr4=0000000000000020
00:00:07.000010 gdtr=ffffffff80104000:0027  idtr=ffffffff80105000:0fff  eflags=00010046
00:00:07.000011 Host CPUM state:
00:00:07.000012 cr2=0000000000000000
`;
const pageFault = (code, cr2) => HEAD.replace('e=0000', `e=${code}`).replace(/CR2=\w+/, `CR2=${cr2.padStart(16, '0')}`);

test.each([
  ['a DS from real mode', BOCHS, /DS was not loaded/],
  ['a null DS', BOCHS.replace('00000000 0000ffff 0 0', '00000000 00000000 0 0'), /DS is null/],
  ['a quoted log', BOCHS.replace(/^/gm, '> '), /DS was not loaded/],
  [
    "Bochs's messages alone",
    'load_seg_reg(DS, 0x0010): segment not present\n',
    /0x10 names an entry that is not present/,
  ],
  [
    'a last page fault',
    '[CPU0 ] exception(): 3rd (14) exception with no resolution\n',
    /last exception was a page fault/,
  ],
  ['code that is not mapped', HEAD, /instruction's own address: the code is not mapped/],
  ['a null pointer', pageFault('0002', '8'), /null pointer/],
  ['a full stack', pageFault('0002', '102fe4'), /at the stack pointer 0x102fe8: the stack is not mapped/],
  ['a read-only page', pageFault('0003', '3ff004'), /mapped, but read-only. ECX points there/],
  ["the firmware's dumps before a fault", fixture('logs/firmware-only.log') + HEAD, /the code is not mapped/],
  ["VirtualBox's triple fault", VIRTUALBOX, /triple-faulted at 0x100040 in protected mode.*No IDT is loaded/],
  [
    'a selector beyond the limit',
    at('mov ds, eax', VIRTUALBOX.replace('eax=00000010', 'eax=00000018')),
    /0x18, which lies beyond the GDTR limit 0x17/,
  ],
  ['zeros', at('add byte [eax], al'), /holds only zeros/],
  ['interrupts with no IDT', VIRTUALBOX.replace('00010046', '00010246'), /interrupts are on/],
  ['a second CPU in long mode', WIDE, /0xffffffff80102000 in long mode.*the stack is not mapped/],
  [
    'a whole dump',
    fixture('qemu-7.2.22/info-registers-long.txt').replace(
      /^/,
      'check_exception old: 0xffffffff new 0xe\n 0: v=0e e=0002 i=0 cpl=0 pc=10 CR2=0000000000000008\n',
    ),
    /null pointer/,
  ],
])('%s is read', async (_, text, words) => {
  const result = await explained(text);
  expect([result.ok, firstWords(result)]).toEqual([false, expect.stringMatching(words)]);
});

test('a CR2 that is left from an earlier fault is not blamed', async () => {
  const result = await explained(WIDE.replace('ffffffff801ffff8', '0000000000400000'));
  expect([serious(result), firstWords(result)]).toEqual([
    ['error logged-crash'],
    expect.stringContaining('does not show the cause'),
  ]);
});

test.each([
  [fixture('logs/firmware-only.log'), /no exception is in this log/],
  [VIRTUALBOX.replace('1155 (VINF_EM_TRIPLE_FAULT)', '-8 (VERR_NO_MEMORY)'), /VERR_NO_MEMORY.*no triple fault/],
  ['!!!! X64 Exception Type - 0D(#GP - General Protection)\nRIP  - 0000000000001000\n', /EDK2's firmware/],
  ['gdtlab snapshot 1\ncpu0 gdtr limit=0x17\n', /a snapshot of gdtlab's/],
  [Buffer.from('1f8b0800000000000003cb48cdc9c907', 'hex'), /a compressed file/],
])('what has no crash and no table is named: %#', (text, words) => expect(explained(text)).rejects.toThrow(words));

test("gdtlab's own JSON is named", async () => {
  const { stdout } = await gdtlab(['explain', '0,0x00cf9a000000ffff', '--json']);
  await expect(explained(stdout)).rejects.toThrow("gdtlab's own JSON report");
});

test('GAS in Intel syntax needs no directive', async () => {
  const source =
    '.code16\n xor ax, ax\n lgdt [pointer]\ntable: .quad 0, 0x00cf9a000000ffff, 0x00cf92000000ffff\npointer: .word 23\n.long table\n';
  const { ok, capture } = await explain(file('boot.s', source));
  expect([ok, capture.generated.table.quads[2]]).toEqual([true, 0x00cf92000000ffffn]);
});

test.each([
  ['code.asm', 'mov edi, [address]\nmov dword [edi + 12], 0x00cf9a00\nlgdt [pointer]\n'],
  ['label.asm', 'gdt: mov edi, 0x800\nmov dword [edi + 12], 0x00cf9a00\nlgdt [pointer]\nret\npointer: dw 23\ndd gdt\n'],
  ['code.s', 'movl $0x800, %edi\nmovl $0x00cf9a00, 12(%edi)\nlgdt pointer\n'],
  [
    'dump.txt',
    '00000000: fa31 c08e d88e c08e d0bc 007c 0f20 c00c\n00000010: 010f 22c0 ebfe 9090 9090 9090 9090 9090\n',
  ],
])('the code in %s is not judged as descriptors', (name, text) =>
  expect(explain(file(name, text))).rejects.toThrow(/built at run time|machine code/),
);

test("VirtualBox's log is read for the CPU that crashed", async () => {
  const { findings } = await explain(join(import.meta.dirname, '../../fixtures/logs/virtualbox-two-cpus.log'));
  expect(findings[0].event).toContain('mov ds, eax');
});
