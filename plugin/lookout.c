/* A plugin for QEMU's software CPU that tells gdtlab when to look. It judges nothing and changes nothing in the guest.
 *
 * It writes notes into QEMU's log, where they stand in order with the exceptions. After most notes the CPU waits
 * until gdtlab has read its state through the monitor and has sent one byte. A breakpoint would do the same, but each
 * one that is hit makes QEMU translate the whole guest again. harness/engines/qemu/lookout.ts is the other side. */

#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "qemu-api.h"

enum { MOST_CPUS = 256, MOST_RANGES = 256, MOST_MARKS = 512, PAGE = 4096, TALLIES = 1 << 16, RAN_BITS = 1 << 25 };
/* How often one instruction is looked at before only its 2^n-th runs are. */
enum { EVERY_LOAD = 64, EVERY_LOW_LOAD = 8, EVERY_WRITE = 8, EVERY_TRANSFER = 2, NEW_TARGETS = 32, MOST_CALLS = 256, MOST_ACCESSES = 256 };
/* So many like returns in a row are noted, and so many instructions of zeros are no code. */
enum { LIKE_RETURNS = 64, ZERO_RUN = 16, EARLY_BLOCKS = 64, VECTOR_TABLE = 0x400, LOW_MEMORY = 0x100000 };
/* The plugin interface and the code that reports accesses lie closer than this in QEMU's program. */
enum { QEMU_SIZE = 4 << 20 };

/* Keeps the work for every block and every store down to a test. */
#define RARE __attribute__((noinline))

/* The last run of some kinds of instruction on one CPU, which costs no wait. `order` counts up. */
enum trace { T_RETURN, T_CALL, T_SWAPGS, T_EARLIER_SWAPGS, T_LOAD_FS, T_LOAD_GS, T_CR3, T_CR0, TRACES };
struct trail { struct { uint64_t site, order; } last[TRACES]; };

/* A file that both sides have open. gdtlab writes the fields before `fresh`. */
static volatile struct {
    uint64_t recording, skips_firmware, suspect_from, suspect_to, stray_from, stray_to, generation, range_count, mark_count;
    struct { uint64_t linear, physical, length, gates; } ranges[MOST_RANGES];
    struct { uint64_t address, stops; } marks[MOST_MARKS];
    uint8_t range_offsets[PAGE], mark_offsets[PAGE]; /* whether any has these low 12 bits */
    uint64_t fresh;                                  /* blocks that held an instruction never seen before */
    struct { struct trail now, at_mark; } trails[MOST_CPUS];
    uint8_t ran[RAN_BITS / 8];
} *shared;

enum kind { NONE, LGDT, LIDT, LTR, LLDT, CONTROL, FAR, RETURN, CALL, ACCESS, ZEROS, WRITE, STORE, MARK, BEGUN, STRAY, LOW, EXIT, HALT, OUT, SAVE };
static const char *const names[] = {
    "", "lgdt", "lidt", "ltr", "lldt", "control", "far", "return", "call", "access", "zeros", "write", "store", "mark",
    "begun", "stray", "low", "exit", "halt",
};

static struct cpu {
    _Alignas(64) enum kind begun; /* an instruction whose effect shows at the next one */
    int due, announced, wrote, sent, zeros, like_returns;
    uint64_t site, operand, returned_to, order, block, zeros_end, before_zeros;
    uint64_t serialiser; /* an IRET that goes to the next instruction, and so ends no handler */
    uint64_t plain_page; /* the last page that was found to hold no range */
} cpus[MOST_CPUS];

static struct { uint64_t key, count; } tallies[TALLIES];
static uint64_t last_writers[8192], last_fresh;
static struct cpu *gate_writer;
static int answers, exit_file = -1, stores = STORES;
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

static void note(unsigned index, enum kind kind, int waits, uint64_t site, uint64_t next, uint64_t detail)
{
    char text[96], answer;
    snprintf(text, sizeof text, "\1%s %d %x %llx %llx %llx\2", names[kind], waits, index, (unsigned long long)site,
             (unsigned long long)next, (unsigned long long)detail);
    if (waits) pthread_mutex_lock(&turn);
    qemu_plugin_outs(text);
    if (!waits) return;
    if (read(answers, &answer, 1) != 1) shared->recording = 0;
    pthread_mutex_unlock(&turn);
}

