; The last 256 bytes of a ROM: from the reset vector to flat 32-bit code, where
; the including file's in_flat_mode macro takes over.

%define in_rom(label) (0xffffff00 + label - reset)

bits 16
reset:
    cli
    cld
    o32 lgdt [cs:in_rom(.gdtr) & 0xffff]        ; only CS reaches the ROM: its base is 0xffff0000
    mov eax, 0x11                               ; PE, with the caches on
    mov cr0, eax
    jmp dword 0x08:in_rom(.flat)

bits 32
.flat:
    mov eax, 0x10
    mov ds, ax
    mov es, ax
    mov ss, ax
    in_flat_mode

.gdt:
    dq 0, 0x00cf9b000000ffff, 0x00cf93000000ffff
.gdtr:
    dw .gdtr - .gdt - 1
    dd in_rom(.gdt)

bits 16
times 0xf0 - ($ - reset) db 0
    jmp near reset                              ; the CPU starts here
times 0x100 - ($ - reset) db 0
