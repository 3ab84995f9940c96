; Correct: it sieves 32 MiB in one loop for some seconds, then writes "@" to port 0xe9 and powers off.
%include "kernel.inc"
%ifndef STEPS
%define STEPS 6000
%endif
ENTRY
PROTECTED_MODE
    mov ebx, 2
step:
    mov edi, 0x1000000
cross_out:
    mov byte [edi], 1
    add edi, ebx
    cmp edi, 0x3000000
    jb cross_out
    inc ebx
    cmp ebx, STEPS
    jb step
    mov al, '@'
    out 0xe9, al
POWER_OFF
