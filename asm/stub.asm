; The stub: from real mode to a halt on the user's table.
;
; It is the same for every table. All that varies is in the plan, one page after
; the code, which gdtlab generates. The stub runs at any 64 KiB boundary below
; 1 MiB (its origin), and needs no stack. It loads an empty IDT, so a fault is a
; triple fault, and that freezes the CPU at the instruction that failed.

%define at_stub(label) (label - stub)

; AL names the step in progress, for whoever looks at a frozen CPU.
STEP_PROTECTED equ '1'
STEP_LONG      equ '2'
STEP_FINAL     equ '3'
STEP_DATA      equ '4'
STEP_TSS       equ '5'
STEP_LDT       equ '6'
STEP_DONE      equ '.'

; Loads the selectors in BX (data), CX (TSS) and DX (LDT), and skips any that is 0.
; These bytes mean the same in 16-, 32- and 64-bit code.
%macro load_selectors 0
    mov al, STEP_DATA
    test bx, bx
    jz short %%tss
    mov ds, bx
    mov es, bx
    mov fs, bx
    mov gs, bx
    mov ss, bx
%%tss:
    mov al, STEP_TSS
    test cx, cx
    jz short %%ldt
    ltr cx
%%ldt:
    mov al, STEP_LDT
    lldt dx
%endmacro

stub:
%include "leave-flat.asm"
%include "real-mode.asm"
%include "long-mode.asm"
%include "landing.asm"
stub_end:

times 0x1000 - ($ - stub) db 0
%include "plan.asm"
