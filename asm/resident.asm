; The ROM of a QEMU that stays running. The harness writes a program straight into
; guest memory, puts its address in the mailbox, and resets the machine. The
; mailbox has room for a second program, which runs after the next reset.

MAILBOX equ 0x1000

%macro in_flat_mode 0
    xor ebp, ebp
    xchg ebp, [MAILBOX + 4]
    xchg ebp, [MAILBOX]
    test ebp, ebp
    jz .crashed
    jmp ebp
.crashed:                           ; a reset with an empty mailbox was a triple fault
    mov al, '!'
    out 0xe9, al
    hlt
%endmacro
%include "reset.asm"
