/* A thread that runs one job whenever it falls due, and otherwise sleeps without a timer. */
#pragma once

#include <glib.h>

#define WORKER_NEVER G_MAXINT64

typedef struct Worker Worker;

/* Returns the delay in ms until it is due again, or WORKER_NEVER. */
typedef gint64 (*WorkerJob)(void *data);

Worker *worker_new(const char *name, WorkerJob job, void *data);

/* Waits for the job if it is running. The worker may still be scheduled, to no effect. */
void worker_stop(Worker *worker);
void worker_free(Worker *worker);

/* Has the job run within `delay_ms`. Cheap if it is due by then anyway. `worker` may be NULL. */
void worker_schedule(Worker *worker, gint64 delay_ms);