/* Counts one more of something. A count that is pushed out of its slot starts again, which costs only time. */
static uint64_t tally(unsigned index, unsigned kind, uint64_t address)
{
    uint64_t key = (address * 8191 + kind * MOST_CPUS + index + 1) * 0x9e3779b97f4a7c15;
    unsigned slot = key >> 48;
    if (tallies[slot].key != key) tallies[slot].key = key, tallies[slot].count = 0;
    return ++tallies[slot].count;
}

static int is_due(uint64_t count, uint64_t every)
{
    return count <= every || !(count & (count - 1));
}

static int is_skipped(uint64_t address)
{
    return !shared->recording || (shared->skips_firmware && address >= 0xc0000 && address < 0x100000);
}

static int is_news(const struct cpu *cpu)
{
    return cpu->like_returns < LIKE_RETURNS && cpu->site != cpu->serialiser;
}

/* The instruction that was begun has run, or has faulted, and the CPU is about to run the one at `next`. */
static void finish(unsigned index, uint64_t next)
{
    struct cpu *cpu = &cpus[index];
    enum kind kind = cpu->begun;
    int waits = cpu->due;
    /* The IRET that ends every interrupt may also start the first process. */
    if (kind > LLDT && kind != CALL && next == last_fresh && next - cpu->site > 3) waits |= tally(index, NONE, cpu->site) <= NEW_TARGETS;
    if (kind == RETURN) cpu->like_returns = next == cpu->returned_to ? cpu->like_returns + 1 : 0, cpu->returned_to = next;
    if (kind == RETURN && next - cpu->site <= 3) cpu->serialiser = cpu->site;
    else if (cpu->site == cpu->serialiser) cpu->serialiser = 0;
    cpu->begun = NONE;
    if (waits || cpu->announced || (kind == RETURN && is_news(cpu))) note(index, kind, waits, cpu->site, next, cpu->operand);
}

/* What stands in for isa-debug-exit writes the guest's byte to a file, before the next instruction. */
static void on_sent(unsigned index, void *data)
{
    cpus[index].sent = 0;
    if (exit_file < 0 || lseek(exit_file, 0, SEEK_END) <= 0) return;
    exit_file = -1;
    note(index, EXIT, 1, 0, (uintptr_t)data, 0);
}

static void on_out(unsigned index, void *data)
{
    cpus[index].sent = 1;
}

RARE static void before_block(unsigned index, uint64_t address)
{
    struct cpu *cpu = &cpus[index];
    if (cpu->begun) finish(index, address);
    if (cpu->sent) on_sent(index, (void *)(uintptr_t)address);
    if (cpu->wrote) cpu->wrote = 0, note(index, WRITE, 1, 0, address, 0);
    if (shared->mark_offsets[address % PAGE]) {
        for (uint64_t each = 0; each < shared->mark_count; each++) {
            if ((uint32_t)shared->marks[each].address != (uint32_t)address) continue;
            cpu->like_returns = 0;
            shared->trails[index].at_mark = shared->trails[index].now;
            note(index, MARK, is_due(tally(index, MARK, address), shared->marks[each].stops), cpu->block, address, 0);
            break;
        }
    }
    if (address != cpu->zeros_end || !address) cpu->before_zeros = cpu->block;
    cpu->block = address;
}

static void on_block(unsigned index, void *data)
{
    struct cpu *cpu = &cpus[index];
    uint64_t address = (uintptr_t)data;
    if (cpu->begun | cpu->wrote | cpu->sent | shared->mark_offsets[address % PAGE] | (address == cpu->zeros_end))
        return before_block(index, address);
    cpu->before_zeros = cpu->block;
    cpu->block = address;
}

static void on_next(unsigned index, void *data)
{
    if (cpus[index].begun) finish(index, (uintptr_t)data);
}

static void trace(unsigned index, enum trace kind, void *data)
{
    volatile struct trail *trail = &shared->trails[index].now;
    if (kind == T_SWAPGS) trail->last[T_EARLIER_SWAPGS] = trail->last[T_SWAPGS];
    trail->last[kind].site = (uintptr_t)data;
    trail->last[kind].order = ++cpus[index].order;
}

#define TRACER(kind) static void on_##kind(unsigned index, void *data) { trace(index, kind, data); }
TRACER(T_SWAPGS) TRACER(T_LOAD_FS) TRACER(T_LOAD_GS) TRACER(T_CR3)

