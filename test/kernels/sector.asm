; A boot sector that enters protected mode. It is correct unless a -D option plants a mistake.

%ifndef NO_ORG
org 0x7c00
%endif
bits 16
start:
    cli
%ifdef WRONG_DS
    mov ax, 0x1000
%else
    xor ax, ax
%endif
    mov ds, ax
%ifdef REAL_ONLY
    jmp $
%endif
%ifdef WRITES
    mov ax, 0x0301                  ; writes this sector over the next
    mov bx, 0x7c00
    mov cx, 2
    mov dh, 0
    int 0x13
    cli                             ; some BIOSes come back with interrupts on
%endif
    lgdt [gdt_descriptor]
    mov eax, cr0
    or al, 1
    mov cr0, eax
%ifdef UNREAL
    mov bx, 0x10
    mov ds, bx
    %if UNREAL = 2
    mov ss, bx
    %endif
    and al, ~1
    mov cr0, eax
    mov esp, 0x14000
    mov eax, [esp - 8]
    hlt
%endif
    jmp 0x08:protected

bits 32
protected:
    mov ax, 0x10
    mov ds, ax
    mov es, ax
    mov ss, ax
    mov esp, 0x90000
    hlt

gdt_start:
    dq 0
gdt_code:
    dw 0xffff, 0
    db 0, 10011010b, 11001111b, 0
gdt_data:
    dw 0xffff, 0
    db 0, 10010010b, 11001111b
%ifdef NINE_BYTES
    dw 0
%else
    db 0
%endif
gdt_end:

gdt_descriptor:
%ifdef LIMIT
    dw LIMIT
%else
    dw gdt_end - gdt_start - 1
%endif
%ifdef PADDED
    dw 0
%endif
    dd gdt_start

times 510 - ($ - $$) db 0
dw 0xaa55
