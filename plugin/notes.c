/* The way to gdtlab: notes go into QEMU's log, and answers come through a Unix socket. */

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "plugin.h"

#define NOTE_START "\001"
#define NOTE_END "\002"

/* Any other byte on the socket is the number of a signal. */
enum { STILL_WAITING = 'w', EXITING = 'x' };
enum { REMINDER_MILLISECONDS = 250 };

static int gdtlab = -1;
/* An answer does not say whose it is, so one CPU waits at a time. */
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

bool connect_to_gdtlab(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path) {
        errno = ENAMETOOLONG;
        return false;
    }
    strcpy(address.sun_path, path);
    gdtlab = socket(AF_UNIX, SOCK_STREAM, 0);
    if (gdtlab < 0 || fcntl(gdtlab, F_SETFD, FD_CLOEXEC) < 0) {
        return false;
    }
    return connect(gdtlab, (struct sockaddr *)&address, sizeof address) == 0;
}

static bool send_byte(char byte)
{
    return write(gdtlab, &byte, 1) == 1;
}

/* False once gdtlab has closed the socket. */
static bool await_answer(void)
{
    struct pollfd answers = {.fd = gdtlab, .events = POLLIN};
    char answer;
    /* The note is lost if the user has changed QEMU's log in the monitor. */
    while (poll(&answers, 1, REMINDER_MILLISECONDS) != 1) {
        send_byte(STILL_WAITING);
    }
    return read(gdtlab, &answer, 1) == 1;
}

static void write_note(unsigned index, struct note note)
{
    char text[128];
    snprintf(text, sizeof text, NOTE_START "%s %d %x %" PRIx64 " %" PRIx64 " %" PRIx64 " %" PRIx64 NOTE_END, note.name,
             note.waits, index, note.site, note.next, note.detail, record_position());
    qemu_plugin_outs(text);
}

void send_note(const struct cpu *cpu, struct note note)
{
    if (!note.waits) {
        write_note(cpu->index, note);
        return;
    }
    pthread_mutex_lock(&turn);
    write_note(cpu->index, note);
    if (!await_answer()) {
        SET(shared->recording, 0);
    }
    pthread_mutex_unlock(&turn);
}

/* Keeps QEMU alive until gdtlab has read the whole log, and has passed the user's part of it on. */
void announce_exit(void)
{
    send_byte(EXITING);
    while (await_answer()) {
        /* It was meant for a CPU. */
    }
}

/* Safe in a signal handler. QEMU ignores SIGPIPE. */
bool announce_signal(int number)
{
    return send_byte((char)number);
}
