#include "kernel.h"

static u32 next_page = 0xc0200000;
static u32 *kernel_directory;

void *new_page(void) {
  u32 *page = (u32 *)next_page;
  next_page += 0x1000;
  for (int word = 0; word < 1024; word++) page[word] = 0;
  return page;
}

void map(u32 *directory, u32 linear, u32 physical, u32 rights) {
  u32 *entry = &directory[linear >> 22];
  if (!(*entry & PRESENT)) *entry = PHYSICAL(new_page()) | 7;
  u32 *table = (u32 *)((*entry & 0xfffff000) + KERNEL_BASE);
  table[(linear >> 12) & 0x3ff] = physical | rights | 1;
}

void use_address_space(u32 *directory) {
  __asm__ volatile("mov %0, %%cr3" ::"r"(PHYSICAL(directory)) : "memory");
}

void init_paging(void) {
  kernel_directory = new_page();
  for (u32 address = 0; address < 0x400000; address += 0x1000)
    map(kernel_directory, KERNEL_BASE + address, address, 2);
  use_address_space(kernel_directory);
}

u32 *new_address_space(void) {
  u32 *directory = new_page();
  directory[768] = kernel_directory[768];
  return directory;
}
