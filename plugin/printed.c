/*
 * Holds the CPU just after an OUT that may have printed a byte, while a test waits for a text. If the byte completes the
 * text, gdtlab stops the guest before it lets the CPU go on.
 */

#include "plugin.h"

void hold_if_printed(struct cpu *cpu, uint64_t address)
{
    if (cpu->has_printed) {
        cpu->has_printed = false;
        send_note(cpu, (struct note){.name = "printed", .waits = true, .site = address, .next = address});
    }
}

static void before_out(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    uint64_t to_go = GET(shared->holds_after_output);
    if (!cpu || to_go == 0 || is_skipped(address_in(data))) {
        return;
    }
    if (to_go == 1 || !atomic_compare_exchange_strong(&shared->holds_after_output, &to_go, to_go - 1)) {
        cpu->has_printed = true;
    }
}

/* A REP may print any number of bytes. */
static void before_string_out(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu && GET(shared->holds_after_output) && !is_skipped(address_in(data))) {
        cpu->has_printed = true;
    }
}

static void after_out(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu) {
        hold_if_printed(cpu, address_in(data));
    }
}

/* After an OUT that ends its block, the hold comes at the start of the next. */
void watch_printing(void *instruction, struct decoded decoded, enum instruction_kind previous)
{
    if (!options.is_driven) {
        return;
    }
    if (previous == OUT_TO_DX || previous == OUT_TO_CONSTANT || previous == OUT_BYTE_STRING) {
        call_before(instruction, after_out);
    }
    if (decoded.kind == OUT_TO_DX || (decoded.kind == OUT_TO_CONSTANT && decoded.port == DEBUGCON_PORT)) {
        call_before(instruction, before_out);
    } else if (decoded.kind == OUT_BYTE_STRING) {
        call_before(instruction, before_string_out);
    }
}
