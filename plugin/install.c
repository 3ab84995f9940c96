/*
 * Reads the arguments, and starts the plugin.
 *
 *   shared=PATH     the file of shared-state.h
 *   socket=PATH     where gdtlab answers
 *   exit-port=N     the first port of an isa-debug-exit, and
 *   exit-size=N     how many ports it has
 *   mute=on         offer to have the exception log muted in a flood
 *   users-qemu=on   this QEMU is the user's own: see host-events.c
 *   driven=on       a test waits for the guest's output: see printed.c
 *   record=PATH     the file of execution-record.c, for a replay
 *   test=N          exit at once with this status, to show that QEMU takes the plugin
 */

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "plugin.h"

struct options options;
struct shared_state *shared;

static int refuse(const char *what, const char *why)
{
    fprintf(stderr, "gdtlab's plugin: %s: %s\n", what, why);
    return -1;
}

/* NULL if the argument has another key. */
static const char *value_of(const char *argument, const char *key)
{
    size_t length = strlen(key);
    bool has_key = strncmp(argument, key, length) == 0 && argument[length] == '=';
    return has_key ? argument + length + 1 : NULL;
}

const char *map_file(const char *path, size_t size, void **memory)
{
    struct stat status;
    int file = open(path, O_RDWR);
    if (file < 0 || fstat(file, &status) < 0) {
        return strerror(errno);
    }
    if (status.st_size != (off_t)size) {
        return "its size is not that of this plugin's layout";
    }
    *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (*memory == MAP_FAILED) {
        return strerror(errno);
    }
    close(file);
    return NULL;
}

static int map_shared_state(const char *path)
{
    const char *problem = map_file(path, sizeof *shared, (void **)&shared);
    if (problem) {
        return refuse(path, problem);
    }
    if (GET(shared->gdtlab_version) != LAYOUT_VERSION || GET(shared->gdtlab_size) != sizeof *shared) {
        return refuse(path, "its layout is not that of this plugin's shared state");
    }
    SET(shared->plugin_version, LAYOUT_VERSION);
    SET(shared->plugin_size, sizeof *shared);
    return 0;
}

EXPORTED int qemu_plugin_install(uint64_t id, const void *info, int count, char **arguments)
{
    const char *shared_path = NULL;
    const char *socket_path = NULL;
    (void)info;
    for (int each = 0; each < count; each++) {
        const char *argument = arguments[each];
        const char *value;
        if ((value = value_of(argument, "shared"))) {
            shared_path = value;
        } else if ((value = value_of(argument, "socket"))) {
            socket_path = value;
        } else if ((value = value_of(argument, "exit-port"))) {
            options.exit_port = strtoull(value, NULL, 0);
        } else if ((value = value_of(argument, "exit-size"))) {
            options.exit_size = strtoull(value, NULL, 0);
        } else if ((value = value_of(argument, "mute"))) {
            options.may_mute_log = strcmp(value, "on") == 0;
        } else if ((value = value_of(argument, "users-qemu"))) {
            options.is_users_qemu = strcmp(value, "on") == 0;
        } else if ((value = value_of(argument, "driven"))) {
            options.is_driven = strcmp(value, "on") == 0;
        } else if ((value = value_of(argument, "record"))) {
            const char *problem = open_execution_record(value);
            if (problem) {
                return refuse(value, problem);
            }
        } else if ((value = value_of(argument, "test"))) {
            _exit(atoi(value));
        } else {
            return refuse(argument, "there is no such argument");
        }
    }
    if (!shared_path || !socket_path) {
        return refuse("shared=PATH and socket=PATH", "both are needed");
    }
    if (map_shared_state(shared_path) < 0) {
        return -1;
    }
    if (!connect_to_gdtlab(socket_path)) {
        return refuse(socket_path, strerror(errno));
    }
    init_cpus();
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation, NULL);
    if (options.is_users_qemu) {
        qemu_plugin_register_atexit_cb(id, announce_exit, NULL);
    }
    return 0;
}
