; From 32-bit protected mode to 64-bit mode. Only long-mode tables come this way.

bits 32
in_32_bit:
    mov eax, 1 << 5                 ; CR4.PAE
    mov cr4, eax
    mov ecx, 0xc0000080             ; EFER
    rdmsr
    or eax, 1 << 8                  ; LME
    wrmsr
    mov eax, cr0
    or eax, 1 << 31                 ; with paging on, this is compatibility mode
    mov cr0, eax

    ; LGDT takes only a 32-bit base here, so this jump reads the table at its
    ; physical address, which is mapped too.
    lgdt [cs:ebp + at_stub(plan.second_gdtr)]
    mov al, STEP_LONG
    jmp far [cs:ebp + at_stub(plan.second_jump)]

bits 64
in_64_bit:
    mov al, STEP_FINAL
    lgdt [rel plan.final_gdtr]      ; 10 bytes, with the whole base
    movzx ebx, word [rel plan.data]
    movzx ecx, word [rel plan.tss]
    movzx edx, word [rel plan.ldt]
    jmp dword far [rel plan.final_jump]
