ENTRY(start)
SECTIONS {
    . = 1M;
    .text : { KEEP(*(.header)) *(.text*) *(.rodata*) }
    .note.pvh : { *(.note.pvh) }
    .data ALIGN(4K) : { *(.data*) }
    .bss ALIGN(4K) : { *(.bss*) *(COMMON) }
    /DISCARD/ : { *(.eh_frame*) *(.note.gnu*) *(.comment) }
}
