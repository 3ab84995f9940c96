/* As much of QEMU's plugin interface as this plugin calls. Distributions do not all ship QEMU's own header. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define EXPORTED __attribute__((visibility("default")))

typedef void (*run_callback)(unsigned cpu, void *data);
typedef void (*memory_callback)(unsigned cpu, uint32_t info, uint64_t linear, void *data);

enum { NO_REGISTERS = 0 };
enum { LOADS = 1, STORES = 2, LOADS_AND_STORES = 3 };
enum { LONGEST_INSTRUCTION = 16 };

#pragma GCC visibility push(default)
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id, void (*callback)(void *first, void *second), void *data);
void qemu_plugin_register_atexit_cb(uint64_t id, void (*callback)(void), void *data);
void qemu_plugin_register_vcpu_tb_exec_cb(void *block, run_callback, int flags, void *data);
void qemu_plugin_register_vcpu_insn_exec_cb(void *instruction, run_callback, int flags, void *data);
void qemu_plugin_register_vcpu_mem_cb(void *instruction, memory_callback, int flags, int direction, void *data);
uint64_t qemu_plugin_tb_vaddr(const void *block);
size_t qemu_plugin_tb_n_insns(const void *block);
void *qemu_plugin_tb_get_insn(const void *block, size_t index);
uint64_t qemu_plugin_insn_vaddr(const void *instruction);
size_t qemu_plugin_insn_size(const void *instruction);
uintptr_t qemu_plugin_insn_data(const void *instruction, void *buffer, size_t size);
unsigned qemu_plugin_mem_size_shift(uint32_t info);
bool qemu_plugin_mem_is_store(uint32_t info);
void *qemu_plugin_get_hwaddr(uint32_t info, uint64_t linear);
bool qemu_plugin_hwaddr_is_io(const void *place);
uint64_t qemu_plugin_hwaddr_phys_addr(const void *place);
void qemu_plugin_outs(const char *text);
#pragma GCC visibility pop

/* The block, among the two arguments of the callback for a translation. */
void *block_of(void *first, void *second);

const uint8_t *instruction_bytes(const void *instruction, uint8_t buffer[LONGEST_INSTRUCTION]);

/* False for a device's memory. */
bool ram_address(uint32_t info, uint64_t linear, uint64_t *physical);

/* Every callback gets the address of its instruction as its data. */
static inline uint64_t address_in(void *data)
{
    return (uintptr_t)data;
}

void call_before(void *instruction, run_callback callback);
void call_after_access(void *instruction, memory_callback callback, int direction);
