CFLAGS = -m32 $(OPTIMISE) -g -w -ffreestanding -fno-pie -fno-stack-protector -fcf-protection=none -mgeneral-regs-only
OPTIMISE ?= -O0
SOURCES = entry.S tables.c paging.c tasks.c

kernel.elf: $(SOURCES) kernel.h kernel.ld
	$(CC) $(CFLAGS) -nostdlib -static -Wl,-T,kernel.ld,--build-id=none,-z,noexecstack -o $@ $(SOURCES)
