; The test kernel's entry. Assemble with -DBITS=32 or 64, and -DHEADER=1 (Multiboot), 2 (Multiboot 2) or 3 (PVH).

%if HEADER = 1
section .header progbits alloc align=8
    dd 0x1badb002, 0, -0x1badb002
%elif HEADER = 2
section .header progbits alloc align=8
    dd 0xe85250d6, 0, 24, -(0xe85250d6 + 24) & 0xffffffff
    dd 0, 8
%else
section .note.pvh note alloc align=4
    dd 4, 4, 18
    db "Xen", 0
    dd start
%endif

global start, page_table, page_directory, top_table, upper_table, boot_magic, boot_info, trampoline, trampoline_end
global stop_handler, return_handler, skip_handler, user_entry
extern kmain, second_main, on_exception

section .bss align=4096
top_table:      resb 4096
upper_table:    resb 4096
page_directory: resb 4096
page_table:     resb 4096
                resb 8192
stack_top:      resb 4096
second_stack_top:
boot_magic:     resd 1
boot_info:      resd 1

section .data
boot_gdt:
    dq 0, 0x00af9b000000ffff, 0x00cf93000000ffff, 0x00cf9b000000ffff
boot_gdtr:
    dw 31
    dd boot_gdt

section .text
bits 32
start:
    mov [boot_magic], eax
    mov [boot_info], ebx
    mov esp, stack_top
    mov esi, kmain
    xor ecx, ecx
.map:                               ; the first 2 MiB, one to one, in small pages
    mov eax, ecx
    shl eax, 12
    or al, 7
    mov [page_table + ecx * (BITS / 8)], eax
    inc ecx
    cmp ecx, 512
    jb .map
    mov dword [page_directory], page_table + 7
paging:
%if BITS = 64
    mov dword [upper_table], page_directory + 7
    mov dword [upper_table + 510 * 8], page_directory + 7      ; and again at 0xffffffff80000000
    mov dword [top_table], upper_table + 7
    mov dword [top_table + 511 * 8], upper_table + 7
    mov eax, 0x20
    mov cr4, eax
    mov ecx, 0xc0000080
    rdmsr
    or eax, 0x100
    wrmsr
    mov eax, top_table
%else
    mov eax, page_directory
%endif
    mov cr3, eax
    mov eax, 0x80010011
    mov cr0, eax
%if BITS = 64
    lgdt [boot_gdtr]
    jmp 0x08:.long
bits 64
.long:
    mov eax, 0x10
    mov ss, eax
    mov ds, eax
    mov es, eax
    xor eax, eax
    mov fs, eax
    mov gs, eax
    mov esp, esp
    mov esi, esi
    call rsi
    %define interrupt_return iretq
%else
    call esi
    %define interrupt_return iretd
%endif

stop_handler:
%if BITS = 32                       ; the way to ring 3 has left DS and ES null
    push ss
    pop ds
    push ss
    pop es
%endif
    call on_exception
return_handler:
    interrupt_return
skip_handler:                       ; drops the error code, and runs the faulting instruction again
    add esp, BITS / 8
    interrupt_return
user_entry:
    int 3
    int 0x80

bits 32
second_cpu:
    mov eax, 0x10
    mov ss, eax
    mov ds, eax
    mov es, eax
    mov esp, second_stack_top
    mov esi, second_main
    jmp paging

bits 16
trampoline:                         ; copied to 0x8000
    o32 lgdt [cs:.gdtr - trampoline]
    mov eax, 0x11
    mov cr0, eax
    jmp dword 0x18:second_cpu
.gdtr:
    dw 31
    dd boot_gdt
trampoline_end:

section .note.GNU-stack noalloc noexec nowrite progbits
