; The ROM and a Multiboot loader arrive here in flat 32-bit code, with the origin
; in EBP. The way back to real mode leads through 16-bit segments, because the
; hidden caches keep their size and limit when CR0.PE is cleared.

bits 32
    lgdt [ebp + at_stub(plan.scaffold_gdtr)]
    jmp far [ebp + at_stub(plan.to_16_bit)]

bits 16
in_16_bit:
    mov ax, 0x10                    ; the scaffold's 64 KiB data segment
    mov ds, ax
    mov es, ax
    mov fs, ax
    mov gs, ax
    mov ss, ax
    mov eax, cr0
    and al, ~1
    mov cr0, eax
    jmp far [cs:at_stub(plan.to_real_mode)]
