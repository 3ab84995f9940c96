import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { attach, check, presets, withMachine } from '../../../harness/index.ts';
import { kernel } from '../../kernels/build.ts';
import { asmKernel, caseKernel, cKernel } from '../../kernels/cases.ts';
import { plainQemu } from '../../plain-qemu.ts';
import { CODE32, DATA, firstWords, gdtlab, scratch, serious } from '../../support.ts';

const whats = ({ unchecked }) => unchecked.map(({ what }) => what);

/** Loads a selector past the limit, and has this handler for #GP. */
const faulting = (handler) =>
  asmKernel(`
    PROTECTED_MODE
    GATE 13, on_gp
    mov ax, 0x40
    call probe
    DONE
probe:
    mov ds, eax
resume:
    ret
on_gp:
    ${handler}`);
const SKIP = 'add esp, 4\nadd dword [esp], 2\niretd';

/** CPU 0 halts, and CPU 1 runs this. */
const onSecond = (code) =>
  asmKernel(`%include "second-cpu.inc"
    PROTECTED_MODE
    WAKE_SECOND second
    HALT
second:
    ${code}`);

describe.concurrent('the history', () => {
  test('has each load with its operand and its table, and each change of mode and ring', async () => {
    const { stdout } = await gdtlab(['check', '--json', caseKernel('user-bit-upper-level.asm', 'FIXED')]);
    const { history, unchecked } = JSON.parse(stdout);
    expect(history.map(({ kind, to }) => `${kind} ${to ?? ''}`.trim())).toEqual(
      expect.arrayContaining(['mode compatibility', 'lgdt', 'mode long', 'ltr', 'lidt', 'ring 3', 'ring 0']),
    );
    const load = history.find(({ kind, address }) => kind === 'lgdt' && address);
    expect(load).toMatchObject({ cpu: 0, limit: '0x37', operand: expect.stringMatching(/^0x/) });
    expect(load.table[1]).toBe('0x00af9a000000ffff');
    expect(unchecked).toEqual([]);
  });

  test('names the instruction that wrote over the table, in every report', async () => {
    const image = cKernel(`
      u64 gdt[] = {0, 0x00cf9a000000ffff, 0x00cf92000000ffff};
      struct table_register gdtr = {sizeof gdt - 1, gdt};
      void clear_memory(char *at, int size) { while (size--) *at++ = 0; }
      void kmain(void) {
        __asm__ volatile("lgdt gdtr");
        reload_segments();
        clear_memory((char *)gdt, sizeof gdt);
        reload_segments();
      }`);
    const [finding] = (await check(image)).findings;
    expect(finding).toMatchObject({ rule: 'gdt-overwritten', at: { symbol: expect.stringMatching(/^clear_memory/) } });
    const page = join(scratch(), 'out.html');
    const { stdout } = await gdtlab(['check', image, '--html', page]);
    for (const text of [stdout, readFileSync(page, 'utf8')])
      expect(text).toMatch(/LGDT.*entry 1: 0x00cf9[ab]000000ffff becomes 0/s);
  });

  test('judges a table that was in use and has been replaced', async () => {
    const image = asmKernel(`
      lgdt [early_gdtr]
      mov ax, 0x10
      mov ss, ax
      mov ds, ax
      PROTECTED_MODE
      DONE
early_gdt: dq 0, 0x00cf9a000000ffff, 0x00cf96000000ffff
early_gdtr: dw 23
      dd early_gdt`);
    expect(firstWords(await check(image, { engine: 'qemu' }))).toMatch(/expand-down.*earlier in the run/);
  });

  test('lets a table be half built until it is used', async () => {
    const image = asmKernel(`
      mov eax, [gdt + 0x14]
      mov dword [gdt + 0x14], 0x12345678
      lgdt [gdtr]
      mov [gdt + 0x14], eax
      PROTECTED_MODE
      DONE`);
    expect(serious(await check(image))).toEqual([]);
  });

  test('folds what repeats', async () => {
    const image = asmKernel('PROTECTED_MODE\nmov ecx, 100000\nagain: lgdt [gdtr]\nloop again\nDONE');
    const { history } = await check(image, { engine: 'qemu' });
    expect(history.length).toBeLessThan(10);
    expect(history.at(-1).count).toBeGreaterThan(1);
  });

  test('can be turned off, and is then listed as unchecked', async () => {
    const result = await check(kernel(32), { history: false });
    expect(result).toMatchObject({ ok: true, history: [] });
    expect(whats(result)).toEqual(expect.arrayContaining(['the history', 'segment limits and rights']));
  });
});