/* An exception or an interrupt that the log shows between the two notes came before the next instruction. */
static void begin(unsigned index, enum kind kind, void *data)
{
    struct cpu *cpu = &cpus[index];
    if (is_skipped((uintptr_t)data)) return;
    if (kind == RETURN || kind == CALL) trace(index, kind == CALL ? T_CALL : T_RETURN, data);
    if (kind == CONTROL) trace(index, T_CR0, data);
    cpu->begun = kind;
    cpu->site = (uintptr_t)data;
    cpu->operand = -1;
    uint64_t count = tally(index, kind, cpu->site);
    /* A boot loader loads the same two tables around each call to the BIOS. */
    uint64_t loads = cpu->site < LOW_MEMORY ? EVERY_LOW_LOAD : EVERY_LOAD;
    cpu->due = kind == CALL ? count == 1 && tally(index, CALL, 0) <= MOST_CALLS
                            : is_due(count, kind <= LLDT ? loads : EVERY_TRANSFER);
    cpu->announced = cpu->due || (kind == RETURN && is_news(cpu));
    if (cpu->announced) note(index, BEGUN, 0, cpu->site, 0, 0);
}

#define BEGINS(kind) static void on_##kind(unsigned index, void *data) { begin(index, kind, data); }
BEGINS(LGDT) BEGINS(LIDT) BEGINS(LTR) BEGINS(LLDT) BEGINS(CONTROL) BEGINS(FAR) BEGINS(RETURN) BEGINS(CALL)
static const run_callback beginnings[] = {0, on_LGDT, on_LIDT, on_LTR, on_LLDT, on_CONTROL, on_FAR, on_RETURN, on_CALL};

static void on_operand(unsigned index, uint32_t info, uint64_t linear, void *data)
{
    if (cpus[index].begun && cpus[index].operand == (uint64_t)-1) cpus[index].operand = linear;
}

/*
 * QEMU credits an interrupt's pushes to the last instruction, and a wait there would keep the monitor locked out. They
 * are reported by QEMU's own code, and an instruction's accesses by the code that it was translated to.
 */
static int is_qemus_own(const void *caller)
{
    return (uintptr_t)caller - (uintptr_t)qemu_plugin_outs + QEMU_SIZE < 2 * QEMU_SIZE;
}

static void after_access(unsigned index, uint64_t linear, uint64_t site, const void *caller)
{
    if (site >= shared->suspect_to || site < shared->suspect_from || is_skipped(site) || is_qemus_own(caller)) return;
    if (tally(index, ACCESS, site) == 1 && tally(index, ACCESS, -1) <= MOST_ACCESSES) note(index, ACCESS, 1, site, site, linear);
}

static void on_access(unsigned index, uint32_t info, uint64_t linear, void *data)
{
    after_access(index, linear, (uintptr_t)data, __builtin_return_address(0));
}

static void on_zeros(unsigned index, void *data)
{
    struct cpu *cpu = &cpus[index];
    uint64_t address = (uintptr_t)data;
    cpu->zeros = address == cpu->zeros_end ? cpu->zeros + 1 : 1;
    cpu->zeros_end = address + 2;
    if (cpu->zeros == ZERO_RUN && shared->recording)
        note(index, ZEROS, 1, cpu->before_zeros, cpu->zeros_end - 2 * ZERO_RUN, cpu->block);
}

static void on_low(unsigned index, void *data)
{
    struct cpu *cpu = &cpus[index];
    uint64_t address = (uintptr_t)data, before = cpu->block == address ? cpu->before_zeros : cpu->block;
    if (shared->recording && tally(index, LOW, 0) <= EVERY_WRITE) note(index, LOW, 1, before, address, 0);
}

/* It saves gdtlab the wait for its next look. */
static void on_halt(unsigned index, void *data)
{
    if (!is_skipped((uintptr_t)data) && tally(index, HALT, (uintptr_t)data) == 1) note(index, HALT, 0, 0, 0, 0);
}

static uint64_t page_of(uint64_t linear)
{
    return linear / PAGE ^ shared->generation << 52;
}

/* A table is known by its physical address, so that a write through another mapping shows too. */
RARE static void after_store(unsigned index, uint32_t info, uint64_t linear, void *data, const void *caller)
{
    if (shared->suspect_to) after_access(index, linear, (uintptr_t)data, caller);
    if (linear >= shared->stray_from && linear < shared->stray_to && qemu_plugin_mem_is_store(info))
        shared->stray_to = 0, note(index, STRAY, 1, (uintptr_t)data, (uintptr_t)data, linear);
    if (!shared->range_offsets[linear % PAGE] || !qemu_plugin_mem_is_store(info)) return;
    void *place = qemu_plugin_get_hwaddr(info, linear);
    uint64_t physical = place && !qemu_plugin_hwaddr_is_io(place) ? qemu_plugin_hwaddr_phys_addr(place) : linear;
    uint64_t site = (uintptr_t)data, size = 1 << qemu_plugin_mem_size_shift(info);
    cpus[index].plain_page = page_of(linear);
    for (uint64_t each = 0; each < shared->range_count; each++) {
        if ((physical ^ shared->ranges[each].physical) < PAGE || (linear ^ shared->ranges[each].linear) < PAGE)
            cpus[index].plain_page = 0;
        uint64_t reach = shared->ranges[each].length + size - 1, last = physical + size - 1 - shared->ranges[each].physical;
        if (last >= reach) last = linear + size - 1 - shared->ranges[each].linear;
        if (last >= reach) continue;
        uint64_t start = shared->ranges[each].physical + last - (size - 1), *writer = &last_writers[start / 8 % 8192];
        if (shared->ranges[each].gates) {
            gate_writer = &cpus[index];
            continue;
        }
        uint64_t stamp = site ^ shared->generation << 40;
        if (*writer != stamp) *writer = stamp, note(index, STORE, 0, site, start, size);
        cpus[index].wrote |= is_due(tally(index, WRITE, site), EVERY_WRITE);
    }
}

static void on_store(unsigned index, uint32_t info, uint64_t linear, void *data)
{
    if (shared->suspect_to | shared->stray_to || (shared->range_offsets[linear % PAGE] && page_of(linear) != cpus[index].plain_page))
        after_store(index, info, linear, data, __builtin_return_address(0));
}

/* Some versions of QEMU give loads too when asked for stores, and the plain stores alone when asked for loads. */
static void on_early_store(unsigned index, uint32_t info, uint64_t linear, void *data)
{
    if (!qemu_plugin_mem_is_store(info)) stores = LOADS;
}

static int is_prefix(uint8_t byte)
{
    return (byte & 0xe7) == 0x26 || (byte & 0xfc) == 0x64 || (byte & 0xf0) == 0x40 || byte == 0xf2 || byte == 0xf3;
}

/* By the opcode maps of Intel SDM volume 2. The instruction's size tells a REX prefix from INC or DEC. */
static enum kind kind_of(const uint8_t *bytes, size_t size)
{
    if (size == 2 && !bytes[0] && !bytes[1]) return ZEROS;
    while (size > 1 && is_prefix(*bytes)) bytes++, size--;
    int opcode = bytes[0], second = size > 1 ? bytes[1] : 0, third = size > 2 ? bytes[2] : 0, field = third >> 3 & 7;
    if (opcode == 0xf4) return HALT;
    if (opcode == 0xcf) return RETURN;
    if ((opcode & 0xf6) == 0xe6) return exit_file < 0 ? NONE : OUT;
    if (opcode == 0xea || opcode == 0x9a || opcode == 0xca || opcode == 0xcb) return FAR;
    if (opcode == 0xff) return (second >> 3 & 7) == 3 || (second >> 3 & 7) == 5 ? FAR : NONE;
    if ((opcode & 0xfc) == 0xa4 || (opcode & 0xfa) == 0xaa || (opcode & 0xfe) == 0x6c) return ACCESS;
    if (opcode != 0x0f) return NONE;
    if (second == 0x00) return field == 2 ? LLDT : field == 3 ? LTR : NONE;
    if (second == 0x01) return field == 6 ? CONTROL : third >= 0xc0 ? NONE : field == 2 ? LGDT : field == 3 ? LIDT : NONE;
    if (second == 0xae) return SAVE; /* FXSAVE and XSAVE, which QEMU does in a helper */
    if (second == 0x22) return field == 0 ? CONTROL : NONE;
    return second == 0x07 || second == 0x35 ? RETURN : second == 0x05 || second == 0x34 ? CALL : NONE;
}

static run_callback tracer_of(const uint8_t *bytes, size_t size)
{
    while (size > 1 && is_prefix(*bytes)) bytes++, size--;
    int second = size > 1 ? bytes[1] : 0, third = size > 2 ? bytes[2] : 0;
    if (*bytes == 0x8e) return (second >> 3 & 7) == 4 ? on_T_LOAD_FS : (second >> 3 & 7) == 5 ? on_T_LOAD_GS : 0;
    if (*bytes != 0x0f) return 0;
    if (second == 0xa1 || second == 0xb4) return on_T_LOAD_FS;
    if (second == 0xa9 || second == 0xb5) return on_T_LOAD_GS;
    return second == 0x01 && third == 0xf8 ? on_T_SWAPGS : second == 0x22 && (third >> 3 & 7) == 3 ? on_T_CR3 : 0;
}

static int runs_first_time(uint64_t address)
{
    uint32_t bit = (address ^ (uint32_t)(address >> 24) * 0x9e3779b1u >> 7) % RAN_BITS;
    if (shared->ran[bit / 8] >> bit % 8 & 1) return 0;
    shared->ran[bit / 8] |= 1 << bit % 8;
    return 1;
}

static void on_translation(void *first, void *second)
{
    void *block = block_of(first, second);
    enum kind before = NONE;
    static unsigned blocks;
    int fresh = 0, is_early = blocks < EARLY_BLOCKS && ++blocks;
    /* Until a kernel's entry only the firmware runs, and watching that would take as long as the rest of a small run. */
    if (!is_early && !shared->recording && !shared->mark_count) {
        shared->fresh += runs_first_time(qemu_plugin_tb_vaddr(block));
        return;
    }
    /* Gates are written by the hundred. They are read again when new code comes, as a handler's first run is. */
    struct cpu *writer = __atomic_exchange_n(&gate_writer, 0, __ATOMIC_RELAXED);
    if (writer) writer->wrote = 1;
    qemu_plugin_register_vcpu_tb_exec_cb(block, on_block, NO_REGISTERS, (void *)(uintptr_t)qemu_plugin_tb_vaddr(block));
    for (size_t each = 0, count = qemu_plugin_tb_n_insns(block); each < count; each++) {
        void *instruction = qemu_plugin_tb_get_insn(block, each);
        uint64_t address = qemu_plugin_insn_vaddr(instruction);
        void *data = (void *)(uintptr_t)address;
        uint8_t buffer[16];
        const uint8_t *bytes = instruction_bytes(instruction, buffer);
        size_t size = qemu_plugin_insn_size(instruction);
        enum kind kind = kind_of(bytes, size);
        run_callback tracer = tracer_of(bytes, size);
        if (runs_first_time(address)) fresh = 1, last_fresh = each ? last_fresh : address;
        if (before && before <= CALL) qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_next, NO_REGISTERS, data);
        if (kind && kind <= CALL) qemu_plugin_register_vcpu_insn_exec_cb(instruction, beginnings[kind], NO_REGISTERS, data);
        if (!each && address < VECTOR_TABLE) qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_low, NO_REGISTERS, data);
        if (before == OUT) qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_sent, NO_REGISTERS, data);
        if (kind == HALT) qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_halt, NO_REGISTERS, data);
        if (kind == OUT) qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_out, NO_REGISTERS, data);
        if (tracer) qemu_plugin_register_vcpu_insn_exec_cb(instruction, tracer, NO_REGISTERS, data);
        if (kind && kind <= LIDT) qemu_plugin_register_vcpu_mem_cb(instruction, on_operand, NO_REGISTERS, BOTH, data);
        if (kind == ZEROS) qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_zeros, NO_REGISTERS, data);
        if (kind == ACCESS) qemu_plugin_register_vcpu_mem_cb(instruction, on_access, NO_REGISTERS, BOTH, data);
        if (is_early) qemu_plugin_register_vcpu_mem_cb(instruction, on_early_store, NO_REGISTERS, STORES, 0);
        qemu_plugin_register_vcpu_mem_cb(instruction, on_store, NO_REGISTERS, kind == SAVE ? STORES : stores, data);
        before = kind;
    }
    shared->fresh += fresh;
}

/* The arguments are shared=PATH, answers=DESCRIPTOR and optionally exit=PATH, in that order. */
int qemu_plugin_install(uint64_t id, const void *info, int count, char **arguments)
{
    if (count < 2) return -1;
    if (count > 2) exit_file = open(arguments[2] + 5, O_RDONLY);
    shared = mmap(0, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, open(arguments[0] + 7, O_RDWR), 0);
    if (shared == MAP_FAILED) return -1;
    answers = atoi(arguments[1] + 8);
    fcntl(answers, F_SETFL, 0);
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation, 0);
    return 0;
}
