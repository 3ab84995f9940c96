/* The smallest kernel with a GDT worth checking: 32-bit, Multiboot, with a TSS. With -DBROKEN or -DABSENT it has one mistake. */

#include <stdint.h>

enum { KERNEL_CODE = 0x08, KERNEL_DATA = 0x10, TSS = 0x28 };

__attribute__((section(".multiboot"), used)) static const uint32_t header[] = {0x1badb002, 0, -0x1badb002};

_Alignas(16) char stack[8192];
__asm__(".text\n.globl start\nstart: mov $stack + 8192, %esp\ncall kmain");

static struct {
    uint32_t link, esp0, ss0, rest[22];
    uint16_t trap, io_map_base;
} tss;

static uint64_t gdt[6] = {
    0,
    0x00cf9b000000ffff, /* kernel code */
    0x00cf93000000ffff, /* kernel data */
    0x00cffb000000ffff, /* user code */
    0x00cff3000000ffff, /* user data */
};

__attribute__((noinline)) void load_gdt(void)
{
    struct __attribute__((packed)) {
        uint16_t limit;
        void *base;
    } gdtr = {sizeof gdt - 1, gdt};

    /* LGDT changes no segment register, so each is loaded again. */
    __asm__ volatile("lgdt %0; ljmp %1, $1f; 1: mov %2, %%ds; mov %2, %%es; mov %2, %%fs; mov %2, %%gs; mov %2, %%ss"
                     :
                     : "m"(gdtr), "i"(KERNEL_CODE), "r"(KERNEL_DATA)
                     : "memory");
}

__attribute__((noinline)) void load_tss(void)
{
    __asm__ volatile("ltr %w0" : : "r"(TSS) : "memory");
}

__attribute__((noinline)) void idle(void)
{
    for (;;) __asm__ volatile("cli; hlt");
}

void kmain(void)
{
    uint64_t base = (uintptr_t)&tss;
    tss.esp0 = (uintptr_t)stack + sizeof stack;
    tss.ss0 = KERNEL_DATA;
    tss.io_map_base = sizeof tss; /* past the limit: no port is open to ring 3 */
    gdt[TSS / 8] = (sizeof tss - 1) | (base & 0xffffff) << 16 | 0x89ull << 40 | (base >> 24) << 56;

#ifdef ABSENT
    gdt[KERNEL_DATA / 8] &= ~(1ull << 47);
#endif
    load_gdt();
    load_tss();
#ifdef BROKEN
    load_tss();
#endif
    idle();
}
