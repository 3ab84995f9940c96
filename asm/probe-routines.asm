; One routine for each instruction under test. EBX holds the selector, ECX the
; stack selector and RSI the offset. A routine that faults ends in a handler.

%macro routine 1
    %xdefine routine_name probe_%1_
    sized(routine_name):
%endmacro

sized(passed):
    mov edi, PASSED
%if WORD_SIZE = 8
    syscall
%else
    cmp byte [cs:IS_LONG], 0
    jne .compatibility
    sysenter
.compatibility:                     ; Intel has no SYSCALL here and AMD no SYSENTER
    int 0x28
%endif

%macro load_routine 1-*
    %rep %0
        routine load_%1
        mov %1, bx
        jmp sized(passed)
        %rotate 1
    %endrep
%endmacro
load_routine ds, es, fs, gs, ss

%macro inspect_routine 2+
    routine %1
    xor edx, edx
    %1 %2
    setz al
    jmp sized(passed)
%endmacro
inspect_routine lar, edx, bx
inspect_routine lsl, edx, bx
inspect_routine verr, bx
inspect_routine verw, bx

; QEMU adds the base of DS in 64-bit code if a prefix names it, so only FS gets one.
%define ds_prefix
%define fs_prefix fs:
%macro access_routines 3
    routine read_%1_%2
    mov %1, bx
    mov %3, [%1_prefix wide(si)]
    jmp sized(passed)
    routine write_%1_%2
    mov %1, bx
    mov [%1_prefix wide(si)], %3
    jmp sized(passed)
%endmacro
access_routines ds, 1, al
access_routines ds, 2, ax
access_routines ds, 4, eax
access_routines fs, 1, al
access_routines fs, 2, ax
access_routines fs, 4, eax

routine ltr
    ltr bx
sized(release_task):                ; the next probe must find the TSS available again
    xor edx, edx
    str dx
    mov eax, edx
    and eax, ~7
    and byte [wide(ax) + GDT + 5], ~2
    call sized(load_tables)
    jmp sized(passed)

routine lldt
    lldt bx
    call sized(load_tables)
    jmp sized(passed)

%macro transfer_routine 1
    routine %1
    mov [wide(sp)], esi
    mov [wide(sp) + 4], ebx
    %1 dword far [wide(sp)]
%endmacro
transfer_routine jmp
transfer_routine call

routine retf
    push wide(cx)
    push OUTER_STACK
    push wide(bx)
    push wide(si)
%if WORD_SIZE = 8
    retfq
%else
    retf
%endif

routine iret
    push wide(cx)
    push OUTER_STACK
    push 2
    push wide(bx)
    push wide(si)
    interrupt_return

%assign ist 0
%rep 8
    routine interrupt_%[ist]
    int 0x20 + ist
    jmp sized(passed)
    %assign ist ist + 1
%endrep

routine io
    mov edx, ebx
    in al, dx
    jmp sized(passed)

%if WORD_SIZE = 8
routine syscall
    jmp passed64

routine sysret
    mov ecx, .returned
    mov r11d, 2
    o64 sysret
.returned:
    mov [rbp + record.new_cs], cs
    mov [rbp + record.new_ss], ss
    jmp passed64
%else
; Where a task switch arrives, in ring 0 on the user's own code and data.
new_task:
    clts
    push 2                          ; CALL has set NT, which would make the next IRET a task switch
    popfd
    jmp release_task32
%endif

%unmacro routine 1
%unmacro load_routine 1-*
%unmacro inspect_routine 2+
%unmacro access_routines 3
%unmacro transfer_routine 1
