#include "store/log_appender.h"

#include <stdatomic.h>

#include "base/error.h"
#include "base/file_header.h"

enum {
    SPINS = 400,
    YIELDS = 8,
    GROUP_BYTES = 1024 * 1024
};

typedef enum {
    REQUEST_WAITING,
    REQUEST_LEADING,
    REQUEST_DONE
} RequestState;

/* It lives on its requester's stack, so nobody may touch it once it is done. */
typedef struct {
    GList link;
    const Batch *batch; /* NULL for a pause */
    SpaceClaim claim;
    GError *failure;
    _Atomic RequestState state;
} Request;

struct LogAppender {
    LogAppenderConfig config;
    _Atomic guint64 next_sequence;
    _Atomic guint64 active_bytes;

    GMutex lock;
    GCond changed;
    GQueue queue;
    gboolean has_leader;
    guint sleepers;

    /* The leader's. */
    LogWriter *writer;
    GPtrArray *buffered; /* the requests whose records the writer holds */
};

LogAppender *log_appender_new(const LogAppenderConfig *config)
{
    LogAppender *appender = g_new0(LogAppender, 1);
    appender->config = *config;
    appender->next_sequence = config->next_sequence;
    appender->buffered = g_ptr_array_new();
    g_mutex_init(&appender->lock);
    g_cond_init(&appender->changed);
    return appender;
}

void log_appender_free(LogAppender *appender)
{
    g_clear_pointer(&appender->writer, log_writer_free);
    g_ptr_array_unref(appender->buffered);
    g_cond_clear(&appender->changed);
    g_mutex_clear(&appender->lock);
    g_free(appender);
}

/* The queue */

static void await_turn(LogAppender *appender, Request *request)
{
    for (guint i = 0; i < SPINS + YIELDS && request->state == REQUEST_WAITING; i++) {
        if (i >= SPINS)
            g_thread_yield();
    }
    if (request->state != REQUEST_WAITING)
        return;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&appender->lock);
    appender->sleepers++;
    while (request->state == REQUEST_WAITING)
        g_cond_wait(&appender->changed, &appender->lock);
    appender->sleepers--;
}

/* Returns TRUE, out of the queue, if the request is to lead; FALSE if a leader has done it. */
static gboolean enqueue(LogAppender *appender, Request *request)
{
    request->link.data = request;
    g_mutex_lock(&appender->lock);
    gboolean leads = !appender->has_leader;
    appender->has_leader = TRUE;
    if (!leads)
        g_queue_push_tail_link(&appender->queue, &request->link);
    g_mutex_unlock(&appender->lock);
    if (leads)
        return TRUE;
    await_turn(appender, request);
    return request->state == REQUEST_LEADING;
}

static void take_followers(LogAppender *appender, GQueue *followers, gsize bytes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&appender->lock);
    for (Request *next; (next = g_queue_peek_head(&appender->queue)) && next->batch;) {
        bytes += batch_bytes(next->batch);
        if (bytes > GROUP_BYTES)
            break;
        g_queue_push_tail_link(followers, g_queue_pop_head_link(&appender->queue));
    }
}

static void pass_lead(LogAppender *appender, GQueue *followers)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&appender->lock);
    for (GList *link; (link = g_queue_pop_head_link(followers));)
        ((Request *)link->data)->state = REQUEST_DONE;
    GList *next = g_queue_pop_head_link(&appender->queue);
    appender->has_leader = next != NULL;
    if (next)
        ((Request *)next->data)->state = REQUEST_LEADING;
    if (appender->sleepers)
        g_cond_broadcast(&appender->changed);
}

/* The active file */

static void note_growth(LogAppender *appender)
{
    ManifestFile file = appender->writer ? log_writer_file(appender->writer) : (ManifestFile){0};
    appender->active_bytes = (guint64)file.length + file.summary_length;
    if (appender->writer)
        log_set_note_file(appender->config.log, &file);
}

static gboolean seal_and_commit(LogAppender *appender, LogWriter *next, GError **error)
{
    LogChange change = {.next_sequence = appender->next_sequence};
    if (next) {
        ManifestFile begun = log_writer_file(next);
        change.listed[0] = (ManifestFile){.number = begun.number, .salt = begun.salt};
    }
    if (appender->writer) {
        if (!log_set_seal_file(appender->config.log, appender->writer, error))
            return FALSE;
        change.listed[1] = log_writer_file(appender->writer);
    }
    return log_set_commit(appender->config.log, &change, error);
}

/* Seals the active file, and takes over `next`, which may be NULL, in its place. */
static gboolean switch_file(LogAppender *appender, LogWriter *next, GError **error)
{
    log_syncer_take_turn(appender->config.syncer);
    gboolean switched = log_set_check_writable(appender->config.log, error) &&
                        seal_and_commit(appender, next, error);
    LogWriter *unused = switched ? appender->writer : next;
    if (switched)
        appender->writer = next;
    else if (next)
        log_set_retire(appender->config.log, log_writer_file(next).number);
    log_syncer_end_turn(appender->config.syncer, appender->writer);
    g_clear_pointer(&unused, log_writer_free);
    note_growth(appender);
    return switched;
}

/* The cut must be durable before new records take the place of the failed ones, or a crash could
 * leave a mixture of both (invariant I5). */
