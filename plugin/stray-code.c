/* A CPU that runs where there is no code: through zeros, or in the BIOS's vector table. */

#include "plugin.h"

/* Two zero bytes are an ADD. So many of them in a row are no code. */
enum { ZEROS_SIZE = 2, ZERO_RUN = 16 };
enum { MOST_LOW_BLOCKS = 8 };

static void on_zeros(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    uint64_t address = address_in(data);
    if (!cpu) {
        return;
    }
    cpu->zeros = address == cpu->zeros_end ? cpu->zeros + 1 : 1;
    cpu->zeros_end = address + ZEROS_SIZE;
    if (cpu->zeros == ZERO_RUN && GET(shared->recording)) {
        struct note note = {.name = "zeros", .waits = true, .site = cpu->before_zeros, .detail = cpu->block};
        note.next = cpu->zeros_end - ZEROS_SIZE * ZERO_RUN;
        send_note(cpu, note);
    }
}

void watch_zeros(void *instruction)
{
    call_before(instruction, on_zeros);
}

static void on_low_code(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    uint64_t address = address_in(data);
    if (cpu && GET(shared->recording) && tally(cpu, TALLY_LOW_CODE, 0) <= MOST_LOW_BLOCKS) {
        uint64_t before = cpu->block == address ? cpu->before_zeros : cpu->block;
        send_note(cpu, (struct note){.name = "low", .waits = true, .site = before, .next = address});
    }
}

void watch_low_code(void *instruction)
{
    call_before(instruction, on_low_code);
}
