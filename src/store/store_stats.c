/* Figures about a store. */
#include "base/error.h"
#include "store/store_private.h"

static gboolean gather_stats(Store *store, void *data, GError **error)
{
    StoreStats *stats = data;
    *stats = (StoreStats){.index_queue_depth = index_stats(store->index).queued_updates};
    if (!index_count(store->index, stats->entries_by_kind, error))
        return FALSE;
    FileUsage usage = file_stats_total(store->file_stats);
    CompactorStats compactor = compactor_stats(store->compactor);
    g_autoptr(Manifest) manifest = log_set_manifest(store->log);

    stats->live_bytes = usage.total_bytes - usage.dead_bytes;
    stats->dead_bytes = usage.dead_bytes;
    stats->index_bytes = index_disk_bytes(store->index);
    stats->disk_bytes =
        log_set_bytes(store->log) + stats->index_bytes + space_reserve_bytes(store->space);
    stats->log_files = manifest->files->len;
    stats->appended_records = store->appended_records;
    stats->appended_bytes = store->appended_bytes;
    stats->syncs = log_syncer_count(store->syncer);
    stats->append_queue_depth = log_appender_queue_depth(store->appender);
    stats->compactions = compactor.rounds;
    stats->compaction_copied_bytes = compactor.copied_bytes;
    stats->compaction_freed_bytes = compactor.freed_bytes;
    stats->index_rebuilds = store->index_rebuilds;
    stats->node_cache = index_stats(store->index).cache;
    stats->file_cache = log_set_cache_stats(store->log);
    stats->read_only = !store_check_not_read_only(store, NULL);
    return TRUE;
}

gboolean store_stats(Store *store, StoreStats *stats, GError **error)
{
    return store_with_index(store, gather_stats, stats, error);
}

static gboolean count_by_iterating(Store *store, guint64 *size, GError **error)
{
    g_autoptr(StoreIterator) iterator = store_iterate(store, (Slice){0}, STORE_KEY_ONLY);
    const StoreEntry *entry;
    for (; store_iterator_next(iterator, &entry, error); ++*size) {
        if (!entry)
            return TRUE;
    }
    return FALSE;
}

gboolean store_size(Store *store, guint64 *size, GError **error)
{
    *size = 0;
    if (store_next_expiry_ms(store) <= env_now_ms(&store->env))
        return count_by_iterating(store, size, error);
    StoreStats stats;
    if (!store_stats(store, &stats, error))
        return FALSE;
    for (guint kind = 0; kind < HINT_KINDS; kind++)
        *size += stats.entries_by_kind[kind];
    return TRUE;
}

static gboolean gather_space(Store *store, void *data, GError **error)
{
    SpaceUse use = store_space_use(store);
    return index_drain(store->index, error) &&
           space_report(store->space, &use, file_stats_total(store->file_stats).dead_bytes, data,
                        error);
}

gboolean store_space(Store *store, DiskSpace *space, GError **error)
{
    return store_with_index(store, gather_space, space, error);
}

void store_shed(Store *store)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&store->gate);
    if (store->index)
        index_shed(store->index);
}
