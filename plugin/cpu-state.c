#include "cpu-state.h"

#include <stdio.h>
#include <stdlib.h>

enum { TALLY_BITS = 16 };

struct tally {
    uint64_t key;
    uint64_t count;
};

struct cpu cpus[MOST_CPUS];

void init_cpus(void)
{
    for (unsigned index = 0; index < MOST_CPUS; index++) {
        cpus[index].index = index;
        cpus[index].shared = &shared->cpus[index];
    }
}

static struct tally *slot_of(struct cpu *cpu, enum tally_kind kind, uint64_t address, uint64_t *key)
{
    const uint64_t golden_ratio = 0x9e3779b97f4a7c15;
    if (!cpu->tallies) {
        cpu->tallies = calloc(1 << TALLY_BITS, sizeof *cpu->tallies);
    }
    if (!cpu->tallies) {
        perror("gdtlab's plugin");
        abort();
    }
    *key = (address * 8191 + kind + 1 + (GET(shared->boot) << 48)) * golden_ratio;
    return &cpu->tallies[*key >> (64 - TALLY_BITS)];
}

uint64_t tally(struct cpu *cpu, enum tally_kind kind, uint64_t address)
{
    uint64_t key;
    struct tally *slot = slot_of(cpu, kind, address, &key);
    if (slot->key != key) {
        slot->key = key;
        slot->count = 0;
    }
    return ++slot->count;
}

uint64_t tally_so_far(struct cpu *cpu, enum tally_kind kind, uint64_t address)
{
    uint64_t key;
    struct tally *slot = slot_of(cpu, kind, address, &key);
    return slot->key == key ? slot->count : 0;
}
