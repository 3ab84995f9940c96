/* A small kernel, 32- or 64-bit, that is correct unless its command line names a mistake. It sets up its tables,
 * takes an interrupt, visits ring 3 and halts. With "early" it halts before any of that can go wrong. */

#include <stdint.h>

#define LONG (__SIZEOF_POINTER__ == 8)
#define HIGH ((uintptr_t)0xffffffff80000000)
#define asm __asm__ volatile
typedef uintptr_t word;

static word CODE = 0x08, DATA = 0x10;
enum { USER_CODE = LONG ? 0x23 : 0x1b, USER_DATA = LONG ? 0x1b : 0x23, TSS = 0x28, TSS2 = 0x38 };

extern word page_table[], page_directory[], upper_table[];
extern uint32_t boot_magic, boot_info;
extern char stop_handler[], return_handler[], skip_handler[], user_entry[], trampoline[], trampoline_end[];

#ifdef PADDING
char padding[PADDING] = {1}; /* moves everything, as a rebuild does */
#endif
_Alignas(4096) uint64_t gdt[512];
_Alignas(4096) uint64_t idt[512];
_Alignas(16) static char stacks[5][1024];
_Alignas(16) static char tss[2][0x70];
static const char *command_line = "";
static volatile int second_ready;
static word alias; /* added to the addresses of the tables */

static int is(const char *name)
{
    for (const char *at = command_line; *at; at++) {
        int length = 0;
        while (name[length] && at[length] == name[length]) length++;
        if (!name[length] && at[length] <= ' ' && (at == command_line || at[-1] == ' ')) return 1;
    }
    return 0;
}

static void print(const char *text)
{
    while (*text) asm("outb %0, %1" : : "a"(*text++), "Nd"((uint16_t)0x3f8));
}

static void halt(void)
{
    for (;;) asm("cli; hlt");
}

void on_exception(void)
{
    static int entered;
    if (is("handler-crashes") && !entered++) *(volatile char *)0x500000 = 1;
    print("stopped\n");
    halt();
}

static void write_msr(uint32_t number, uint64_t value)
{
    asm("wrmsr" : : "c"(number), "a"((uint32_t)value), "d"((uint32_t)(value >> 32)));
}

static void flush(void)
{
    word root;
    asm("mov %%cr3, %0; mov %0, %%cr3" : "=r"(root) : : "memory");
}

static void set_tss(int selector, int cpu)
{
    char *task = tss[is("shared-tss") ? 0 : cpu];
    uint64_t base = (word)task + alias;
    gdt[selector / 8] = 0x890000000067 | (base & 0xffffff) << 16 | (base >> 24) << 56;
    if (LONG && !is("tss-base-cut")) gdt[selector / 8 + 1] = base >> 32;
    char *fields = task + (is("tss-padded") ? 4 : 0);
    if (!is("no-ring-0-stack")) *(word *)(fields + 4) = (word)stacks[cpu + 1];
    if (is("unmapped-ring-0-stack")) *(word *)(fields + 4) = 0x700000;
    if (LONG) *(word *)(fields + 0x24) = (word)stacks[cpu + 3];
    else *(word *)(fields + 8) = is("ss0-is-code") ? CODE : DATA;
    if (!is("io-map-zero")) *(uint16_t *)(fields + 0x66) = 0x68;
}

static void set_gate(int vector, char *handler, int dpl, int ist)
{
    uint64_t offset = (word)handler, selector = is("gate-loader-cs") ? 0x58 : is("gate-data") ? DATA : CODE;
    idt[vector << (LONG && !is("narrow-gates"))] = (offset & 0xffff) | selector << 16 | (uint64_t)(LONG ? ist : 0) << 32 |
                          (uint64_t)(0x8e | dpl << 5) << 40 | (offset >> 16) << 48;
}

__attribute__((noinline)) void load_gdt(void)
{
    static struct __attribute__((packed)) { uint16_t limit; word base; } packed;
    static struct { uint16_t limit; word base; } padded;
    static struct __attribute__((packed)) { word base; uint16_t limit; } swapped;
    packed.limit = padded.limit = swapped.limit = is("junk") ? 0xfff : is("limit-is-size") ? 0x58 : is("limit-short") ? 0x2b : 0x57;
    packed.base = padded.base = swapped.base = (word)gdt + alias;
    if (is("base-cut")) packed.base = (uint32_t)packed.base;
    void *pointer = &packed;
    void *operand = is("gdtr-padded") ? (void *)&padded : is("gdtr-swapped") ? (void *)&swapped : is("gdtr-is-table") ? gdt : pointer;
    asm("lgdt (%0)" : : "r"(operand) : "memory");
}

__attribute__((noinline)) void load_segments(void)
{
    if (!is("stale-cs")) {
#if LONG
        asm("push %0; push $1f; lretq; 1:" : : "r"(CODE));
#else
        asm("push %0; push $1f; lret; 1:" : : "r"(CODE));
#endif
    }
    if (is("stale-cs") || is("stale-ss")) return;
    asm("mov %0, %%ds; mov %0, %%es; mov %0, %%fs; mov %0, %%gs; mov %0, %%ss" : : "r"((int)DATA));
}

__attribute__((noinline)) void load_tss(uint16_t selector)
{
    asm("ltr %0" : : "r"(selector));
}

static void load_idt(void)
{
    struct __attribute__((packed)) { uint16_t limit; word base; } idtr = {(256 * 8 << LONG) - 1, (word)idt};
    asm("lidt %0" : : "m"(idtr));
}

