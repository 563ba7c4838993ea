/* Writes one log file and its summary. One thread at a time may add and flush while another syncs;
 * for every other call the caller must keep both out. */
#pragma once

#include "log/log_reader.h"

typedef struct LogWriter LogWriter;

/* Creates both parts of `file`, with durable names. After a failure they may be left behind. */
LogWriter *log_writer_create(const Disk *disk, const char *store_path, const ManifestFile *file,
                             GError **error);
void log_writer_free(LogWriter *writer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(LogWriter, log_writer_free)

/* The file with the lengths that have been written so far. */
ManifestFile log_writer_file(LogWriter *writer);

/* Buffers a record, and returns where it will lie. */
LogPosition log_writer_add(LogWriter *writer, const Record *record);
gsize log_writer_buffered(const LogWriter *writer);

/* Where the next record would lie. */
guint32 log_writer_end(const LogWriter *writer);

typedef void (*LogWritten)(void *data, const Record *record);

/* Writes what is buffered, then shows each record to `written`, which may be NULL. After a failure
 * the records are forgotten, and log_writer_cut_tail must come before the next flush. */
gboolean log_writer_flush(LogWriter *writer, gboolean may_use_reserve, LogWritten written,
                          void *data, GError **error);

/* Removes whatever lies past the last record. */
gboolean log_writer_cut_tail(LogWriter *writer, GError **error);

/* Fills the next stretch of the file, up to `limit`, with zeroes unless that is done. Syncing bytes
 * that replace others spares the filesystem a journal commit, which makes it several times faster.
 */
void log_writer_prepare(LogWriter *writer, guint64 limit);

/* Syncs the records that have been flushed, then notes them in the summary. */
gboolean log_writer_sync(LogWriter *writer, GError **error);

/* Makes both parts durable. They never change again. */
gboolean log_writer_seal(LogWriter *writer, GError **error);

/* Finds the end of the last whole batch in a file that a crash left unsealed, and sets the lengths
 * in `file`. Unless `read_only`, it cuts the rest off and seals it. Raises `next_sequence` above
 * its records. */
gboolean log_recover(const Disk *disk, const char *store_path, gboolean read_only,
                     ManifestFile *file, guint64 *next_sequence, GError **error);
