/*
 * Holds the CPU before an OUT that may end QEMU, or make the user's command end it, and before a write to an MSR,
 * to CR0 or to CR4.
 *
 * A plugin sees no registers, and to hold the CPU at every OUT would slow each byte of output. But a kernel comes to
 * its exit, or sets up its system calls, by code that it has not run before. So the first few after new code are held.
 */

#include "plugin.h"

enum { AFTER_NEW_CODE = 2, EVERY_MSR_WRITE = 32, EVERY_CONTROL_WRITE = 4 };

static bool follows_new_code(struct allowance *allowance)
{
    uint64_t fresh = GET(shared->fresh);
    if (allowance->fresh != fresh) {
        allowance->fresh = fresh;
        allowance->used = 0;
    }
    if (allowance->used == AFTER_NEW_CODE) {
        return false;
    }
    allowance->used++;
    return true;
}

static void hold(struct cpu *cpu, const char *name, uint64_t site)
{
    send_note(cpu, (struct note){.name = name, .waits = true, .site = site, .next = site});
}

static void on_out_to_exit_port(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu) {
        hold(cpu, "exit", address_in(data));
    }
}

static void on_out_to_dx(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    bool is_wanted = options.exit_size > 0 || GET(shared->holds_output);
    if (cpu && is_wanted && !is_skipped(address_in(data)) && follows_new_code(&cpu->outs)) {
        hold(cpu, "out", address_in(data));
    }
}

static void on_out_to_debugcon(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu && GET(shared->holds_output) && !is_skipped(address_in(data))) {
        hold(cpu, "output", address_in(data));
    }
}

static void on_msr_write(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    uint64_t site = address_in(data);
    if (!cpu || is_skipped(site)) {
        return;
    }
    if (follows_new_code(&cpu->msr_writes) || tally(cpu, TALLY_MSR_WRITE, site) <= EVERY_MSR_WRITE) {
        hold(cpu, "wrmsr", site);
    } else {
        COUNT(cpu->shared->unseen_msr_writes);
    }
}

static void on_control_write(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    uint64_t site = address_in(data);
    if (cpu && !is_skipped(site) && tally(cpu, TALLY_CONTROL_WRITE, site) <= EVERY_CONTROL_WRITE) {
        hold(cpu, "writing", site);
    }
}

void watch_held_write(void *instruction, struct decoded decoded)
{
    if (decoded.kind == OUT_TO_CONSTANT && decoded.port - options.exit_port < options.exit_size) {
        call_before(instruction, on_out_to_exit_port);
    } else if (decoded.kind == OUT_TO_CONSTANT && decoded.port == DEBUGCON_PORT) {
        call_before(instruction, on_out_to_debugcon);
    } else if (decoded.kind == OUT_TO_DX && (options.exit_size > 0 || options.is_users_qemu)) {
        call_before(instruction, on_out_to_dx);
    } else if (decoded.kind == WRITE_MSR) {
        call_before(instruction, on_msr_write);
    } else if (decoded.kind == WRITE_CR0 || decoded.kind == WRITE_CR4) {
        call_before(instruction, on_control_write);
    }
}
