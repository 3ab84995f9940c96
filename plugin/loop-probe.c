/*
 * Helps gdtlab to tell a loop that waits from one that works.
 *
 * The probe takes the block that the CPU is in as its anchor. For some rounds it collects the words of memory that the
 * loop writes. A round with a device's interrupt in it is left out, as what that writes is a clock. Then it holds the
 * CPU at each visit of the anchor, where gdtlab compares the registers and those words.
 */

#include "plugin.h"

enum { ROUNDS = 512, LONGEST_ROUND = 1 << 17 };

static void start_probe(struct cpu *cpu, uint64_t number, uint64_t anchor)
{
    cpu->probe = (struct loop_probe){.number = number, .anchor = anchor, .is_collecting = true};
    SET(shared->loop_blocks, 0);
    SET(shared->loop_polls, 0);
    SET(shared->loop_word_count, 0);
}

static void end_round(struct loop_probe *probe)
{
    /* A return that no call or exception stands for ends a device's interrupt. */
    if (probe->open_calls < 0) {
        probe->words = GET(shared->loop_word_count);
    } else {
        SET(shared->loop_word_count, probe->words);
        probe->visits++;
    }
    probe->open_calls = 0;
    probe->is_collecting = probe->visits < ROUNDS && GET(shared->loop_word_count) < MOST_LOOP_WORDS;
}

void probe_block(struct cpu *cpu, uint64_t address)
{
    struct loop_probe *probe = &cpu->probe;
    uint64_t number = GET(shared->probe);
    if (number == 0 || GET(shared->probed_cpu) != cpu->index) {
        probe->is_collecting = false;
        return;
    }
    if (number != probe->number || ++probe->blocks_since_visit > LONGEST_ROUND) {
        start_probe(cpu, number, address);
        return;
    }
    if (probe->is_collecting) {
        COUNT(shared->loop_blocks);
    }
    if (address != probe->anchor) {
        return;
    }
    probe->blocks_since_visit = 0;
    if (probe->is_collecting) {
        end_round(probe);
    } else {
        send_note(cpu, (struct note){.name = "visit", .waits = true, .next = address, .detail = number});
    }
}

void probe_store(struct cpu *cpu, uint32_t info, uint64_t linear)
{
    struct loop_probe *probe = &cpu->probe;
    uint64_t physical;
    if (probe->words == MOST_LOOP_WORDS || !ram_address(info, linear, &physical)) {
        return;
    }
    physical -= physical % 8;
    for (unsigned each = 0; each < probe->words; each++) {
        if (GET(shared->loop_words[each]) == physical) {
            return;
        }
    }
    SET(shared->loop_words[probe->words], physical);
    probe->words++;
}

static void on_poll(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    (void)data;
    if (cpu && cpu->probe.is_collecting) {
        COUNT(shared->loop_polls);
    }
}

static void on_call(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu && !is_skipped(address_in(data))) {
        cpu->probe.open_calls++;
    }
}

void watch_for_probe(void *instruction, enum instruction_kind kind)
{
    if (kind == POLL) {
        call_before(instruction, on_poll);
    } else if (kind == SOFTWARE_INTERRUPT || kind == SYSTEM_CALL) {
        call_before(instruction, on_call);
    }
}
