/* The LogAppender: a queue of forced writes into the active log file.
 *
 * It has no thread of its own, since a hand-off costs more than a write. The requester at the head
 * of the queue leads: it writes its batch and those behind it with one system call, shows each
 * record to the owner, and passes the lead on. The others spin, then yield, then sleep.
 *
 * A batch never spans files. When one does not fit, the next file is begun, the active one is
 * sealed, and one manifest records both (invariant I3). A write that fails for lack of room is cut
 * off again and the log goes on; any other failure fails the LogSet. Thread-safe. */
#pragma once

#include "store/batch.h"
#include "store/log_syncer.h"
#include "store/space.h"

typedef struct LogAppender LogAppender;

/* The leader calls these, for its own batch and for others. */
typedef struct {
    LogSet *log;
    LogSyncer *syncer;
    Space *space;
    guint64 next_sequence;

    /* May refuse a batch, which would bring what is being written to `bytes`. If the batch has a
     * requirement, `written` has seen every record before it. */
    gboolean (*admit)(void *owner, const Batch *batch, guint64 bytes, SpaceClaim claim,
                      GError **error);
    LogWritten written;
    void *owner;
} LogAppenderConfig;

LogAppender *log_appender_new(const LogAppenderConfig *config);

/* Leaves the active file as a crash would, unless it has been sealed. */
void log_appender_free(LogAppender *appender);

gboolean log_appender_submit(LogAppender *appender, const Batch *batch, SpaceClaim claim,
                             GError **error);

/* Waits for the batches that are queued, and keeps later ones waiting until it is resumed. */
typedef struct LogPause LogPause;

LogPause *log_appender_pause(LogAppender *appender);
void log_appender_resume(LogPause *pause);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(LogPause, log_appender_resume)

/* Seals the active file, if there is one. The next write begins another. */
gboolean log_appender_seal(LogPause *pause, GError **error);

/* The active file with its lengths so far; its number is 0 if there is none. */
ManifestFile log_appender_active_file(LogPause *pause);

guint64 log_appender_active_bytes(const LogAppender *appender);

/* Takes a sequence number that no record will have. */
guint64 log_appender_take_sequence(LogAppender *appender);
guint log_appender_queue_depth(LogAppender *appender);
