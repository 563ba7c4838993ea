/* FileStats: how many bytes of records each log file holds, and how many of them are dead. The
 * Compactor chooses its work by them. Thread-safe. */
#pragma once

#include "log/position.h"

typedef struct FileStats FileStats;

typedef struct {
    guint32 file;
    guint64 total_bytes;
    guint64 dead_bytes;
} FileUsage;

FileStats *file_stats_new(void);
void file_stats_free(FileStats *stats);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FileStats, file_stats_free)

/* Adds both counts to those of the file, which need not be known yet. */
void file_stats_add(FileStats *stats, FileUsage usage);

/* Counts a record as dead. One in a file that is not known is ignored. */
void file_stats_mark_dead(FileStats *stats, LogPosition record);

void file_stats_remove(FileStats *stats, guint32 file);
void file_stats_clear(FileStats *stats);

/* Zeroes for a file that is not known. */
FileUsage file_stats_get(FileStats *stats, guint32 file);

/* The sums over all files. */
FileUsage file_stats_total(FileStats *stats);
