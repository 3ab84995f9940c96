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
    OUT_BYTE_STRING,
    WRITE_MSR,
    WRITE_CR3,
    WRITE_CR4,
    LOAD_SEGMENT, /* DS, ES or SS */
    LOAD_FS,
    LOAD_GS,
    SWAP_GS,
};

/* The port of QEMU's debug console. */
enum { DEBUGCON_PORT = 0xe9 };

/* In the order of their numbers in an instruction. */
enum segment { ES, CS, SS, DS, FS, GS, SEGMENTS };

struct decoded {
    enum instruction_kind kind;
    enum segment prefix; /* SEGMENTS for none */
    bool has_address_prefix;
    uint16_t port; /* of OUT_TO_CONSTANT */
};

struct decoded decode(const uint8_t *bytes, size_t size);
