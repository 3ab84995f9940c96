/* Entries into the handlers of exceptions, and returns from any handler. */

#include "plugin.h"

/* The last return went to this block, which has run once since the last fault, or could not even be fetched. */
static void count_retry(struct cpu *cpu, uint64_t handler)
{
    bool is_same_block = cpu->block == cpu->faulted_block && cpu->faulted_block_runs == 1;
    bool is_retry = (is_same_block && cpu->returned_to == cpu->block) || cpu->returned_to == handler;
    cpu->faulted_block = cpu->block;
    cpu->faulted_block_runs = 0;
    SET(cpu->shared->retries, is_retry ? GET(cpu->shared->retries) + 1 : 0);
    SET(cpu->shared->retried_at, GET(cpu->shared->blocks));
}

void enter_handler(struct cpu *cpu, uint64_t handler)
{
    count_retry(cpu, handler);
    cpu->probe.open_calls++;
    track_unlogged_entry(cpu, handler);
}

void leave_handler(struct cpu *cpu, uint64_t next)
{
    cpu->probe.open_calls--;
    count_return(cpu, next);
}