static void undo_write(LogAppender *appender, const GError *cause)
{
    g_autoptr(GError) failure = NULL;
    log_syncer_take_turn(appender->config.syncer);
    if (!error_is(cause, ENOSPC))
        log_set_fail(appender->config.log, cause);
    else if (log_set_check_writable(appender->config.log, NULL) &&
             (!log_writer_cut_tail(appender->writer, &failure) ||
              !log_writer_sync(appender->writer, &failure)))
        log_set_fail(appender->config.log, failure);
    log_syncer_end_turn(appender->config.syncer, appender->writer);
}

static guint64 file_limit(const LogAppender *appender)
{
    return space_file_limit(appender->config.space, log_set_bytes(appender->config.log));
}

static void flush(LogAppender *appender)
{
    const LogAppenderConfig *config = &appender->config;
    GPtrArray *requests = appender->buffered;
    if (requests->len == 0)
        return;
    gboolean may_use_reserve = ((Request *)requests->pdata[0])->claim != SPACE_ORDINARY;
    gsize bytes = log_writer_buffered(appender->writer);
    g_autoptr(GError) failure = NULL;
    if (log_writer_flush(appender->writer, may_use_reserve, config->written, config->owner,
                         &failure)) {
        log_syncer_note_write(config->syncer, bytes);
        note_growth(appender);
        if (!may_use_reserve && log_syncer_sees_small_syncs(config->syncer))
            log_writer_prepare(appender->writer, file_limit(appender));
    } else {
        undo_write(appender, failure);
        for (guint i = 0; i < requests->len; i++)
            ((Request *)requests->pdata[i])->failure = g_error_copy(failure);
    }
    g_ptr_array_set_size(requests, 0);
}

/* An empty file takes a batch of any size. */
static gboolean fits(const LogAppender *appender, gsize bytes)
{
    if (!appender->writer)
        return FALSE;
    guint64 end = log_writer_end(appender->writer);
    return end == FILE_HEADER_LENGTH || end + bytes <= file_limit(appender);
}

static gboolean must_flush_before(const LogAppender *appender, const Request *request)
{
    Slice key;
    LogPosition position;
    return appender->buffered->len &&
           (((Request *)appender->buffered->pdata[0])->claim != request->claim ||
            batch_requirement(request->batch, &key, &position) ||
            !fits(appender, batch_bytes(request->batch)));
}

static gboolean add_to_buffer(LogAppender *appender, Request *request, GError **error)
{
    const LogAppenderConfig *config = &appender->config;
    const Batch *batch = request->batch;
    if (must_flush_before(appender, request))
        flush(appender);
    gsize bytes = batch_bytes(batch);
    gsize waiting = appender->writer ? log_writer_buffered(appender->writer) : 0;
    if (!log_set_check_writable(config->log, error) ||
        !config->admit(config->owner, batch, waiting + bytes, request->claim, error))
        return FALSE;
    if (!fits(appender, bytes)) {
        flush(appender);
        LogWriter *next = log_set_begin_file(config->log, error);
        if (!next || !switch_file(appender, next, error))
            return FALSE;
    }

    guint64 sequence = atomic_fetch_add(&appender->next_sequence, batch_count(batch));
    for (guint i = 0; i < batch_count(batch); i++) {
        Record record = batch_record(batch, i);
        record.sequence = sequence + i;
        log_writer_add(appender->writer, &record);
    }
    g_ptr_array_add(appender->buffered, request);
    return TRUE;
}

gboolean log_appender_submit(LogAppender *appender, const Batch *batch, SpaceClaim claim,
                             GError **error)
{
    Request request = {.batch = batch, .claim = claim};
    if (enqueue(appender, &request)) {
        add_to_buffer(appender, &request, &request.failure);
        GQueue followers = G_QUEUE_INIT;
        take_followers(appender, &followers, batch_bytes(batch));
        for (GList *link = followers.head; link; link = link->next) {
            Request *follower = link->data;
            add_to_buffer(appender, follower, &follower->failure);
        }
        flush(appender);
        pass_lead(appender, &followers);
    }
    if (!request.failure)
        return TRUE;
    g_propagate_error(error, request.failure);
    return FALSE;
}

LogPause *log_appender_pause(LogAppender *appender)
{
    Request request = {0};
    enqueue(appender, &request);
    return (LogPause *)appender;
}

void log_appender_resume(LogPause *pause)
{
    pass_lead((LogAppender *)pause, &(GQueue)G_QUEUE_INIT);
}

gboolean log_appender_seal(LogPause *pause, GError **error)
{
    LogAppender *appender = (LogAppender *)pause;
    return appender->writer ? switch_file(appender, NULL, error)
                            : log_set_check_writable(appender->config.log, error);
}

ManifestFile log_appender_active_file(LogPause *pause)
{
    LogWriter *writer = ((LogAppender *)pause)->writer;
    return writer ? log_writer_file(writer) : (ManifestFile){0};
}

guint64 log_appender_active_bytes(const LogAppender *appender)
{
    return appender->active_bytes;
}

guint64 log_appender_take_sequence(LogAppender *appender)
{
    return appender->next_sequence++;
}

guint log_appender_queue_depth(LogAppender *appender)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&appender->lock);
    return appender->queue.length;
}
