/* Uses every function of a generated set-up, and prints what happened. gdtlab's stub calls it in the table's mode.
 * OPEN and CLOSED are ports. FAST says that the table supports SYSCALL or SYSENTER, and SECOND_CPU starts one. */
#include "gdt.h"

static char kernel_stack[4096], other_stack[4096], user_stack[4096];
static uintptr_t idt[256][8 / sizeof(uintptr_t) * (sizeof(uintptr_t) / 4)];
uintptr_t seen_stack, seen_selector;
void on_call(void), on_ist_call(void), on_fault(void), on_fast_call(void), on_end(void), user(void);

static void print(const char *text) {
  for (char status; *text; text++) {
    __asm__ volatile("out %0, %1" ::"a"(*text), "d"((uint16_t)0x3f8));
    do __asm__ volatile("in %1, %0" : "=a"(status) : "d"((uint16_t)0x3fd)); while (!(status & 0x40));
  }
}

static void report(const char *what, const char *stack) {
  print(what);
  print(seen_stack - (uintptr_t)stack <= 4096 && seen_selector == GDT_KERNEL_CODE ? " ok\n" : " wrong\n");
}

void called(void) { report("interrupt", kernel_stack); }
void called_on_ist(void) { report("ist", other_stack); }
void faulted(void) { report("closed port", kernel_stack); }

#define TEXT(x) #x
#define NUMBER(x) TEXT(x)

#ifdef __x86_64__
#define NOTE "mov %rsp, seen_stack(%rip); movw %cs, seen_selector(%rip);"
#define CALL(name) "mov %rsp, %rbp; and $-16, %rsp; call " name "; mov %rbp, %rsp;"
void called_fast(uintptr_t flags) { report(flags & 0x400 ? "SFMASK" : "fast call", user_stack); }
__asm__(".text; on_call:" NOTE CALL("called") "iretq;"
        "on_ist_call:" NOTE CALL("called_on_ist") "iretq;"
        "on_fault:" NOTE CALL("faulted") "add $8, %rsp; incq (%rsp); iretq;"
        "on_fast_call:" NOTE "pushf; pop %rdi; mov %rcx, %rbx;" CALL("called_fast") "mov %rbx, %rcx; mov $2, %r11; sysretq;");
#define IST_CALL "int $0x81;"
#define FAST_CALL "std; syscall;"
#else
#define NOTE "call 1f; 1: pop %eax; mov %esp, seen_stack - 1b(%eax); movw %cs, seen_selector - 1b(%eax);"
void called_fast(void) { report("fast call", other_stack); }
__asm__(".text; on_call:" NOTE "call called; iret;"
        "on_fault:" NOTE "call faulted; add $4, %esp; incl (%esp); iret;"
        "on_fast_call:" NOTE "call called_fast; mov %esi, %ecx; mov %edi, %edx; sysexit;");
#define IST_CALL ""
#define FAST_CALL "mov %esp, %esi; mov $2f, %edi; sysenter; 2:"
#endif

__asm__(".text; on_end: cli; hlt; jmp on_end; user:"
#ifdef OPEN
        "mov $" NUMBER(OPEN) ", %dx; in %dx, %al;"
#endif
        "int $0x80;" IST_CALL
#ifdef FAST
        FAST_CALL
#endif
        "mov $" NUMBER(CLOSED) ", %dx; in %dx, %al; int $0x82");

static void set_gate(int vector, void (*handler)(void), uint64_t ist) {
  uint64_t offset = (uintptr_t)handler;
  *(volatile uint64_t *)idt[vector] = (offset & 0xffff) | GDT_KERNEL_CODE << 16 | ist << 32 | 0xeeull << 40 | offset >> 16 << 48;
}

static void load_idt(void) {
  struct __attribute__((packed)) { uint16_t limit; void *base; } idtr = {sizeof idt - 1, idt};
  __asm__ volatile("lidt %0" ::"m"(idtr) : "memory");
}

#ifdef SECOND_CPU
static volatile int has_started;

void second_cpu(void) {
  gdt_load(1);
  gdt_set_kernel_stack(1, other_stack + 2048);
  load_idt();
  has_started = 1;
  on_end();
}

extern char trampoline[], trampoline_end[];
__asm__(".text; .code16; trampoline: cli; lgdtl %cs:(2f - trampoline); mov %cr0, %eax; or $1, %al; mov %eax, %cr0;"
        "ljmpl $8, $3f; .balign 8, 0; 1: .quad 0, 0x00cf9b000000ffff, 0x00cf93000000ffff; 2: .word 23; .long 1b; trampoline_end:"
        ".code32; 3: mov $16, %eax; mov %eax, %ds; mov %eax, %es; mov %eax, %ss; mov $0x7000, %esp; call second_cpu");

/* Intel SDM volume 3, "MP Initialization": an INIT, and then a start-up IPI with the page of the code. */
static void start_second_cpu(void) {
  volatile uint32_t *command = (uint32_t *)0xfee00300;
  for (int at = 0; at < trampoline_end - trampoline; at++) ((volatile char *)0x8000)[at] = trampoline[at];
  *command = 0xc4500;
  *command = 0xc4608;
  while (!has_started) {}
}
#endif

void _start(void) {
  /* Rust's precompiled targets use SSE. */
  uintptr_t cr4;
  __asm__ volatile("mov %%cr4, %0; or $0x200, %0; mov %0, %%cr4" : "=r"(cr4));
#ifdef __x86_64__
  static volatile uint64_t pages[3][512] __attribute__((aligned(4096)));
  pages[0][0] = (uintptr_t)pages[1] | 7, pages[1][0] = (uintptr_t)pages[2] | 7, pages[2][0] = 0x87;
  __asm__ volatile("mov %0, %%cr3" ::"r"(pages) : "memory");
#endif
  gdt_set_kernel_stack(0, kernel_stack + 4096);
  gdt_load(0);
  gdt_load(0);
  set_gate(13, on_fault, 0), set_gate(0x80, on_call, 0), set_gate(0x82, on_end, 0);
#ifdef __x86_64__
  gdt_set_ist(0, 7, other_stack + 4096);
  set_gate(0x81, on_ist_call, 7);
#endif
  load_idt();
#if defined FAST && defined __x86_64__
  gdt_enable_syscall(on_fast_call, 0x600);
#elif defined FAST
  gdt_enable_sysenter(on_fast_call, other_stack + 4096);
#endif
#ifdef SECOND_CPU
  start_second_cpu();
#endif
  gdt_enter_user(user, user_stack + 4096, 0);
}
