ENTRY(_start)
SECTIONS {
  . = 0xc0100000;
  .text : AT(ADDR(.text) - 0xc0000000) { *(.text) }
  .data : AT(ADDR(.data) - 0xc0000000) { *(.data) }
  .bss : AT(ADDR(.bss) - 0xc0000000) { *(.bss) }
}
