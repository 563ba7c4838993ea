#include "fs/worker.h"

#include <stdatomic.h>

/* The clock that a job goes by may be set while the worker sleeps. */
enum {
    LONGEST_SLEEP_MS = 10 * 60 * 1000
};

struct Worker {
    WorkerJob job;
    void *data;
    GThread *thread;
    GMutex lock;
    GCond changed;
    _Atomic gint64 due_us;
    gboolean stopping;
};

static void *run_worker(void *data)
{
    Worker *worker = data;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&worker->lock);
    while (!worker->stopping) {
        if (worker->due_us == WORKER_NEVER) {
            g_cond_wait(&worker->changed, &worker->lock);
        } else if (worker->due_us > g_get_monotonic_time()) {
            g_cond_wait_until(&worker->changed, &worker->lock, worker->due_us);
        } else {
            worker->due_us = WORKER_NEVER;
            g_mutex_unlock(&worker->lock);
            worker_schedule(worker, worker->job(worker->data));
            g_mutex_lock(&worker->lock);
        }
    }
    return NULL;
}

Worker *worker_new(const char *name, WorkerJob job, void *data)
{
    Worker *worker = g_new0(Worker, 1);
    worker->job = job;
    worker->data = data;
    worker->due_us = WORKER_NEVER;
    g_mutex_init(&worker->lock);
    g_cond_init(&worker->changed);
    worker->thread = g_thread_new(name, run_worker, worker);
    return worker;
}

void worker_stop(Worker *worker)
{
    g_mutex_lock(&worker->lock);
    worker->stopping = TRUE;
    g_cond_signal(&worker->changed);
    g_mutex_unlock(&worker->lock);
    g_clear_pointer(&worker->thread, g_thread_join);
}

void worker_free(Worker *worker)
{
    g_cond_clear(&worker->changed);
    g_mutex_clear(&worker->lock);
    g_free(worker);
}

void worker_schedule(Worker *worker, gint64 delay_ms)
{
    if (!worker || delay_ms == WORKER_NEVER)
        return;
    gint64 due_us = g_get_monotonic_time() + CLAMP(delay_ms, 0, LONGEST_SLEEP_MS) * 1000;
    if (due_us >= worker->due_us)
        return;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&worker->lock);
    worker->due_us = MIN(worker->due_us, due_us);
    g_cond_signal(&worker->changed);
}
