; A -bios ROM. It copies its payload to ORIGIN and enters it in flat 32-bit code.
; Assemble with: nasm -f bin rom.asm -o gdt.rom

%include "origin.asm"

payload:
%include "payload.asm"
PAYLOAD_SIZE equ $ - payload
ROM_SIZE     equ (PAYLOAD_SIZE + 0x100 + 0xffff) & ~0xffff
times ROM_SIZE - 0x100 - PAYLOAD_SIZE db 0

%macro in_flat_mode 0
    mov esi, 0x100000000 - ROM_SIZE
    mov edi, ORIGIN
    mov ecx, (PAYLOAD_SIZE + 3) / 4
    rep movsd
    mov ebp, ORIGIN
    jmp ebp
%endmacro
%include "reset.asm"
