/* What the plugin knows of each CPU. Only that CPU's thread touches it, but for the one atomic field. */
#pragma once

#include "opcodes.h"
#include "shared-state.h"

struct tally;

struct cpu {
    _Alignas(64) unsigned index;
    struct shared_cpu *shared;
    struct tally *tallies;

    /* blocks.c */
    uint64_t block;

    /* transfers.c */
    enum instruction_kind begun; /* an instruction whose effect shows at the next one */
    bool is_due;
    bool is_announced;
    unsigned like_returns;
    uint64_t site;
    uint64_t operand;
    uint64_t returned_to;
    uint64_t serialiser; /* an IRET that goes to the next instruction, and so ends no handler */

    /* last-runs.c */
    uint64_t order;

    /* stores.c */
    atomic_bool wrote_table;
    bool has_printed;
    uint64_t plain_page; /* the last page that was found to hold no range */

    /* stray-code.c */
    unsigned zeros;
    uint64_t zeros_end;
    uint64_t before_zeros;

    /* held-writes.c */
    struct allowance {
        uint64_t fresh;
        unsigned used;
    } outs, msr_writes;

    /* handlers.c */
    uint64_t faulted_block;
    uint64_t faulted_block_runs;

    /* log-muting.c */
    uint64_t flood_fresh;
    uint64_t flood_returns;
    uint64_t muted_returns;
    uint64_t unlogged_handler;
    uint64_t unlogged_from;
    bool returned_since_unlogged;

    /* loop-probe.c */
    struct loop_probe {
        uint64_t number;
        uint64_t anchor;
        uint64_t blocks_since_visit;
        unsigned visits;
        unsigned words;
        int64_t open_calls;
        bool is_collecting;
    } probe;
};

extern struct cpu cpus[MOST_CPUS];

void init_cpus(void);

/* NULL for a CPU that the shared state has no room for. It runs unwatched, and the report says so. */
static inline struct cpu *cpu_of(unsigned index)
{
    if (index < MOST_CPUS) {
        return &cpus[index];
    }
    SET(shared->has_unwatched_cpus, 1);
    return NULL;
}

enum tally_kind {
    TALLY_TRANSFER,
    TALLY_NEW_TARGET,
    TALLY_ARRIVAL,
    TALLY_CALL_SITES,
    TALLY_MARK,
    TALLY_HANDLER_ENTRY,
    TALLY_ACCESS,
    TALLY_TABLE_WRITE,
    TALLY_LOW_CODE,
    TALLY_HALT,
    TALLY_MSR_WRITE,
    TALLY_CONTROL_WRITE,
};

/* Counts one more of something in this boot. A count that is pushed out of its slot starts again, which costs only time. */
uint64_t tally(struct cpu *cpu, enum tally_kind kind, uint64_t address);
uint64_t tally_so_far(struct cpu *cpu, enum tally_kind kind, uint64_t address);

/* The first few times, and then every 2^n-th. */
static inline bool is_due(uint64_t count, uint64_t first)
{
    return count <= first || (count & (count - 1)) == 0;
}

/* Whether code at this address is no part of the history. */
static inline bool is_skipped(uint64_t address)
{
    enum { FIRMWARE_START = 0xc0000, FIRMWARE_END = 0x100000 };
    bool is_firmware = address >= FIRMWARE_START && address < FIRMWARE_END;
    return !GET(shared->recording) || (is_firmware && GET(shared->skips_firmware));
}
