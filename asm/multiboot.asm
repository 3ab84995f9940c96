; A Multiboot kernel, for GRUB or qemu -kernel.
; Assemble with: nasm -f bin multiboot.asm -o gdt.bin

%include "origin.asm"

org 0x100000
MAGIC equ 0x1badb002
FLAGS equ 1 << 16                   ; the addresses follow, as this is no ELF file

header:
    dd MAGIC, FLAGS, -(MAGIC + FLAGS) & 0xffffffff
    dd header, header, payload_end, payload_end, entry

bits 32
entry:
    cld
    mov esi, payload
    mov edi, ORIGIN
    mov ecx, payload_end - payload
    rep movsb
    mov ebp, ORIGIN
    jmp ebp

payload:
%include "payload.asm"
payload_end:
