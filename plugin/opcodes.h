/* The instructions that the plugin acts on. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum instruction_kind {
    OTHER,
    LOAD_GDT,
    LOAD_IDT,
    LOAD_TR,
    LOAD_LDT,
    WRITE_CR0,
    FAR_TRANSFER,
    SYSTEM_RETURN, /* IRET, SYSRET or SYSEXIT */
    SYSTEM_CALL,   /* SYSCALL or SYSENTER */
    SOFTWARE_INTERRUPT,
    STRING_OPERATION,
    HELPER_STORE, /* QEMU makes its store in a helper: FXSAVE, XSAVE, the x87's stores and what is atomic */
    ZERO_BYTES,
    HALT,
    POLL, /* PAUSE, IN, RDTSC or RDTSCP */
    OUT_TO_CONSTANT,
    OUT_TO_DX,
    WRITE_MSR,
    WRITE_CR3,
    LOAD_FS,
    LOAD_GS,
    SWAP_GS,
};

struct decoded {
    enum instruction_kind kind;
    bool has_cs_prefix;
    bool has_fs_or_gs_prefix;
    uint16_t port; /* of OUT_TO_CONSTANT */
};

struct decoded decode(const uint8_t *bytes, size_t size);
