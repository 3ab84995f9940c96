/* What happens at the start of each block, where a CPU's registers are whole and it can be held. */

#include <unistd.h>

#include "plugin.h"

/* QEMU's monitor may be waiting for this CPU while gdtlab waits for the monitor, so a pause has to end by itself. */
enum { PAUSE_STEP_MICROSECONDS = 200, MOST_PAUSE_STEPS = 5000 };

/* Unlike the monitor's `stop`, it shows to neither the user's debugger nor their own monitor. */
static void pause_cpu(struct cpu *cpu, uint64_t address)
{
    SET(cpu->shared->paused_at, address);
    for (unsigned step = 0; GET(shared->pause); step++) {
        if (step == MOST_PAUSE_STEPS) {
            SET(shared->pause, 0);
        }
        usleep(PAUSE_STEP_MICROSECONDS);
    }
    SET(cpu->shared->paused_at, 0);
}

/* A 32-bit address wraps, and QEMU does not always wrap it. */
struct mark *mark_at(uint64_t address)
{
    uint64_t count = GET(shared->mark_count);
    for (uint64_t each = 0; each < count && each < MOST_MARKS; each++) {
        if ((uint32_t)GET(shared->marks[each].address) == (uint32_t)address) {
            return &shared->marks[each];
        }
    }
    return NULL;
}

static void pass_mark(struct cpu *cpu, struct mark *mark, uint64_t address)
{
    cpu->like_returns = 0;
    cpu->shared->at_mark = cpu->shared->now;
    if (GET(mark->is_handler)) {
        enter_handler(cpu, address);
    }
    if (GET(shared->log_is_muted)) {
        return;
    }
    bool waits = is_due(tally(cpu, TALLY_MARK, address), GET(mark->stops));
    send_note(cpu, (struct note){.name = "mark", .waits = waits, .site = cpu->block, .next = address});
}

RARE static void before_block(struct cpu *cpu, uint64_t address)
{
    if (cpu->begun != OTHER) {
        finish_transfer(cpu, address);
    }
    if (GET(cpu->wrote_table) && atomic_exchange(&cpu->wrote_table, false)) {
        send_note(cpu, (struct note){.name = "write", .waits = true, .next = address});
    }
    struct mark *mark = GET(shared->mark_offsets[address % PAGE]) ? mark_at(address) : NULL;
    if (mark) {
        pass_mark(cpu, mark, address);
    }
    if (GET(log_is_wanted)) {
        ask_for_log(cpu);
    }
    if (GET(shared->probe) || cpu->probe.is_collecting) {
        probe_block(cpu, address);
    }
    hold_if_printed(cpu, address);
    if (GET(shared->pause)) {
        pause_cpu(cpu, address);
    }
    if (address != cpu->zeros_end || address == 0) {
        cpu->before_zeros = cpu->block;
    }
    cpu->block = address;
}

static void on_block(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    uint64_t address = address_in(data);
    if (!cpu) {
        return;
    }
    COUNT(cpu->shared->blocks);
    cpu->faulted_block_runs += address == cpu->faulted_block;
    bool has_own_work = cpu->begun != OTHER || GET(cpu->wrote_table) || cpu->has_printed || address == cpu->zeros_end;
    bool is_asked = GET(shared->pause) || GET(shared->probe) || cpu->probe.is_collecting || GET(log_is_wanted);
    if (has_own_work || is_asked || GET(shared->mark_offsets[address % PAGE])) {
        before_block(cpu, address);
        return;
    }
    cpu->before_zeros = cpu->block;
    cpu->block = address;
}

void watch_block(void *block)
{
    void *address = (void *)(uintptr_t)qemu_plugin_tb_vaddr(block);
    qemu_plugin_register_vcpu_tb_exec_cb(block, on_block, NO_REGISTERS, address);
}

/* The note saves gdtlab the wait for its next look. */
static void on_halt(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (!cpu) {
        return;
    }
    COUNT(cpu->shared->halts);
    if (!is_skipped(address_in(data)) && tally(cpu, TALLY_HALT, address_in(data)) == 1) {
        send_note(cpu, (struct note){.name = "halt"});
    }
}

void watch_halt(void *instruction)
{
    call_before(instruction, on_halt);
}
