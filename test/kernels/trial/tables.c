#include "kernel.h"

struct __attribute__((packed)) table_register { u16 limit; u32 base; };
struct descriptor { u16 limit, base_low; u8 base_middle, access, flags, base_high; };
struct gate { u16 offset_low, selector; u8 zero, attributes; u16 offset_high; };
struct task_state { u32 link, esp0, ss0, unused[22]; u16 trap, io_map; };

static struct descriptor gdt[6];
static struct gate idt[256];
static struct task_state tss;

static void set_descriptor(int index, u32 base, u32 limit, u8 access, u8 flags) {
  gdt[index].limit = limit & 0xffff;
  gdt[index].base_low = base & 0xffff;
  gdt[index].base_middle = (base >> 16) & 0xff;
  gdt[index].base_high = (base >> 24) & 0xff;
  gdt[index].access = access;
  gdt[index].flags = (flags << 4) | ((limit >> 16) & 0x0f);
}

void init_gdt(void) {
  struct table_register gdtr;
  set_descriptor(1, 0, 0xfffff, 0x9a, 0xc);
  set_descriptor(2, 0, 0xfffff, 0x92, 0xc);
  set_descriptor(3, 0, 0xfffff, 0xfa, 0xc);
  set_descriptor(4, 0, 0xfffff, 0xf2, 0xc);
  set_descriptor(5, (u32)&tss, sizeof tss - 1, 0x89, 0);
  tss.ss0 = 0x10;
  tss.io_map = sizeof tss;
  gdtr.limit = sizeof gdt - 1;
  gdtr.base = (u32)gdt;
  __asm__ volatile("lgdt %0" ::"m"(gdtr) : "memory");
  __asm__ volatile("ljmp $0x08, $1f; 1:");
  __asm__ volatile("mov %0, %%ds; mov %0, %%es; mov %0, %%fs; mov %0, %%gs; mov %0, %%ss" ::"r"(0x10));
  __asm__ volatile("ltr %w0" ::"r"(0x28));
}

void set_kernel_stack(u32 top) {
  tss.esp0 = top;
}

static void set_gate(int vector, void (*handler)(void), u16 selector, u8 attributes) {
  idt[vector].offset_low = (u32)handler & 0xffff;
  idt[vector].offset_high = (u32)handler >> 16;
  idt[vector].selector = selector;
  idt[vector].attributes = attributes;
}

void on_timer(void), on_system_call(void), on_page_fault(void), on_protection_fault(void);

void init_idt(void) {
  struct table_register idtr;
  set_gate(13, on_protection_fault, 0x08, 0x8e);
  set_gate(14, on_page_fault, 0x08, 0x8e);
  set_gate(32, on_timer, 0x08, 0x8e);
  set_gate(0x80, on_system_call, 0x08, 0xee);
  idtr.limit = sizeof idt - 1;
  idtr.base = (u32)idt;
  __asm__ volatile("lidt %0" ::"m"(idtr) : "memory");
}