__attribute__((noinline)) void enter_user(void)
{
    word cs = is("user-rpl-0") ? USER_CODE & ~3 : USER_CODE, ss = is("user-ss-rpl-0") ? USER_DATA & ~3 : USER_DATA;
    asm("push %0; push %1; push $2; push %2; push %3" : : "r"(ss), "r"(stacks[5]), "r"(cs), "r"(user_entry));
#if LONG
    asm("iretq");
#else
    asm("iret");
#endif
}

void second_main(void)
{
    load_gdt();
    load_segments();
    load_tss(is("shared-descriptor") ? TSS : TSS2);
    second_ready = 1;
    halt();
}

static void wake_second_cpu(void)
{
    for (char *from = trampoline, *to = (char *)0x8000; from < trampoline_end;) *(volatile char *)to++ = *from++;
    page_table[0x1ff] = 0xfee00000 | 0x1b;
    flush();
    volatile uint32_t *command = (uint32_t *)0x1ff300;
    *command = 0xc4500; /* INIT, then STARTUP, to all other CPUs */
    for (volatile int wait = 0; wait < 1000000; wait++) {}
    *command = 0xc4608;
    while (!second_ready) asm("pause");
}

static void fill_gdt(void)
{
    uint64_t accessed = is("read-only-unaccessed") ? 0 : 1ull << 40;
    uint64_t code = (LONG ? 0x00af9a000000ffff : 0x00cf9a000000ffff) | accessed, data = 0x00cf92000000ffff | accessed;
    int swap = is("user-order");
    gdt[CODE / 8] = code | (is("long-and-default") ? 1ull << 54 : 0);
    gdt[DATA / 8] = data | (is("expand-down") ? 1ull << 42 : 0);
    gdt[(swap ? USER_DATA : USER_CODE) / 8] = code | 3ull << 45;
    gdt[(swap ? USER_CODE : USER_DATA) / 8] = data | 3ull << 45;
    if (is("avl")) gdt[USER_DATA / 8] |= 1ull << 52;
    if (is("no-ring-3")) gdt[USER_CODE / 8] = gdt[USER_DATA / 8] = 0;
    if (is("real-mode-data")) gdt[9] = 0x000f93000000ffff;
    for (int index = 16; is("junk") && index < 512; index++) gdt[index] = index * 0x9e3779b97f4a7c15;
    set_tss(TSS, 0);
    set_tss(TSS2, 1);
}

static void fast_calls(void)
{
    if (is("no-ring-3")) return;
    if (!LONG) return write_msr(0x174, is("sysenter-data") ? DATA : CODE == 0x08 ? CODE : 0);
    uint64_t user = is("star-rpl-0") ? 0x10 : is("star-user-code") ? USER_CODE : 0x13;
    write_msr(0xc0000080, 0x501);
    write_msr(0xc0000081, user << 48 | (uint64_t)(is("star-kernel-data") ? DATA : CODE) << 32);
    write_msr(0xc0000101, (word)stacks); /* a GS base that no descriptor has, on purpose */
}

__attribute__((noinline)) void misbehave(void)
{
    if (is("ltr-twice")) load_tss(TSS);
    if (is("overwritten")) for (int index = 0; index < 11; index++) gdt[index] = 0x4141414141414141;
    if (is("unmapped")) page_table[(word)gdt >> 12] = 0;
    if (is("read-only-unaccessed") || is("read-only")) page_table[(word)gdt >> 12] &= ~2;
    flush();
    if (is("past-limit")) {
        gdt[6] = 0x000093000400000f;
        asm("mov %0, %%fs; movb %%fs:0x4a, %%al" : : "r"(0x30) : "eax", "memory");
    }
    if (is("stale-fs")) {
        gdt[9] = gdt[DATA / 8];
        asm("mov %0, %%fs" : : "r"(0x48) : "memory");
        gdt[9] = 0;
    }
    if (is("stale-tr")) gdt[TSS / 8] = gdt[DATA / 8];
    if (is("bad-selector")) asm("mov %0, %%ds" : : "r"(0x80));
    if (is("null-pointer")) *(volatile char *)0x500000 = 1;
    if (is("ud2")) asm("ud2");
    if (is("reset")) asm("outb %0, $0x64" : : "a"((char)0xfe));
    while (is("spin")) asm("jmp .");
    while (is("flood")) print("\033[31m<flood> ::error:: ]]>\n"), ({ asm("int3"); });
}

__attribute__((noinline)) void tables_ready(void)
{
    print("ready\n");
}

void kmain(void)
{
    asm("outb %0, %1" : : "a"((char)3), "Nd"((uint16_t)0x3fb)); /* 8 bits to a character */
    if (boot_magic == 0x2badb002 && *(uint32_t *)(word)boot_info & 4) command_line = (char *)(word)((uint32_t *)(word)boot_info)[4];
    if (is("no-gdt")) halt();
    if (LONG && (is("high") || is("base-cut") || is("tss-base-cut"))) alias = HIGH;
    if (is("stale-cs") || is("stale-ss")) CODE = 0x48, DATA = 0x50; /* not where the loader has them */
    fill_gdt();
    for (int vector = 0; vector < 32; vector++) set_gate(vector, is("retry") ? skip_handler : stop_handler, 0, 0);
    set_gate(3, return_handler, 3, 0);
    set_gate(8, stop_handler, 0, is("ist-plus-one") ? 2 : is("ist-zero") ? 0 : 1);
    set_gate(0x80, stop_handler, 3, 0);
    if (!is("no-idt")) load_idt();
    load_gdt();
    load_segments();
    if (is("ltr-read-only")) page_table[(word)gdt >> 12] &= ~2, flush();
    if (!is("no-ltr")) load_tss(TSS);
    fast_calls();
    if (is("smp")) wake_second_cpu();
    misbehave();
    tables_ready();
    if (is("early")) halt();
    asm("int3");
    enter_user();
}
