/* What only QEMU's own process can see of the user's command: a signal that ends it, and the end of its input. */

#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <unistd.h>

#include "plugin.h"

#ifndef POLLRDHUP
#define POLLRDHUP 0
#endif

static const int ENDING_SIGNALS[] = {SIGHUP, SIGINT, SIGTERM};

static struct sigaction qemus_actions[NSIG];
static siginfo_t first_signal;
static atomic_flag was_signalled = ATOMIC_FLAG_INIT;

/* The first signal only tells gdtlab, which looks at the guest and sends a second. QEMU gets the first one's details. */
static void on_signal(int number, siginfo_t *info, void *context)
{
    int saved_errno = errno;
    bool is_first = !atomic_flag_test_and_set(&was_signalled);
    if (is_first) {
        first_signal = *info;
    }
    if (!is_first || !announce_signal(number)) {
        qemus_actions[number].sa_sigaction(number, &first_signal, context);
    }
    errno = saved_errno;
}

static void wrap_signal(int number)
{
    struct sigaction *qemus = &qemus_actions[number];
    if (sigaction(number, NULL, qemus) < 0 || !(qemus->sa_flags & SA_SIGINFO)) {
        return;
    }
    struct sigaction action = *qemus;
    action.sa_sigaction = on_signal;
    sigfillset(&action.sa_mask);
    sigaction(number, &action, NULL);
}

/* It asks for no data, so it takes none from QEMU. */
static void *await_end_of_input(void *unused)
{
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLRDHUP};
    if (poll(&input, 1, -1) == 1) {
        SET(shared->input_has_ended, 1);
    }
    return unused;
}

/* Runs on a CPU's thread: QEMU has set its handlers by then, and a new thread inherits that all signals are blocked. */
void watch_host_events(void)
{
    pthread_t thread;
    if (!options.is_users_qemu) {
        return;
    }
    for (size_t each = 0; each < sizeof ENDING_SIGNALS / sizeof *ENDING_SIGNALS; each++) {
        wrap_signal(ENDING_SIGNALS[each]);
    }
    if (pthread_create(&thread, NULL, await_end_of_input, NULL) == 0) {
        pthread_detach(thread);
    }
}
