; A disk image for an ordinary BIOS, as a hard disk or a 1.44 MB floppy.
; Assemble with: nasm -f bin disk.asm -o gdt.img

%include "origin.asm"

bits 16
boot_sector:
    xor ax, ax
    mov ss, ax
    mov sp, 0x7c00
    sti

    push dx                         ; DL is the boot drive
    mov ah, 0x08                    ; its geometry
    int 0x13
    jc .failed
    and cx, 0x3f
    mov si, cx                      ; sectors in a track
    movzx di, dh
    inc di                          ; heads

    mov bp, 1                       ; the next sector
.read:
    lea ax, [bp - 1]
    shl ax, 5
    add ax, ORIGIN >> 4
    mov es, ax
    mov ax, bp
    xor dx, dx
    div si
    mov cl, dl
    inc cl                          ; sector
    xor dx, dx
    div di
    mov ch, al                      ; cylinder
    mov dh, dl                      ; head
    pop ax
    push ax
    mov dl, al
    xor bx, bx
    mov ax, 0x0201                  ; read one sector to ES:BX
    int 0x13
    jc .failed
    inc bp
    cmp bp, (payload_end - payload + 511) / 512
    jbe .read
    jmp ORIGIN >> 4:real_mode - payload

.failed:
    int 0x18                        ; back to the BIOS, which reports it

times 510 - ($ - boot_sector) db 0
    dw 0xaa55

payload:
%include "payload.asm"
payload_end:
times 1440 * 1024 - ($ - boot_sector) db 0
