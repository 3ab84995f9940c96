/*
 * For a replay: a record of each instruction that runs, and of the physical address of each load and store.
 *
 * Only the latest events fit. So the stores to each quadword are counted too, and a further replay can end its record
 * at the store that matters. harness/engines/qemu/plugin/execution-record.ts states the same layout.
 */

#include <string.h>

#include "plugin.h"

enum { RECORD_VERSION = 1 };
enum { MOST_INSTRUCTIONS = 1 << 20, MOST_EVENTS = 1 << 23, COUNTED_QUADWORDS = 1 << 26 };

/* An event has its type in bits 1:0, log2 of an access's size in 4:2, the CPU in 15:8, and its subject from bit 16 up. */
enum event_type { RUN = 0, LOAD = 1, STORE = 2 };
enum { SIZE_SHIFT = 2, CPU_SHIFT = 8, SUBJECT_SHIFT = 16 };
static const uint64_t DEVICE_MEMORY = UINT64_C(0xffffffffff00);

struct recorded_instruction {
    uint64_t address;
    uint8_t bytes[LONGEST_INSTRUCTION];
    uint32_t size;
    uint32_t starts_block;
};

struct execution_record {
    shared_word version;
    shared_word is_closed;
    shared_word last_quadword; /* the record closes after this one's last_count-th store, if that is not 0 */
    shared_word last_count;
    shared_word event_count;
    shared_word instruction_count;
    uint64_t cache_line[2];
    struct recorded_instruction instructions[MOST_INSTRUCTIONS];
    shared_word events[MOST_EVENTS];
    _Atomic uint32_t store_counts[COUNTED_QUADWORDS];
};

static struct execution_record *record;
static atomic_bool closes_at_next_instruction;
/* Of the instruction that each CPU runs. */
static struct {
    void *number;
    bool has_stored;
} running[MOST_CPUS];

const char *open_execution_record(const char *path)
{
    const char *problem = map_file(path, sizeof *record, (void **)&record);
    if (!problem && GET(record->version) != RECORD_VERSION) {
        return "its layout is not that of this plugin's record";
    }
    return problem;
}

/* How many events have been recorded. 0 where there is no record. */
uint64_t record_position(void)
{
    return record ? GET(record->event_count) : 0;
}

static bool is_open(void)
{
    return GET(shared->recording) && !GET(record->is_closed);
}

static void add_event(unsigned cpu, enum event_type type, unsigned size_shift, uint64_t subject)
{
    uint64_t number = atomic_fetch_add_explicit(&record->event_count, 1, memory_order_relaxed);
    uint64_t event = type | size_shift << SIZE_SHIFT | (cpu % MOST_CPUS) << CPU_SHIFT | subject << SUBJECT_SHIFT;
    SET(record->events[number % MOST_EVENTS], event);
}

static void on_instruction(unsigned cpu, void *data)
{
    running[cpu % MOST_CPUS].number = data;
    running[cpu % MOST_CPUS].has_stored = false;
    if (GET(closes_at_next_instruction)) {
        SET(record->is_closed, 1);
    }
    if (is_open()) {
        add_event(cpu, RUN, 0, (uintptr_t)data);
    }
}

static void count_store(uint64_t quadword)
{
    if (quadword >= COUNTED_QUADWORDS) {
        return;
    }
    uint32_t count = atomic_fetch_add_explicit(&record->store_counts[quadword], 1, memory_order_relaxed) + 1;
    if (quadword == GET(record->last_quadword) && count == GET(record->last_count)) {
        SET(closes_at_next_instruction, true);
    }
}

static void on_access(unsigned cpu, uint32_t info, uint64_t linear, void *data)
{
    uint64_t physical;
    (void)data;
    if (!is_open()) {
        return;
    }
    if (!ram_address(info, linear, &physical)) {
        physical = DEVICE_MEMORY;
    }
    unsigned size_shift = qemu_plugin_mem_size_shift(info);
    bool is_store = qemu_plugin_mem_is_store(info);
    add_event(cpu, is_store ? STORE : LOAD, size_shift, physical);
    if (!is_store) {
        return;
    }
    uint64_t last = (physical + (1u << size_shift) - 1) / 8;
    for (uint64_t quadword = physical / 8; quadword <= last; quadword++) {
        count_store(quadword);
    }
}

/* A newer QEMU makes many rounds of a REP in one run of the instruction. The record has a run for each store. */
static void on_string_access(unsigned cpu, uint32_t info, uint64_t linear, void *data)
{
    if (running[cpu % MOST_CPUS].has_stored) {
        on_instruction(cpu, running[cpu % MOST_CPUS].number);
    }
    running[cpu % MOST_CPUS].has_stored = qemu_plugin_mem_is_store(info);
    on_access(cpu, info, linear, data);
}

void watch_for_record(void *instruction, const uint8_t *bytes, enum instruction_kind kind, bool starts_block)
{
    if (!record) {
        return;
    }
    uint64_t number = atomic_fetch_add(&record->instruction_count, 1);
    if (number >= MOST_INSTRUCTIONS) {
        SET(record->is_closed, 1);
        return;
    }
    struct recorded_instruction *entry = &record->instructions[number];
    size_t size = qemu_plugin_insn_size(instruction);
    entry->address = qemu_plugin_insn_vaddr(instruction);
    entry->size = size < LONGEST_INSTRUCTION ? size : LONGEST_INSTRUCTION;
    entry->starts_block = starts_block;
    memcpy(entry->bytes, bytes, entry->size);
    qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_instruction, NO_REGISTERS, (void *)(uintptr_t)number);
    call_after_access(instruction, kind == STRING_OPERATION ? on_string_access : on_access, LOADS_AND_STORES);
}
