/* Gives each instruction its callbacks when QEMU translates it, and keeps track of which code is new. */

#include <pthread.h>

#include "plugin.h"

/* So many of the firmware's first blocks serve to test how this QEMU reports accesses. */
enum { TEST_BLOCKS = 64 };
enum { VECTOR_TABLE_END = 0x400 };

static _Atomic uint64_t newest_block;
static _Atomic uint64_t translations;
static pthread_once_t first_translation = PTHREAD_ONCE_INIT;

bool is_newest_block(uint64_t address)
{
    return address == GET(newest_block);
}

/* Above 32 MiB, addresses share bits. shared-state.ts has the same formula. */
static bool runs_first_time(uint64_t address)
{
    const uint32_t golden_ratio = 0x9e3779b1;
    uint32_t mixed = ((uint32_t)(address >> 24) * golden_ratio) >> 7;
    uint32_t bit = (address ^ mixed) % RAN_BITS;
    uint8_t mask = 1 << (bit % 8);
    return !(atomic_fetch_or(&shared->ran[bit / 8], mask) & mask);
}

static void count_fresh_block(void)
{
    atomic_fetch_add(&shared->fresh, 1);
    if (GET(shared->log_is_muted)) {
        SET(log_is_wanted, true);
    }
}

static void watch_instruction(void *instruction, struct decoded decoded, bool with_plain_loads)
{
    watch_held_write(instruction, decoded);
    watch_transfer(instruction, decoded.kind);
    watch_last_run(instruction, decoded.kind);
    watch_for_probe(instruction, decoded.kind);
    if (decoded.kind == HALT) {
        watch_halt(instruction);
    } else if (decoded.kind == ZERO_BYTES) {
        watch_zeros(instruction);
    }
    watch_accesses(instruction, decoded, with_plain_loads);
    watch_stores(instruction, decoded);
    bool uses_fs_or_gs = decoded.prefix == FS || decoded.prefix == GS;
    uint64_t site = qemu_plugin_insn_vaddr(instruction);
    if (uses_fs_or_gs && !is_skipped(site)) {
        SET(shared->used_segment_prefix, 1);
    }
    bool may_be_real_mode = site < 1 << 20;
    if (decoded.has_address_prefix && may_be_real_mode && !is_skipped(site)) {
        SET(shared->used_address_prefix, 1);
    }
}

void on_translation(void *first, void *second)
{
    void *block = block_of(first, second);
    uint64_t start = qemu_plugin_tb_vaddr(block);
    uint64_t number = atomic_fetch_add(&translations, 1);
    bool is_test = number < TEST_BLOCKS;
    pthread_once(&first_translation, watch_host_events);
    if (number == TEST_BLOCKS) {
        finish_callers_test();
    }
    /* Until a kernel's entry only the firmware runs, and to watch that takes as long as the rest of a small run. */
    if (!is_test && !GET(shared->recording) && !GET(shared->watches_firmware) && !mark_at(start)) {
        if (runs_first_time(start)) {
            count_fresh_block();
        }
        return;
    }
    report_gate_writes();
    watch_block(block);

    enum instruction_kind previous = OTHER;
    bool is_fresh = false;
    bool with_plain_loads = take_unseen_transfer() || GET(shared->narrow_segments) & PLAIN_SEGMENTS;
    size_t count = qemu_plugin_tb_n_insns(block);
    for (size_t each = 0; each < count; each++) {
        void *instruction = qemu_plugin_tb_get_insn(block, each);
        uint8_t buffer[LONGEST_INSTRUCTION];
        const uint8_t *bytes = instruction_bytes(instruction, buffer);
        struct decoded decoded = decode(bytes, qemu_plugin_insn_size(instruction));
        bool is_new = runs_first_time(qemu_plugin_insn_vaddr(instruction));
        is_fresh |= is_new;
        if (each == 0 && is_new) {
            SET(newest_block, start);
        }
        if (shows_at_next_instruction(previous)) {
            watch_after_transfer(instruction);
        }
        if (each == 0 && start < VECTOR_TABLE_END) {
            watch_low_code(instruction);
        }
        if (is_test) {
            learn_store_direction(instruction);
            test_callers(instruction);
        }
        /* A replay may close its record while the CPU is held before a WRMSR, which has to be in it then. */
        if (decoded.kind == WRITE_MSR) {
            watch_for_record(instruction, bytes, decoded.kind, each == 0);
        }
        watch_printing(instruction, decoded, previous);
        watch_instruction(instruction, decoded, with_plain_loads);
        with_plain_loads |= GET(shared->watches_segments) && shows_at_next_instruction(decoded.kind);
        if (decoded.kind != WRITE_MSR) {
            watch_for_record(instruction, bytes, decoded.kind, each == 0);
        }
        previous = decoded.kind;
    }
    if (is_fresh) {
        count_fresh_block();
    }
}
