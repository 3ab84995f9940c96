; Starts CPU 1 at the given label, in protected mode on the kernel's GDT and IDT, with a stack of its own.

%macro WAKE_SECOND 1
    mov esi, %%start
    mov edi, 0x8000
    mov ecx, %%end - %%start
    rep movsb
    mov dword [0xfee00300], 0xc4500
    mov ecx, 100000
    loop $
    mov dword [0xfee00300], 0xc4608
    jmp %%end
bits 16
%%start:
    o32 lgdt [cs:%%gdtr - %%start]
    mov eax, 0x11
    mov cr0, eax
    jmp dword 8:%%wide
%%gdtr:
    dw 0x2f
    dd gdt
bits 32
%%wide:
    DATA_SEGMENTS 0x10
    mov ss, ax
    mov esp, user_stack_top
    lidt [idtr]
    jmp %1
%%end:
%endmacro