describe.concurrent('an exception that a selector caused', () => {
  test.for([
    ['spins', 'jmp $', 'error'],
    ['sleeps with interrupts on', 'mov al, 0xff\nout 0x21, al\nsti\nhlt\njmp $ - 1', 'error'],
    ['resets the machine', 'mov esp, stack_top\nmov al, 0xfe\nout 0x64, al\njmp $', 'error'],
    ['skips the instruction', SKIP, 'warning'],
    ['jumps back without IRET', 'add esp, 16\njmp resume', 'warning'],
  ])('whose handler %s is reported', async ([, handler, severity]) => {
    expect(serious(await check(faulting(handler)))).toEqual([`${severity} selector-beyond-limit`]);
  });

  test('is no finding if the handler mends it', async () => {
    const result = await check(faulting('add esp, 4\nmov eax, 0x10\niretd'));
    expect(serious(result)).toEqual([]);
    expect(result.history.at(-1).text).toContain('tried again');
  });

  test('is allowed in the function that --allow-fault names, and in no other', async () => {
    expect(serious(await check(faulting(SKIP), { allowFault: ['probe'] }))).toEqual([]);
    expect(serious(await check(faulting(SKIP), { allowFault: ['kmain'] }))).toEqual(['warning selector-beyond-limit']);
    await expect(check(faulting(SKIP), { allowFault: ['prboe'] })).rejects.toThrow('did you mean "probe"?');
  });

  test('fails the run on a second CPU too', async () => {
    const image = onSecond('GATE 13, on_gp\nmov ax, 0x40\nmov ds, ax\non_gp: mov esp, stack_top\nHALT');
    expect((await check(image, { smp: 2 })).findings[0]).toMatchObject({ rule: 'selector-beyond-limit', cpus: [1] });
  });
});

