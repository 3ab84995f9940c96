/* A kernel that takes its whole set-up from gdt.ts, runs a program in ring 3, and serves its system call. */
#include "gdt.h"

static char kernel_stack[4096], user_stack[4096];
static uint64_t idt[0x81];
char boot_stack[4096];

/* The Multiboot header, the entry, and the handler of INT 0x80, which passes EAX on. */
__asm__(".pushsection .multiboot, \"a\"; .balign 4; .long 0x1badb002, 0, -0x1badb002; .popsection\n"
        ".text; .globl start; start: mov $boot_stack + 4096, %esp; call kmain\n"
        "system_call_entry: push %eax; call system_call");
void system_call_entry(void);

static void print(const char *text) {
  while (*text) __asm__ volatile("out %0, %1" : : "a"(*text++), "d"((uint16_t)0x3f8));
}

/* Ring 3 may print by itself, as the table opens that port. */
static void program(void) {
  print("hello from ring 3\n");
  __asm__ volatile("int $0x80" : : "a"(42));
}

void system_call(uint32_t number) {
  print(number == 42 ? "the kernel served call 42\n" : "unknown call\n");
  for (;;) __asm__ volatile("hlt");
}

void kmain(void) {
  gdt_load(0);
  gdt_set_kernel_stack(0, kernel_stack + sizeof kernel_stack);

  /* An interrupt gate that ring 3 may use. */
  uint64_t entry = (uintptr_t)system_call_entry;
  idt[0x80] = (entry & 0xffff) | GDT_KERNEL_CODE << 16 | 0xeeull << 40 | entry >> 16 << 48;
  struct __attribute__((packed)) { uint16_t limit; void *base; } idtr = {sizeof idt - 1, idt};
  __asm__ volatile("lidt %0" : : "m"(idtr) : "memory");

  gdt_enter_user(program, user_stack + sizeof user_stack, 0);
}
