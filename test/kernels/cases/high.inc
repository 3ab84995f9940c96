; A 32-bit kernel that is linked at 0xc0100000 and loaded at 1 MiB.
%include "kernel.inc"
HIGH equ 0xc0000000

%macro HIGH_ENTRY 0
ENTRY
    sub esp, HIGH
%endmacro

; Maps the first 4 MiB twice. The arguments are what is subtracted for the write to the directory, for the address in
; its entries, and for CR3.
%macro HIGH_PAGING 0-3 HIGH, HIGH, HIGH
    mov edi, pt - HIGH
    mov eax, 7
%%next:
    stosd
    add eax, 0x1000
    cmp eax, 0x400000
    jb %%next
    mov eax, pt - %2 + 7
    mov [pd - %1], eax
    mov [pd - %1 + 768 * 4], eax
    mov eax, pd - %3
    mov cr3, eax
    mov eax, cr0
    or eax, 0x80010000
    mov cr0, eax
    mov eax, %%high
    jmp eax
%%high:
    mov esp, stack_top
%endmacro

%macro DROP_LOW 0
    mov dword [pd], 0
    mov eax, cr3
    mov cr3, eax
%endmacro

; The macros of kernel.inc write only 24 bits of the TSS's base.
%macro HIGH_PROTECTED_MODE 0-1 0xc0
    mov byte [gdt + 0x2f], %1
    PROTECTED_MODE
%endmacro
