ENTRY(start)
SECTIONS {
    . = 1M;
    .text : { KEEP(*(.multiboot)) *(.text*) *(.rodata*) }
    . = ALIGN(4K);
    .data : { *(.data*) }
    .bss : { *(.bss*) }
    /DISCARD/ : { *(.eh_frame*) *(.note*) }
}
