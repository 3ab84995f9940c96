; The probe kernel. It runs a list of records, each one instruction in one ring,
; and writes what happened into the record. gdtlab defines the addresses in capitals.
;
; Only its own window is mapped. So an access or a far jump that passes the
; segment checks ends in a page fault, and CR2 shows the address that it reached.
; Its own segments sit at the top of the LDT, which leaves the user's GDT exact.

struc record
    .routine:  resd 1               ; 0 ends the list
    .cs:       resw 1               ; the segments to run on
    .ss:       resw 1
    .selector: resd 1               ; operands, which arrive in EBX, ECX and RSI
    .stack:    resd 1
    .offset:   resq 1
    .vector:   resb 1               ; results
    .zf:       resb 1
               resw 1
    .value:    resd 1               ; an error code, or what the instruction gave
    .new_cs:   resw 1
    .new_ss:   resw 1
    .entered:  resd 1               ; CS and SS after the SYSCALL that ended the probe
    .cr2:      resq 1
    .sp:       resq 1
endstruc

PASSED equ 0x40                     ; in place of a vector

bits 32
probe_start:
    mov esp, STACK
    lgdt [probe_gdtr]
    mov eax, 0x30                   ; CR4.PSE and CR4.PAE
    cmp byte [IS_LONG], 0
    jne .long
    mov al, 0x10
    mov cr4, eax
    mov ecx, 0x174                  ; SYSENTER_CS, _ESP and _EIP
    mov eax, RING0_CODE
    xor edx, edx
    wrmsr
    inc ecx
    mov eax, STACK
    wrmsr
    inc ecx
    mov eax, collect32
    wrmsr
    call .paging
    jmp begin32
.long:
    mov cr4, eax
    mov ecx, 0xc0000080             ; EFER.LME and EFER.SCE
    mov eax, 0x101
    xor edx, edx
    wrmsr
    inc ecx                         ; STAR
    mov eax, [STAR]
    mov edx, [STAR + 4]
    wrmsr
    inc ecx                         ; LSTAR
    mov eax, collect64
    xor edx, edx
    wrmsr
    call .paging
    jmp 0x08:begin64
.paging:
    mov eax, [PAGE_TABLES]
    mov cr3, eax
    mov eax, 0x80000011
    mov cr0, eax
    ret

probe_gdtr:
    dw 15
    dd .table
.table:
    dq 0, 0x00af9b000000ffff

; The same text serves both sizes of code.
%macro for_size 1
    bits %1
    %define sized(name) name %+ %1
    %if %1 = 64
        %define wide(name) r %+ name
        %define WORD_SIZE 8
        %define interrupt_return iretq
    %else
        %define wide(name) e %+ name
        %define WORD_SIZE 4
        %define interrupt_return iretd
    %endif
%endmacro

for_size 32
%include "probe-loop.asm"
%include "probe-routines.asm"
for_size 64
%include "probe-loop.asm"
%include "probe-routines.asm"
probe_end:
