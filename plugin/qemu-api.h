/* As much of QEMU's plugin interface as the lookout calls. Distributions do not all ship QEMU's own header. */

typedef void (*run_callback)(unsigned cpu, void *data);
typedef void (*memory_callback)(unsigned cpu, uint32_t info, uint64_t linear, void *data);
enum { NO_REGISTERS = 0, LOADS = 1, STORES = 2, BOTH = 3 };

void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id, void (*callback)(void *first, void *second), void *data);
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
_Bool qemu_plugin_mem_is_store(uint32_t info);
void *qemu_plugin_get_hwaddr(uint32_t info, uint64_t linear);
_Bool qemu_plugin_hwaddr_is_io(const void *place);
uint64_t qemu_plugin_hwaddr_phys_addr(const void *place);
void qemu_plugin_outs(const char *text);
void qemu_plugin_set_pc(uint64_t address) __attribute__((weak));
void *qemu_plugin_scoreboard_new(size_t size) __attribute__((weak));

/* QEMU 9.0 brought scoreboards, and refuses version 1. Earlier ones refuse anything higher. 11.1 refuses all below 7, and
 * has no call that tells it from 11.0, for which gdtlab tries again with the variable set. */
int qemu_plugin_version;
__attribute__((constructor)) static void choose_version(void)
{
    qemu_plugin_version = qemu_plugin_set_pc && !getenv("GDTLAB_OLDER_PLUGIN") ? 7 : qemu_plugin_scoreboard_new ? 2 : 1;
}

/* From version 7 on, the block is the first argument of the callback for a translation. */
static void *block_of(void *first, void *second)
{
    return qemu_plugin_version >= 7 ? first : second;
}

/* Up to QEMU 9.0 the call returns a pointer. Later it fills the buffer and returns a size. */
static const uint8_t *instruction_bytes(const void *instruction, uint8_t buffer[16])
{
    uintptr_t result = qemu_plugin_insn_data(instruction, buffer, 16);
    return result <= 16 ? buffer : (const uint8_t *)result;
}
