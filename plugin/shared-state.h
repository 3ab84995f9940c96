/*
 * A file that gdtlab and the plugin both have open. harness/engines/qemu/plugin/shared-state.ts states the same layout.
 * Raise LAYOUT_VERSION in both when it changes. Each side writes its version and size, and checks the other's.
 */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

enum { LAYOUT_VERSION = 6 };
enum { MOST_CPUS = 256, MOST_RANGES = 256, MOST_MARKS = 512, MOST_LOOP_WORDS = 512 };
enum { PAGE = 4096, RAN_BITS = 1 << 25 };

typedef _Atomic uint64_t shared_word;
typedef _Atomic uint8_t shared_byte;

/* Nothing is published through these fields, so no order is needed between them. */
#define GET(field) atomic_load_explicit(&(field), memory_order_relaxed)
#define SET(field, value) atomic_store_explicit(&(field), (value), memory_order_relaxed)
/* For a counter that only one CPU writes. */
#define COUNT(field) SET(field, GET(field) + 1)

/* The last run of one kind of instruction on one CPU. `order` counts up. */
struct last_run {
    uint64_t site;
    uint64_t order;
};

struct last_runs {
    struct last_run fast_return;
    struct last_run fast_call;
    struct last_run swapgs;
    struct last_run earlier_swapgs;
    struct last_run load_fs;
    struct last_run load_gs;
    struct last_run cr3;
    struct last_run cr0;
};

/* Written by that CPU alone. */
struct shared_cpu {
    shared_word blocks;
    shared_word halts;
    shared_word unseen_msr_writes;
    shared_word paused_at;  /* the block at whose start it waits, or 0 */
    shared_word retries;    /* how often in a row one instruction has faulted again as soon as its handler returned */
    shared_word retried_at; /* `blocks` at the last of those */
    uint64_t cache_line[2];
    struct last_runs now;
    struct last_runs at_mark;
};

/* Memory within one page that holds a descriptor table. */
struct range {
    shared_word linear;
    shared_word physical;
    shared_word length;
    shared_word holds_gates;
};

struct mark {
    shared_word address;
    shared_word stops; /* how often the CPU is held there, before only every 2^n-th time is */
    shared_word is_handler;
};

/* The linear addresses that a segment register lets an instruction write to. */
struct window {
    shared_word start;
    shared_word size;
};

/* What one ring held when it was last seen. */
struct ring {
    shared_word code_from;
    shared_word code_to; /* 0 if it has not been seen outside 64-bit code */
    struct window windows[6]; /* by enum segment */
};

struct shared_state {
    shared_word gdtlab_version;
    shared_word gdtlab_size;
    shared_word plugin_version;
    shared_word plugin_size;

    /* Written by gdtlab. */
    shared_word recording;
    shared_word skips_firmware;
    shared_word boot;       /* counts the resets */
    shared_word generation; /* changes when every store is to be noted afresh */
    shared_word watches_segments; /* outside real mode and 64-bit code */
    shared_word narrow_segments;  /* a bit for each enum segment that is not flat in some ring */
    shared_word segment_states;   /* counts the different sets of windows */
    struct ring rings[4];
    shared_word stray_from;
    shared_word stray_to;
    shared_word log_is_muted;
    shared_word pause;
    shared_word probe;      /* a new number for each loop probe, or 0 for none */
    shared_word probed_cpu;
    shared_word holds_output;
    shared_word holds_after_output; /* 0, or how many OUTs the awaited text needs at least; the plugin counts down */
    shared_word watches_firmware; /* also before the recording starts */
    shared_word high_ram_offset;  /* where QEMU gives offsets into RAM for addresses: that of the RAM at 4 GiB, or 0 */
    shared_word range_count;
    shared_word mark_count;
    struct range ranges[MOST_RANGES];
    struct mark marks[MOST_MARKS];
    shared_byte range_offsets[PAGE]; /* whether any range has these low 12 bits */
    shared_byte mark_offsets[PAGE];

    /* Written by the plugin. */
    shared_word fresh; /* blocks that held an instruction never seen before */
    shared_word cannot_tell_callers;
    shared_word has_unwatched_cpus;
    shared_word suspect_accesses;
    shared_word used_segment_prefix; /* FS or GS, or CS for a store */
    shared_word used_address_prefix; /* below 1 MiB */
    shared_word input_has_ended;
    shared_word loop_blocks;
    shared_word loop_polls;
    shared_word loop_word_count;
    shared_word loop_words[MOST_LOOP_WORDS];
    uint64_t cache_line[2];
    struct shared_cpu cpus[MOST_CPUS];
    shared_byte ran[RAN_BITS / 8];
};

extern struct shared_state *shared;
