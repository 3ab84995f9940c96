/*
 * QEMU takes twenty times as long to log an interrupt as to deliver it. So when a CPU keeps returning from handlers and
 * runs no new code, the plugin offers to have the log muted. It asks for the log again before any new code runs, when
 * a handler is entered from a new place, and now and then for a sample. gdtlab then gets the exception that it missed
 * from the frame on the stack.
 */

#include "plugin.h"

enum { FLOOD_RETURNS = 64, LONGEST_SILENCE = 1 << 18 };
enum { LONGEST_BLOCK = 2 * PAGE };

/* What the note "unmute" says of an exception that the log lacks. */
enum unlogged { NONE_UNLOGGED = 0, JUST_ENTERED = 1, STILL_OPEN = 2, PERHAPS_OPEN = 3 };

atomic_bool log_is_wanted;

static void note_unlogged(struct cpu *cpu, enum unlogged how)
{
    struct note note = {.name = "unmute", .waits = true, .site = cpu->unlogged_from, .detail = how};
    note.next = cpu->unlogged_handler;
    cpu->unlogged_handler = 0;
    cpu->flood_returns = 0;
    send_note(cpu, note);
}

void ask_for_log(struct cpu *cpu)
{
    SET(log_is_wanted, false);
    if (!cpu->unlogged_handler) {
        note_unlogged(cpu, NONE_UNLOGGED);
    } else {
        note_unlogged(cpu, cpu->returned_since_unlogged ? PERHAPS_OPEN : STILL_OPEN);
    }
}

void track_unlogged_entry(struct cpu *cpu, uint64_t handler)
{
    bool is_new = tally(cpu, TALLY_HANDLER_ENTRY, handler * PAGE + cpu->block) == 1;
    cpu->unlogged_handler = 0;
    if (!GET(shared->log_is_muted)) {
        return;
    }
    cpu->unlogged_handler = handler;
    cpu->unlogged_from = cpu->block;
    cpu->returned_since_unlogged = false;
    if (is_new) {
        SET(log_is_wanted, false);
        note_unlogged(cpu, JUST_ENTERED);
    }
}

static void count_muted_return(struct cpu *cpu, uint64_t next)
{
    uint64_t count = ++cpu->muted_returns;
    cpu->returned_since_unlogged = true;
    if (next - cpu->unlogged_from < LONGEST_BLOCK) {
        cpu->unlogged_handler = 0;
    }
    if (count % LONGEST_SILENCE == 0) {
        ask_for_log(cpu);
    }
}

void count_return(struct cpu *cpu, uint64_t next)
{
    if (GET(shared->log_is_muted)) {
        count_muted_return(cpu, next);
        return;
    }
    uint64_t fresh = GET(shared->fresh);
    if (cpu->flood_fresh != fresh) {
        cpu->flood_fresh = fresh;
        cpu->flood_returns = 0;
    }
    uint64_t count = ++cpu->flood_returns;
    /* gdtlab may say no, and is then asked ever more rarely. */
    if (options.may_mute_log && count >= FLOOD_RETURNS && is_due(count, 0)) {
        send_note(cpu, (struct note){.name = "flood", .waits = true, .site = cpu->site, .next = next});
    }
}
