/* The threads that take requests from the kernel.
 *
 * Waking a thread costs about as much as a request, so one thread both polls and serves, and spins
 * for a moment before it sleeps. Another takes over the polling only when requests are slow and
 * others wait behind them, or when one is stuck. An idle loop uses no CPU. */
#pragma once

#include <glib.h>

#include "fuse/libfuse.h"

enum {
    LOOP_MAX_WRITE_BYTES = 1024 * 1024
};

typedef struct Loop Loop;

/* Called by a thread after each request, and with `idle` before it sleeps. */
typedef void (*LoopLull)(void *data, gboolean idle);

/* The session must be mounted. */
Loop *loop_new(struct fuse_session *session, LoopLull lull, void *data, GError **error);
void loop_free(Loop *loop);

/* Serves until the filesystem is unmounted or loop_interrupt is called. Its threads go on serving
 * after it returns, until loop_finish. */
gboolean loop_run(Loop *loop, GError **error);

/* May be called from a signal handler. */
void loop_interrupt(Loop *loop);

/* Ends the threads, then serves the requests that are waiting. */
void loop_finish(Loop *loop);

gboolean loop_has_waiting_request(const Loop *loop);
gboolean loop_is_connected(const Loop *loop);
