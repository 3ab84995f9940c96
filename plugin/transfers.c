/*
 * Table and segment loads, writes to CR0, far transfers, system calls and returns. What such an instruction has done
 * shows only at the next one, so it gets two notes. An exception that the log shows between them came before
 * the next instruction.
 */

#include "plugin.h"

/* How often one instruction is looked at, before only its 2^n-th runs are. */
enum { EVERY_LOAD = 64, EVERY_LOW_LOAD = 8, EVERY_TRANSFER = 2 };
enum { MOST_NEW_TARGETS = 32, MOST_CALL_SITES = 256, MOST_LIKE_RETURNS = 64 };
enum { LOW_MEMORY_END = 0x100000, LONGEST_IRET = 3 };

static const uint64_t NO_OPERAND = UINT64_MAX;

static atomic_bool has_unseen_transfer;

/* Whether the block that QEMU now translates may run with segments that gdtlab has yet to see. */
bool take_unseen_transfer(void)
{
    return atomic_exchange(&has_unseen_transfer, false);
}

/* NULL for any other instruction. */
static const char *name_of(enum instruction_kind kind)
{
    switch (kind) {
    case LOAD_GDT:
        return "lgdt";
    case LOAD_IDT:
        return "lidt";
    case LOAD_TR:
        return "ltr";
    case LOAD_LDT:
        return "lldt";
    case WRITE_CR0:
        return "control";
    case FAR_TRANSFER:
        return "far";
    case SYSTEM_RETURN:
        return "return";
    case SYSTEM_CALL:
        return "call";
    case LOAD_SEGMENT:
    case LOAD_FS:
    case LOAD_GS:
        return "segment";
    default:
        return NULL;
    }
}

bool shows_at_next_instruction(enum instruction_kind kind)
{
    return name_of(kind) != NULL;
}

static bool is_table_load(enum instruction_kind kind)
{
    return kind == LOAD_GDT || kind == LOAD_IDT || kind == LOAD_TR || kind == LOAD_LDT;
}

/* Whether this return may end a handler that gdtlab follows. */
static bool is_return_news(const struct cpu *cpu)
{
    return cpu->like_returns < MOST_LIKE_RETURNS && cpu->site != cpu->serialiser && !GET(shared->log_is_muted);
}

static bool is_look_due(struct cpu *cpu, enum instruction_kind kind)
{
    uint64_t count = tally(cpu, TALLY_TRANSFER, cpu->site);
    if (kind == SYSTEM_CALL) {
        return count == 1 && tally(cpu, TALLY_CALL_SITES, 0) <= MOST_CALL_SITES;
    }
    if (kind == LOAD_SEGMENT) {
        return count <= EVERY_TRANSFER;
    }
    if (!is_table_load(kind)) {
        return is_due(count, EVERY_TRANSFER);
    }
    /* A boot loader loads the same two tables around each call to the BIOS. */
    return is_due(count, cpu->site < LOW_MEMORY_END ? EVERY_LOW_LOAD : EVERY_LOAD);
}

static void begin_transfer(unsigned index, enum instruction_kind kind, void *data)
{
    struct cpu *cpu = cpu_of(index);
    uint64_t site = address_in(data);
    if (!cpu || is_skipped(site) || (kind == LOAD_SEGMENT && !GET(shared->watches_segments))) {
        return;
    }
    if (GET(shared->watches_segments) && !GET(has_unseen_transfer)) {
        SET(has_unseen_transfer, true);
    }
    if (kind == SYSTEM_RETURN) {
        record_run(cpu, &cpu->shared->now.fast_return, site);
    } else if (kind == SYSTEM_CALL) {
        record_run(cpu, &cpu->shared->now.fast_call, site);
    } else if (kind == WRITE_CR0) {
        record_run(cpu, &cpu->shared->now.cr0, site);
    }
    cpu->begun = kind;
    cpu->site = site;
    cpu->operand = NO_OPERAND;
    cpu->is_due = is_look_due(cpu, kind);
    cpu->is_announced = cpu->is_due || (kind == SYSTEM_RETURN && is_return_news(cpu));
    if (cpu->is_announced) {
        send_note(cpu, (struct note){.name = "begun", .site = site});
    }
}

