ENTRY(start)
SECTIONS {
  . = 0x100000;
  .boot : { *(.boot) }
  . = ALIGN(0x1000) + 0xc0000000;
  .text : AT(ADDR(.text) - 0xc0000000) { *(.text*) *(.rodata*) }
  .user ALIGN(0x1000) : AT(ADDR(.user) - 0xc0000000) { user_code = .; *(.user) }
  .data ALIGN(0x1000) : AT(ADDR(.data) - 0xc0000000) { *(.data*) }
  .bss ALIGN(0x1000) : AT(ADDR(.bss) - 0xc0000000) { *(.bss*) *(COMMON) }
  /DISCARD/ : { *(.eh_frame) *(.note*) }
}
