#include "kernel.h"

struct process { u32 *directory; u32 stack_top; struct frame *frame; int calls; };

static struct process processes[2];
static int current;
extern char user_code[];
void resume(struct frame *frame);

static void print(const char *text) {
  while (*text) out(0x3f8, *text++);
}

static void stop(const char *text) {
  print(text);
  for (;;) __asm__ volatile("cli; hlt");
}

static void create(struct process *process) {
  process->directory = new_address_space();
  map(process->directory, 0x400000, PHYSICAL(user_code), 4);
  map(process->directory, 0x7ff000, PHYSICAL(new_page()), 6);
  process->stack_top = (u32)new_page() + 0x1000;
  struct frame *frame = (struct frame *)process->stack_top - 1;
  frame->cs = 0x1b;
  frame->ss = 0x23;
  frame->ds = 0x23;
  frame->es = 0x23;
  frame->eip = 0x400000;
  frame->esp = 0x800000;
  frame->eflags = 0x202;
  process->frame = frame;
}

static struct frame *switch_to(int next) {
  current = next;
  set_kernel_stack(processes[next].stack_top);
  use_address_space(processes[next].directory);
  return processes[next].frame;
}

struct frame *trap(struct frame *frame) {
  if (frame->vector < 32) stop("panic: unexpected exception\n");
  if (frame->vector == 0x80) processes[current].calls++;
  if (processes[0].calls + processes[1].calls == 40) stop("both processes have finished\n");
  if (frame->vector != 32) return frame;
  out(0x20, 0x20);
  processes[current].frame = frame;
  return switch_to(1 - current);
}

static void start_timer(void) {
  out(0x20, 0x11);
  out(0x21, 0x20);
  out(0x21, 0x04);
  out(0x21, 0x01);
  out(0x21, 0xfe);
}

void kmain(void) {
  init_gdt();
  init_idt();
  init_paging();
  create(&processes[0]);
  create(&processes[1]);
  start_timer();
  resume(switch_to(0));
}
