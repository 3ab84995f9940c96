; Real mode: LGDT, CR0.PE, and the far jump that loads CS from the table.

bits 16
real_mode:
    cli
    cld

    ; A code segment with a base or a small limit may not reach the landing. Then
    ; a copy goes where it does reach, in two pieces if that crosses a page edge.
    mov ax, cs
    mov ds, ax
    mov si, [at_stub(plan.copy_from)]
    les di, [at_stub(plan.copy_to)]
    mov cx, [at_stub(plan.copy_count)]
    rep movsb
    les di, [at_stub(plan.copy_rest_to)]
    mov cx, [at_stub(plan.copy_rest_count)]
    rep movsb

    xor eax, eax
    mov ds, ax
    mov es, ax
    mov fs, ax
    mov gs, ax
    mov ss, ax
    mov cr4, eax

    lidt [cs:at_stub(plan.no_idt)]
    o32 lgdt [cs:at_stub(plan.first_gdtr)]      ; without o32, only 24 bits of the base load
    mov ebp, [cs:at_stub(plan.origin)]
    mov esi, [cs:at_stub(plan.cr3)]
    mov cr3, esi
    movzx ebx, word [cs:at_stub(plan.data)]
    movzx ecx, word [cs:at_stub(plan.tss)]
    movzx edx, word [cs:at_stub(plan.ldt)]

    ; A protected-mode table gets paging at once, so that its GDTR can name any address.
    mov esi, [cs:at_stub(plan.cr0)]
    mov cr0, esi
    lldt ax                                     ; after a reset, the LDT is at address 0

    ; A segment of a few bytes has room only for the halt, so the loads come first.
    cmp byte [cs:at_stub(plan.loads_first)], 0
    je .jump
    load_selectors
.jump:
    mov al, STEP_PROTECTED
    jmp dword far [cs:at_stub(plan.first_jump)]
