; Where the last far jump lands, in the user's code segment, whatever its size.

bits 16
landing:
    load_selectors
    mov al, STEP_DONE
landing_signal:
    out 0xe9, al                    ; the debug console: tells the harness to look
landing_halt:
    hlt
    jmp short landing_halt
landing_end:
