/*
 * Holds the CPU at the first access of each instruction that runs with a null or small segment.
 *
 * QEMU credits an interrupt's pushes to the last instruction, and a wait there would keep the monitor locked out. Such
 * accesses are reported by QEMU's own code, and an instruction's by the code that it was translated to, which lies in
 * no loaded file. That this tells them apart is tested at the start. If it does not, no access is held, and the report
 * says so.
 */

#define _GNU_SOURCE
#include <dlfcn.h>

#include "plugin.h"

enum { MOST_SITES = 256 };

static atomic_bool saw_translated_caller;
static atomic_bool saw_only_loaded_callers;
static _Atomic(const void *) last_loaded_caller;

static bool is_in_loaded_file(const void *code)
{
    Dl_info info;
    if (code == GET(last_loaded_caller)) {
        return true;
    }
    if (!dladdr(code, &info)) {
        return false;
    }
    SET(last_loaded_caller, code);
    return true;
}

static void on_test_access(unsigned index, uint32_t info, uint64_t linear, void *data)
{
    (void)index;
    (void)info;
    (void)linear;
    (void)data;
    if (GET(saw_translated_caller)) {
        return;
    }
    bool is_loaded = is_in_loaded_file(__builtin_return_address(0));
    SET(saw_translated_caller, !is_loaded);
    SET(saw_only_loaded_callers, is_loaded);
}

void test_callers(void *instruction)
{
    call_after_access(instruction, on_test_access, LOADS_AND_STORES);
}

void finish_callers_test(void)
{
    bool finds_qemu = is_in_loaded_file((const void *)(uintptr_t)qemu_plugin_outs);
    SET(shared->cannot_tell_callers, !finds_qemu || GET(saw_only_loaded_callers));
}

void after_access(struct cpu *cpu, uint64_t linear, uint64_t site, const void *caller)
{
    bool is_suspect = site >= GET(shared->suspect_from) && site < GET(shared->suspect_to);
    if (!is_suspect || is_skipped(site) || GET(shared->cannot_tell_callers)) {
        return;
    }
    if (tally_so_far(cpu, TALLY_ACCESS, site) > 0 || tally_so_far(cpu, TALLY_ACCESS_SITES, 0) >= MOST_SITES) {
        return;
    }
    if (is_in_loaded_file(caller)) {
        return;
    }
    tally(cpu, TALLY_ACCESS, site);
    tally(cpu, TALLY_ACCESS_SITES, 0);
    send_note(cpu, (struct note){.name = "access", .waits = true, .site = site, .next = site, .detail = linear});
}

static void on_string_access(unsigned index, uint32_t info, uint64_t linear, void *data)
{
    struct cpu *cpu = cpu_of(index);
    (void)info;
    if (cpu) {
        after_access(cpu, linear, address_in(data), __builtin_return_address(0));
    }
}

void watch_string_operation(void *instruction)
{
    call_after_access(instruction, on_string_access, LOADS_AND_STORES);
}
