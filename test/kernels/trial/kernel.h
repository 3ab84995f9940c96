/* The default kernel of `npm run trial`: in the higher half, with two processes in ring 3 that a timer switches. */
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;

#define KERNEL_BASE 0xc0000000u
#define PHYSICAL(address) ((u32)(address) - KERNEL_BASE)
enum { KERNEL_CODE = 0x08, KERNEL_DATA = 0x10, USER_CODE = 0x1b, USER_DATA = 0x23, TASK_STATE = 0x28 };
enum { PRESENT = 1, WRITABLE = 2, USER = 4 };

struct frame {
  u32 edi, esi, ebp, unused, ebx, edx, ecx, eax;
  u32 es, ds, vector, error, eip, cs, eflags, esp, ss;
};

static inline void out(u16 port, u8 value) {
  __asm__ volatile("outb %0, %1" ::"a"(value), "Nd"(port));
}

void init_gdt(void);
void init_idt(void);
void set_kernel_stack(u32 top);
void init_paging(void);
u32 *new_address_space(void);
void *new_page(void);
void map(u32 *directory, u32 linear, u32 physical, u32 rights);
void use_address_space(u32 *directory);
