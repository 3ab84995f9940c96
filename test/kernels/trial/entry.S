.section .boot, "ax"
.long 0x1badb002, 0, -0x1badb002
.globl start
start:
    movl $0x83, boot_directory - 0xc0000000
    movl $0x83, boot_directory - 0xc0000000 + 768 * 4
    movl $boot_directory - 0xc0000000, %eax
    movl %eax, %cr3
    movl %cr4, %eax
    orl $0x10, %eax
    movl %eax, %cr4
    movl %cr0, %eax
    orl $0x80010000, %eax
    movl %eax, %cr0
    movl $boot_stack + 4096, %esp
    movl $kmain, %eax
    call *%eax

.text
.globl on_timer, on_system_call, on_page_fault, on_protection_fault, resume
on_timer:
    pushl $0
    pushl $32
    jmp save
on_system_call:
    pushl $0
    pushl $0x80
    jmp save
on_page_fault:
    pushl $14
    jmp save
on_protection_fault:
    pushl $13
save:
    pushl %ds
    pushl %es
    pushal
    movw $0x10, %ax
    movw %ax, %ds
    movw %ax, %es
    pushl %esp
    call trap
    jmp restore
resume:
    movl 4(%esp), %eax
restore:
    movl %eax, %esp
    popal
    popl %es
    popl %ds
    addl $8, %esp
    iret

.section .user, "ax"
    movl $20, %ebx
1:  pushl %ebx
    movl $200000, %ecx
2:  loop 2b
    int $0x80
    popl %ebx
    decl %ebx
    jnz 1b
3:  jmp 3b

.bss
.align 4096
boot_directory: .skip 4096
boot_stack: .skip 4096