describe.concurrent('a pass is earned', () => {
  test('not in the handler of another exception', async () => {
    const image = asmKernel('PROTECTED_MODE\nGATE 0, stop\nxor ecx, ecx\ndiv ecx\nstop: mov esp, stack_top\nHALT');
    expect(serious(await check(image))).toEqual(['error other-crash']);
  });

  test('not in memory that holds no code', async () => {
    expect(serious(await check(asmKernel('PROTECTED_MODE\njmp 0x400000')))).toEqual(['error no-code']);
  });

  test('not by a pause of 25 seconds', async () => {
    const source = readFileSync(join(import.meta.dirname, '../../kernels/cases/crash-after-pause.asm'), 'utf8');
    const image = asmKernel(source.split('ENTRY')[1].replace('mov ecx, 55', 'mov ecx, 455'));
    expect(serious(await check(image, { timeout: 20 }))).toEqual(['error selector-beyond-limit']);
  });

  test('not by ignoring the rule that spoke for others', async () => {
    const result = await check(kernel(32), { append: 'overwritten early', ignore: ['gdt-overwritten'] });
    expect(result.ok).toBe(false);
  });

  test('not by ignoring the crash that kept a snapshot from being compared', async () => {
    const options = { append: 'ud2', ignore: ['other-crash'], snapshot: join(scratch(), 'gdt.snap') };
    expect(serious(await check(kernel(32), options))).toEqual(['error check-not-run']);
  });

  test.for([
    ['IDT', 'mov dword [idtr + 2], 0x400000\nlidt [idtr]', 'idt-unmapped'],
    [
      'LDT',
      'mov rax, 0x000082400000000f\nmov [gdt + 0x18], rax\nmov qword [gdt + 0x20], 0\nmov ax, 0x18\nlldt ax',
      'ldt-unmapped',
    ],
  ])('not with an %s that is not mapped', async ([name, code, rule]) => {
    const result = await check(asmKernel(`PAGE_TABLES\nLONG_MODE\n${code}\nDONE`));
    expect(result.findings.map((finding) => finding.rule)).toContain(rule);
    expect(whats(result)).toContain(`the ${name}`);
  });

  test('an exception that ends ring 3 on purpose turns no comparison off', async () => {
    const image = asmKernel('PROTECTED_MODE\nGATE 13, stop\nDATA_SEGMENTS 0x1b\nTO_USER user\nuser: cli\nstop: HALT');
    const snapshot = join(scratch(), 'gdt.snap');
    expect((await check(image, { snapshot, update: true })).ok).toBe(true);
    expect(existsSync(snapshot)).toBe(true);
    expect(serious(await check(image, { expect: [0n, CODE32, DATA] }))).toEqual(['error table-mismatch']);
    expect(serious(await check(image, { until: 0x1234 }))).toEqual(['error stop-not-reached']);
  });

  test('--expect compares every CPU', async () => {
    const image = onSecond('mov word [gdtr], 0x17\nlgdt [gdtr]\nHALT');
    const { table } = (await check(image, { smp: 2 })).cpus[0];
    expect(firstWords(await check(image, { smp: 2, expect: [...table] }))).toContain('cpu1');
  });

  test("a kernel's table is its own, though it has GRUB's layout", async () => {
    const image = asmKernel(`org 0x7c00
      SECTOR_START
      lgdt [gdtr]
      SET_PE
      jmp 8:kernel
bits 32
kernel: FLAT_SEGMENTS
      DONE
      FLAT_TABLE
      dq 0x00009e000000ffff, 0x000092000000ffff
gdtr: dw 0x27
      dd gdt
      SECTOR_END`);
    expect(serious(await check(image))).toEqual([]);
  });

  test('a report says that ring 3 was never entered, and which CPUs never ran', async () => {
    expect(whats(await check(kernel(32), { append: 'early', smp: 2, engine: 'qemu' }))).toEqual([
      'segment limits and rights',
      'CPU 1',
      'ring 3',
    ]);
  });

  test('Bochs shows both CPUs', async () => {
    const result = await check(kernel(64), { append: 'smp shared-tss', smp: 2, engine: 'bochs' });
    expect(serious(result)).toEqual(['error tss-shared']);
  });

  test('withMachine lends no machine whose table did not boot', async () => {
    const table = [0n, 0x00cf1a000000ffffn, ...presets.flat32().quads.slice(2, 3)];
    await expect(withMachine(table, async () => {})).rejects.toThrow(/#NP/);
  });
});

test('--attach finds a triple fault on CPU 1', async () => {
  const image = onSecond('mov ax, 0x40\nmov ds, ax');
  const qemu = plainQemu('-kernel', image, '-smp', '2', '-no-reboot', '-no-shutdown');
  await qemu.until('info status', /shutdown/);
  expect((await attach(qemu.socket)).findings[0]).toMatchObject({ rule: 'selector-beyond-limit', cpus: [1] });
});

test.concurrent.for([
  ['mov dword [es:user_stack_top - 64], 1', ['error null-selector']],
  ['mov edi, user_stack_top - 64\nstosb', ['error null-selector']],
  ['mov dword [user_stack_top - 64], 1', []],
])('with no Bochs, a null ES, and many interrupts before "%s"', async ([store, expected]) => {
  // The timer's frames are no accesses of the jumps that it interrupts. Bochs is left out for a kernel this big.
  const image = asmKernel(`
    PROTECTED_MODE
    GATE 0x20, on_timer
    GATE 0x81, on_exit, 0xee
%macro SEND 2-*
  %rep %0 / 2
    mov al, %2
    out %1, al
    %rotate 2
  %endrep
%endmacro
    SEND 0x20, 0x11, 0x21, 0x20, 0x21, 4, 0x21, 1, 0x21, 0xfe, 0x43, 0x34, 0x40, 0, 0x40, 8
    mov ax, 0x1b
    mov ds, ax
    push 0x1b
    push user_stack_top
    push 0x202
    push 0x23
    push user_main
    iretd
user_main:
%rep 60
    mov eax, $ + 5
    jmp eax
%endrep
    ${store}
    int 0x81
on_timer:
    cmp [esp], eax
    jne .done
    add dword [esp], 2
.done:
    push eax
    SEND 0x20, 0x20
    pop eax
    iretd
on_exit:
    DATA_SEGMENTS 0x10
    DONE
section .data
    times 5 << 20 db 0`);
  const result = await check(image);
  expect(serious(result)).toEqual(expected);
  expect(result.capture.stop.kind).toBe('halt');
  expect(result.history.filter(({ kind }) => kind === 'forbidden-access')).toHaveLength(expected.length);
});
