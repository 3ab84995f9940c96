/* Where each CPU last ran some kinds of instruction. To keep that costs no wait. */

#include "plugin.h"

void record_run(struct cpu *cpu, struct last_run *run, uint64_t site)
{
    run->site = site;
    run->order = ++cpu->order;
}

static void on_swapgs(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu) {
        cpu->shared->now.earlier_swapgs = cpu->shared->now.swapgs;
        record_run(cpu, &cpu->shared->now.swapgs, address_in(data));
    }
}

static void on_fs_load(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu) {
        record_run(cpu, &cpu->shared->now.load_fs, address_in(data));
    }
}

static void on_gs_load(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu) {
        record_run(cpu, &cpu->shared->now.load_gs, address_in(data));
    }
}

static void on_cr3_write(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu) {
        record_run(cpu, &cpu->shared->now.cr3, address_in(data));
    }
}

void watch_last_run(void *instruction, enum instruction_kind kind)
{
    if (kind == SWAP_GS) {
        call_before(instruction, on_swapgs);
    } else if (kind == LOAD_FS) {
        call_before(instruction, on_fs_load);
    } else if (kind == LOAD_GS) {
        call_before(instruction, on_gs_load);
    } else if (kind == WRITE_CR3) {
        call_before(instruction, on_cr3_write);
    }
}
