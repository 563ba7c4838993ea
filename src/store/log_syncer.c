#include "store/log_syncer.h"

#include <stdatomic.h>

#include "base/error.h"

enum {
    SYNC_INTERVAL_US = 500 * 1000,
    SMALL_SYNC_BYTES = 64 * 1024,
    SMALL_SYNC_STREAK = 16,
    EARLY_SYNC_BYTES = 8 * 1024 * 1024,
};

typedef struct {
    LogSynced done;
    void *data;
} Waiter;

/* Progress is counted in bytes written since the store was opened. */
struct LogSyncer {
    LogSet *log;
    LogSyncerTick tick;
    void *tick_data;
    GThread *thread;
    _Atomic guint64 written_bytes;
    _Atomic guint64 syncs;
    atomic_uint small_syncs; /* in a row */
    atomic_bool timer_running;

    GMutex lock;
    GCond turn_ended;
    GCond work_arrived;
    LogWriter *writer;
    guint64 synced_bytes;
    gboolean turn_taken;
    gboolean turn_wanted; /* by the appending thread, which goes first */
    GArray *waiters;
    gint64 tick_due_us;
    gboolean early_sync_wanted;
    gboolean stopping;
};

static void end_turn(LogSyncer *syncer, guint64 covered_bytes)
{
    if (log_set_check_writable(syncer->log, NULL))
        syncer->synced_bytes = covered_bytes;
    syncer->syncs++;
    syncer->turn_taken = FALSE;
    g_cond_broadcast(&syncer->turn_ended);
}

/* Drops the lock while it syncs. */
static gboolean sync_once(LogSyncer *syncer, GError **error)
{
    guint64 covered_bytes = syncer->written_bytes;
    gboolean small = covered_bytes - syncer->synced_bytes < SMALL_SYNC_BYTES;
    syncer->small_syncs = small ? MIN(syncer->small_syncs + 1, SMALL_SYNC_STREAK) : 0;
    syncer->turn_taken = TRUE;
    g_mutex_unlock(&syncer->lock);

    g_autoptr(GError) failure = NULL;
    if (!log_writer_sync(syncer->writer, &failure))
        log_set_fail(syncer->log, failure);

    g_mutex_lock(&syncer->lock);
    end_turn(syncer, covered_bytes);
    return !failure || fail_with(error, failure);
}

static gboolean sync_locked(LogSyncer *syncer, GError **error)
{
    guint64 wanted_bytes = syncer->written_bytes;
    while (syncer->synced_bytes < wanted_bytes) {
        if (syncer->turn_taken || syncer->turn_wanted)
            g_cond_wait(&syncer->turn_ended, &syncer->lock);
        else if (!log_set_check_writable(syncer->log, error) || !sync_once(syncer, error))
            return FALSE;
    }
    return TRUE;
}

gboolean log_syncer_sync(LogSyncer *syncer, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&syncer->lock);
    return sync_locked(syncer, error);
}

static void answer_waiters(LogSyncer *syncer)
{
    g_autoptr(GArray) waiters = syncer->waiters;
    syncer->waiters = g_array_new(FALSE, FALSE, sizeof(Waiter));
    syncer->early_sync_wanted = FALSE;
    g_autoptr(GError) failure = NULL;
    sync_locked(syncer, &failure);
    g_mutex_unlock(&syncer->lock);
    for (guint i = 0; i < waiters->len; i++) {
        const Waiter *waiter = &g_array_index(waiters, Waiter, i);
        waiter->done(waiter->data, failure);
    }
    g_mutex_lock(&syncer->lock);
}

static void run_tick(LogSyncer *syncer, guint64 *written_at_last_tick)
{
    /* Cleared before the count is read, so that a write either is seen or starts the timer. */
    syncer->timer_running = FALSE;
    guint64 written = syncer->written_bytes;
    gboolean quiet = written == *written_at_last_tick;
    *written_at_last_tick = written;
    if (!quiet)
        syncer->timer_running = TRUE;
    syncer->tick_due_us = g_get_monotonic_time() + SYNC_INTERVAL_US;

    /* Timed syncs are too rare to be worth a streak. */
    if (syncer->synced_bytes < written && syncer->small_syncs < SMALL_SYNC_STREAK)
        syncer->small_syncs = 0;
    sync_locked(syncer, NULL);
    if (quiet)
        syncer->small_syncs = 0;
    g_mutex_unlock(&syncer->lock);
    syncer->tick(syncer->tick_data, quiet);
    g_mutex_lock(&syncer->lock);
}