/* The instruction that was begun has run, or has faulted, and the CPU is about to run the one at `next`. */
void finish_transfer(struct cpu *cpu, uint64_t next)
{
    enum instruction_kind kind = cpu->begun;
    bool is_return = kind == SYSTEM_RETURN;
    bool falls_through = next - cpu->site <= LONGEST_IRET;
    bool waits = cpu->is_due;
    cpu->begun = OTHER;
    /* The IRET that ends every interrupt may also start the first process. */
    if (!is_table_load(kind) && kind != SYSTEM_CALL && kind != LOAD_SEGMENT && !falls_through && is_newest_block(next)) {
        bool is_repeat = tally(cpu, TALLY_ARRIVAL, next) > EVERY_TRANSFER;
        waits |= !is_repeat && tally(cpu, TALLY_NEW_TARGET, cpu->site) <= MOST_NEW_TARGETS;
    }
    if (is_return) {
        cpu->like_returns = next == cpu->returned_to ? cpu->like_returns + 1 : 0;
        cpu->returned_to = next;
    }
    if (is_return && falls_through) {
        cpu->serialiser = cpu->site;
    } else if (cpu->site == cpu->serialiser) {
        cpu->serialiser = 0;
    }
    if (waits || cpu->is_announced || (is_return && is_return_news(cpu))) {
        struct note note = {.name = name_of(kind), .waits = waits, .site = cpu->site, .next = next};
        note.detail = cpu->operand;
        send_note(cpu, note);
    }
    if (is_return && !falls_through) {
        leave_handler(cpu, next);
    }
}

static void on_operand(unsigned index, uint32_t info, uint64_t linear, void *data)
{
    struct cpu *cpu = cpu_of(index);
    (void)info;
    (void)data;
    if (cpu && cpu->begun != OTHER && cpu->operand == NO_OPERAND) {
        cpu->operand = linear;
    }
}

/* A callback has one word of data, which holds the address. So each kind needs a function of its own. */
#define BEGIN_CALLBACK(name, kind)               \
    static void name(unsigned index, void *data) \
    {                                            \
        begin_transfer(index, kind, data);       \
    }
BEGIN_CALLBACK(on_lgdt, LOAD_GDT)
BEGIN_CALLBACK(on_lidt, LOAD_IDT)
BEGIN_CALLBACK(on_ltr, LOAD_TR)
BEGIN_CALLBACK(on_lldt, LOAD_LDT)
BEGIN_CALLBACK(on_cr0_write, WRITE_CR0)
BEGIN_CALLBACK(on_far_transfer, FAR_TRANSFER)
BEGIN_CALLBACK(on_return, SYSTEM_RETURN)
BEGIN_CALLBACK(on_call, SYSTEM_CALL)
BEGIN_CALLBACK(on_segment_load, LOAD_SEGMENT)

void watch_transfer(void *instruction, enum instruction_kind kind)
{
    switch (kind) {
    case LOAD_GDT:
        call_before(instruction, on_lgdt);
        call_after_access(instruction, on_operand, LOADS_AND_STORES);
        break;
    case LOAD_IDT:
        call_before(instruction, on_lidt);
        call_after_access(instruction, on_operand, LOADS_AND_STORES);
        break;
    case LOAD_TR:
        call_before(instruction, on_ltr);
        break;
    case LOAD_LDT:
        call_before(instruction, on_lldt);
        break;
    case WRITE_CR0:
        call_before(instruction, on_cr0_write);
        break;
    case FAR_TRANSFER:
        call_before(instruction, on_far_transfer);
        break;
    case SYSTEM_RETURN:
        call_before(instruction, on_return);
        break;
    case SYSTEM_CALL:
        call_before(instruction, on_call);
        break;
    case LOAD_SEGMENT:
    case LOAD_FS:
    case LOAD_GS:
        call_before(instruction, on_segment_load);
        break;
    default:
        break;
    }
}

static void on_next_instruction(unsigned index, void *data)
{
    struct cpu *cpu = cpu_of(index);
    if (cpu && cpu->begun != OTHER) {
        finish_transfer(cpu, address_in(data));
    }
}

/* For a transfer that does not end its block. */
void watch_after_transfer(void *instruction)
{
    call_before(instruction, on_next_instruction);
}
