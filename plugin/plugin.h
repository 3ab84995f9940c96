/*
 * A plugin for QEMU's software CPU that tells gdtlab when to look. It judges nothing and changes nothing in the guest.
 *
 * It writes notes into QEMU's log, where they stand in order with the exceptions. After most notes the CPU waits until
 * gdtlab has read its state through the monitor and has sent one byte. A breakpoint would do the same, but each one
 * that is hit makes QEMU translate the whole guest again. harness/engines/qemu/plugin/trace-plugin.ts is the other side.
 *
 * This header lists what each file offers to the others. A function named watch_* adds callbacks to an instruction or
 * a block while QEMU translates it.
 */
#pragma once

#include "cpu-state.h"
#include "opcodes.h"
#include "qemu-api.h"

/* Keeps the work for every block and every store down to a test. */
#define RARE __attribute__((noinline))

/* install.c. They do not change once a CPU runs. */
struct options {
    uint64_t exit_port;
    uint64_t exit_size; /* 0 without an isa-debug-exit */
    bool may_mute_log;
    bool is_users_qemu;
    bool is_driven;
};
extern struct options options;
/* Gives what is wrong, or NULL. */
const char *map_file(const char *path, size_t size, void **memory);

/* notes.c */
struct note {
    const char *name;
    bool waits;
    uint64_t site;
    uint64_t next;
    uint64_t detail;
};
bool connect_to_gdtlab(const char *path);
void send_note(const struct cpu *cpu, struct note note);
void announce_exit(void);
bool announce_signal(int number);

/* translation.c */
void on_translation(void *first, void *second);
bool is_newest_block(uint64_t address);

/* blocks.c */
struct mark *mark_at(uint64_t address);
void watch_block(void *block);
void watch_halt(void *instruction);

/* transfers.c */
bool shows_at_next_instruction(enum instruction_kind kind);
void watch_transfer(void *instruction, enum instruction_kind kind);
void watch_after_transfer(void *instruction);
bool take_unseen_transfer(void);
void finish_transfer(struct cpu *cpu, uint64_t next);

/* last-runs.c */
void watch_last_run(void *instruction, enum instruction_kind kind);
void record_run(struct cpu *cpu, struct last_run *run, uint64_t site);

/* stores.c */
void watch_stores(void *instruction, struct decoded decoded);
void learn_store_direction(void *instruction);
void report_gate_writes(void);

/* suspect-accesses.c */
void test_callers(void *instruction);
void finish_callers_test(void);
/* An instruction with no prefix uses one of these. */
enum { PLAIN_SEGMENTS = 1u << DS | 1u << SS };
void watch_accesses(void *instruction, struct decoded decoded, bool with_plain_loads);
void after_plain_access(unsigned index, uint32_t info, uint64_t linear, uint64_t site, const void *caller);

/* stray-code.c */
void watch_zeros(void *instruction);
void watch_low_code(void *instruction);

/* held-writes.c */
void watch_held_write(void *instruction, struct decoded decoded);

/* printed.c */
void watch_printing(void *instruction, struct decoded decoded, enum instruction_kind previous);
void hold_if_printed(struct cpu *cpu, uint64_t address);

/* handlers.c */
void enter_handler(struct cpu *cpu, uint64_t handler);
void leave_handler(struct cpu *cpu, uint64_t next);

/* log-muting.c */
extern atomic_bool log_is_wanted;
void count_return(struct cpu *cpu, uint64_t next);
void track_unlogged_entry(struct cpu *cpu, uint64_t handler);
void ask_for_log(struct cpu *cpu);

/* loop-probe.c */
void watch_for_probe(void *instruction, enum instruction_kind kind);
void probe_block(struct cpu *cpu, uint64_t address);
void probe_store(struct cpu *cpu, uint32_t info, uint64_t linear);

/* execution-record.c */
const char *open_execution_record(const char *path);
uint64_t record_position(void);
void watch_for_record(void *instruction, const uint8_t *bytes, enum instruction_kind kind, bool starts_block);

/* host-events.c */
void watch_host_events(void);