static void *run_syncer(void *data)
{
    LogSyncer *syncer = data;
    guint64 written_at_last_tick = 0;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&syncer->lock);
    while (!syncer->stopping || syncer->waiters->len) {
        if (syncer->timer_running && g_get_monotonic_time() >= syncer->tick_due_us)
            run_tick(syncer, &written_at_last_tick);
        if (syncer->waiters->len || syncer->early_sync_wanted)
            answer_waiters(syncer);
        else if (syncer->stopping)
            break;
        else if (syncer->timer_running)
            g_cond_wait_until(&syncer->work_arrived, &syncer->lock, syncer->tick_due_us);
        else
            g_cond_wait(&syncer->work_arrived, &syncer->lock);
    }
    return NULL;
}

LogSyncer *log_syncer_new(const Env *env, LogSet *log, LogSyncerTick tick, void *data)
{
    LogSyncer *syncer = g_new0(LogSyncer, 1);
    syncer->log = log;
    syncer->tick = tick;
    syncer->tick_data = data;
    syncer->waiters = g_array_new(FALSE, FALSE, sizeof(Waiter));
    g_mutex_init(&syncer->lock);
    g_cond_init(&syncer->turn_ended);
    g_cond_init(&syncer->work_arrived);
    if (!env->manual)
        syncer->thread = g_thread_new("sifs-sync", run_syncer, syncer);
    return syncer;
}

void log_syncer_free(LogSyncer *syncer)
{
    g_mutex_lock(&syncer->lock);
    syncer->stopping = TRUE;
    g_cond_signal(&syncer->work_arrived);
    g_mutex_unlock(&syncer->lock);
    g_clear_pointer(&syncer->thread, g_thread_join);
    g_array_unref(syncer->waiters);
    g_cond_clear(&syncer->turn_ended);
    g_cond_clear(&syncer->work_arrived);
    g_mutex_clear(&syncer->lock);
    g_free(syncer);
}

void log_syncer_note_write(LogSyncer *syncer, gsize bytes)
{
    /* Writers wait for the sync that seals a file, so a fast one is synced as it goes. */
    guint64 before = atomic_fetch_add(&syncer->written_bytes, bytes);
    gboolean is_due_early = before % EARLY_SYNC_BYTES + bytes >= EARLY_SYNC_BYTES;
    if (syncer->timer_running && !is_due_early)
        return;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&syncer->lock);
    syncer->early_sync_wanted |= is_due_early && syncer->thread;
    if (!syncer->timer_running) {
        syncer->timer_running = TRUE;
        syncer->tick_due_us = g_get_monotonic_time() + SYNC_INTERVAL_US;
    }
    g_cond_signal(&syncer->work_arrived);
}

gboolean log_syncer_sees_small_syncs(const LogSyncer *syncer)
{
    return syncer->small_syncs >= SMALL_SYNC_STREAK;
}

void log_syncer_sync_async(LogSyncer *syncer, LogSynced done, void *data)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&syncer->lock);
    g_array_append_val(syncer->waiters, ((Waiter){done, data}));
    if (syncer->thread)
        g_cond_signal(&syncer->work_arrived);
    else
        answer_waiters(syncer);
}

void log_syncer_take_turn(LogSyncer *syncer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&syncer->lock);
    syncer->turn_wanted = TRUE;
    while (syncer->turn_taken)
        g_cond_wait(&syncer->turn_ended, &syncer->lock);
    syncer->turn_wanted = FALSE;
    syncer->turn_taken = TRUE;
}

void log_syncer_end_turn(LogSyncer *syncer, LogWriter *writer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&syncer->lock);
    syncer->writer = writer;
    end_turn(syncer, syncer->written_bytes);
}

guint64 log_syncer_count(const LogSyncer *syncer)
{
    return syncer->syncs;
}
