; From flat 32-bit code to the user's program: paging, the table's mode, the table, its TSS and its LDT, and a call.

%include "program-plan.asm"         ; ORIGIN, LANDING, CR3_VALUE, IS_LONG, BITS_OF_CODE, the GDTR, the selectors, STACK, ENTRY, GETS_ARGC

%macro COM1 2
    mov dx, 0x3f8 + %1
    mov al, %2
    out dx, al
%endmacro

%macro ENTER_AT 1
%if GETS_ARGC
    push 0
    jmp %1
%else
    call %1
%endif
%endmacro

section entry vstart=ORIGIN
bits 32
    lidt [no_idt]                   ; until the program loads its own, any fault is a triple fault
    fninit
    ; COM1's line control, divisor and FIFO control. Only QEMU's port works without them.
    COM1 3, 0x80
    COM1 0, 1
    COM1 1, 0
    COM1 3, 0x03
    COM1 2, 0x07
    mov eax, 0x610 | IS_LONG << 5   ; PSE and PAE; and OSFXSR and OSXMMEXCPT, as compilers use SSE unasked
    mov cr4, eax
%if CR3_VALUE
    mov eax, CR3_VALUE
    mov cr3, eax
%endif
%if IS_LONG
    mov ecx, 0xc0000080             ; EFER.LME
    rdmsr
    or eax, 1 << 8
    wrmsr
%endif
    mov eax, 0x33 | (CR3_VALUE != 0) << 31
    mov cr0, eax
%if IS_LONG
    jmp 0x18:.long                  ; only 64-bit code loads the whole base of the GDTR
bits 64
.long:
    mov esp, ORIGIN + 0x1000
    lgdt [rel gdtr]
    push CODE
    push qword [rel landing_offset]
    retfq
%else
    lgdt [gdtr]
    jmp CODE:LANDING
%endif

no_idt: dw 0
    dd 0
gdtr: dw GDT_LIMIT
    dq GDT_BASE
landing_offset: dq LANDING

; This page is mapped where the code segment reaches it.
section landing start=0x1000 vstart=LANDING
bits BITS_OF_CODE
    mov ax, DATA
    mov ds, ax
    mov es, ax
    mov fs, ax
    mov gs, ax
    mov ss, ax
%if TSS
    mov ax, TSS
    ltr ax
%endif
    mov ax, LDT
    lldt ax
%if BITS_OF_CODE = 64
    mov rsp, STACK
    mov rax, ENTRY
    xor ebp, ebp
    ENTER_AT rax
%else
    mov esp, STACK
    xor ebp, ebp
    ENTER_AT ENTRY
%endif
returned:
    cli
    hlt
    jmp returned
