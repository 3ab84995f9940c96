/* What differs between QEMU's releases. */

#include "qemu-api.h"

#include <stdlib.h>

#include "shared-state.h"

/* Never called. That they exist tells the releases apart. */
EXPORTED void *qemu_plugin_scoreboard_new(size_t size) __attribute__((weak));
EXPORTED void qemu_plugin_set_pc(uint64_t address) __attribute__((weak));

EXPORTED int qemu_plugin_version;

/*
 * QEMU 9.0 brought scoreboards, and refuses version 1. Earlier ones refuse anything higher. 11.1 refuses all below 7,
 * and has no call that tells it from 11.0, for which gdtlab tries again with the variable set.
 */
__attribute__((constructor)) static void choose_version(void)
{
    if (qemu_plugin_set_pc && !getenv("GDTLAB_OLDER_PLUGIN")) {
        qemu_plugin_version = 7;
    } else if (qemu_plugin_scoreboard_new) {
        qemu_plugin_version = 2;
    } else {
        qemu_plugin_version = 1;
    }
}

void *block_of(void *first, void *second)
{
    return qemu_plugin_version >= 7 ? first : second;
}

/* Up to QEMU 9.0 the call returns a pointer. Later it fills the buffer and returns a size. */
const uint8_t *instruction_bytes(const void *instruction, uint8_t buffer[LONGEST_INSTRUCTION])
{
    uintptr_t result = qemu_plugin_insn_data(instruction, buffer, LONGEST_INSTRUCTION);
    return result <= LONGEST_INSTRUCTION ? buffer : (const uint8_t *)result;
}

bool ram_address(uint32_t info, uint64_t linear, uint64_t *physical)
{
    void *place = qemu_plugin_get_hwaddr(info, linear);
    if (!place || qemu_plugin_hwaddr_is_io(place)) {
        return false;
    }
    *physical = qemu_plugin_hwaddr_phys_addr(place);
    uint64_t high_ram_offset = GET(shared->high_ram_offset);
    if (high_ram_offset && *physical >= high_ram_offset) {
        *physical += (UINT64_C(1) << 32) - high_ram_offset;
    }
    return true;
}

static void *data_of(const void *instruction)
{
    return (void *)(uintptr_t)qemu_plugin_insn_vaddr(instruction);
}

void call_before(void *instruction, run_callback callback)
{
    qemu_plugin_register_vcpu_insn_exec_cb(instruction, callback, NO_REGISTERS, data_of(instruction));
}

void call_after_access(void *instruction, memory_callback callback, int direction)
{
    qemu_plugin_register_vcpu_mem_cb(instruction, callback, NO_REGISTERS, direction, data_of(instruction));
}
