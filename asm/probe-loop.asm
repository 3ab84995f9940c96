; The probe kernel's loop and its exception handlers.

sized(begin):
    lidt [IDTR]
    call sized(load_tables)
    mov ebp, RECORDS
    jmp sized(next)

; Every probe ends here, by SYSENTER or SYSCALL, which need neither a stack nor a
; table. EDI holds the vector, EDX the value and AL the zero flag.
sized(collect):
    mov esp, STACK
    mov ebp, [ss:CURRENT]
    mov [wide(bp) + record.entered], cs
    mov [wide(bp) + record.entered + 2], ss
    mov [wide(bp) + record.zf], al
    mov [wide(bp) + record.value], edx
    mov eax, edi
    mov [wide(bp) + record.vector], al
    mov wide(ax), cr2
    mov [wide(bp) + record.cr2], wide(ax)
    add ebp, record_size
sized(next):
    mov eax, RING3_DATA
    mov ds, ax
    mov es, ax
    mov [CURRENT], ebp
    mov eax, [wide(bp) + record.routine]
    test eax, eax
    jz sized(finished)
    movzx ebx, word [wide(bp) + record.ss]
    push wide(bx)
    push STACK
    push 2                          ; EFLAGS: no interrupts, IOPL 0
    movzx ebx, word [wide(bp) + record.cs]
    push wide(bx)
    push wide(ax)
    mov ebx, [wide(bp) + record.selector]
    mov ecx, [wide(bp) + record.stack]
    mov wide(si), [wide(bp) + record.offset]
    interrupt_return

sized(finished):
    cmp byte [ENDS_IN_RESET], 0
    je .signal
    lidt [NO_IDTR]
    ud2
.signal:
    mov al, '.'
    out 0xe9, al
sized(probe_halt):
    hlt
    jmp sized(probe_halt)

; LDTR and TR are loaded from tables of one entry, and keep their caches when the
; user's GDT takes over.
sized(load_tables):
    lgdt [LDT_GDTR]
    mov ax, 0x08
    lldt ax
    and byte [TSS_DESCRIPTOR + 5], ~2
    lgdt [TSS_GDTR]
    ltr [TSS_SELECTOR]
    lgdt [USER_GDTR]
    ret

; The exception handlers are conforming code: they run in the ring that faulted, on
; its stack, and so they work whatever the TSS holds.
align 16
sized(handlers):
%assign vector 0
%rep 32
    align 16
    %if vector != 8 && (vector < 10 || vector > 14) && vector != 17
        push 0                      ; in place of an error code
    %endif
    mov edi, vector
    jmp near sized(exception)
    %assign vector vector + 1
%endrep

sized(exception):
    mov eax, RING3_DATA
    mov ds, ax
    mov ebx, [CURRENT]
    mov edx, [wide(sp)]
    mov eax, [wide(sp) + 2 * WORD_SIZE]
    mov [wide(bx) + record.new_cs], ax
%if WORD_SIZE = 8
    mov rax, [rsp + 32]
    mov [rbx + record.sp], rax
    mov eax, [rsp + 40]
    mov [rbx + record.new_ss], ax
sized(leave):
    syscall
%else
    lea eax, [esp + 16]
    mov [ebx + record.sp], eax
    mov [ebx + record.new_ss], ss
    sysenter
%endif

; An ordinary ring 0 handler, for which the CPU takes a stack from the TSS.
sized(inner_handler):
    mov ebx, [CURRENT]
    mov [wide(bx) + record.new_ss], ss
    mov [wide(bx) + record.sp], wide(sp)
    interrupt_return
