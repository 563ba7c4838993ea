/* Group commit: makes the active log file durable, for all who ask and every half second unasked.
 *
 * One thread at a time has the turn to sync. It syncs for everyone whose write came before it
 * began, and those who came later share the next sync. A failure fails the LogSet, since the kernel
 * may have dropped the bytes and would report a second sync as a success. Thread-safe. */
#pragma once

#include "log/log_set.h"

typedef struct LogSyncer LogSyncer;

typedef void (*LogSynced)(void *data, const GError *failure);

/* Called after each timed sync, and once more, with `quiet`, when writes have stopped. */
typedef void (*LogSyncerTick)(void *data, gboolean quiet);

LogSyncer *log_syncer_new(const Env *env, LogSet *log, LogSyncerTick tick, void *data);

/* Answers those who still wait, and syncs nothing else. */
void log_syncer_free(LogSyncer *syncer);

/* For the appending thread: `bytes` have been flushed. */
void log_syncer_note_write(LogSyncer *syncer, gsize bytes);

/* Whether callers have been asking for many syncs of a few bytes each. */
gboolean log_syncer_sees_small_syncs(const LogSyncer *syncer);

gboolean log_syncer_sync(LogSyncer *syncer, GError **error);
void log_syncer_sync_async(LogSyncer *syncer, LogSynced done, void *data);

/* For the appending thread, to sync or replace the file itself. At the end of its turn, `writer`
 * becomes the active file, or NULL for none, and all writes so far count as synced unless the
 * LogSet has failed. */
void log_syncer_take_turn(LogSyncer *syncer);
void log_syncer_end_turn(LogSyncer *syncer, LogWriter *writer);

guint64 log_syncer_count(const LogSyncer *syncer);
