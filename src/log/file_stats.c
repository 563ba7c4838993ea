#include "log/file_stats.h"

struct FileStats {
    GMutex lock;
    GHashTable *files; /* file number -> FileUsage */
    FileUsage total;
};

FileStats *file_stats_new(void)
{
    FileStats *stats = g_new0(FileStats, 1);
    g_mutex_init(&stats->lock);
    stats->files = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    return stats;
}

void file_stats_free(FileStats *stats)
{
    g_hash_table_unref(stats->files);
    g_mutex_clear(&stats->lock);
    g_free(stats);
}

static FileUsage *find(FileStats *stats, guint32 file)
{
    return g_hash_table_lookup(stats->files, GUINT_TO_POINTER(file));
}

void file_stats_add(FileStats *stats, FileUsage usage)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&stats->lock);
    FileUsage *known = find(stats, usage.file);
    if (!known) {
        known = g_new0(FileUsage, 1);
        known->file = usage.file;
        g_hash_table_insert(stats->files, GUINT_TO_POINTER(usage.file), known);
    }
    known->total_bytes += usage.total_bytes;
    known->dead_bytes += usage.dead_bytes;
    stats->total.total_bytes += usage.total_bytes;
    stats->total.dead_bytes += usage.dead_bytes;
}

void file_stats_mark_dead(FileStats *stats, LogPosition record)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&stats->lock);
    FileUsage *known = find(stats, record.file);
    if (known) {
        known->dead_bytes += record.length;
        stats->total.dead_bytes += record.length;
    }
}

void file_stats_remove(FileStats *stats, guint32 file)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&stats->lock);
    const FileUsage *known = find(stats, file);
    if (known) {
        stats->total.total_bytes -= known->total_bytes;
        stats->total.dead_bytes -= known->dead_bytes;
        g_hash_table_remove(stats->files, GUINT_TO_POINTER(file));
    }
}

void file_stats_clear(FileStats *stats)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&stats->lock);
    g_hash_table_remove_all(stats->files);
    stats->total = (FileUsage){0};
}

FileUsage file_stats_get(FileStats *stats, guint32 file)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&stats->lock);
    const FileUsage *known = find(stats, file);
    return known ? *known : (FileUsage){.file = file};
}

FileUsage file_stats_total(FileStats *stats)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&stats->lock);
    return stats->total;
}
