GDTLAB = gdtlab
CFLAGS = -m32 -O1 -g -Wall -Wextra -ffreestanding -fno-pie -fno-stack-protector -fcf-protection=none -mgeneral-regs-only

kernel.elf: kernel.c gdt.c gdt.h ../kernel/kernel.ld
	$(CC) $(CFLAGS) -nostdlib -static -Wl,-T,../kernel/kernel.ld,--build-id=none -o $@ kernel.c gdt.c

gdt.c gdt.h: gdt.ts
	$(GDTLAB) build gdt.ts --setup --format $(subst gdt.,,$@) -o $@
