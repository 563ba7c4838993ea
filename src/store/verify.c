/* A second index is built from the log, in scratch files, and the two are compared through a sum
 * of hashes, so that memory stays bounded. */
#include "store/verify.h"

#include "base/checksum.h"
#include "base/error.h"
#include "store/store_private.h"

static void digest_entry(void *data, Slice key, const RecordInfo *info, guint32 values)
{
    guint64 *digest = data;
    LogPosition position = info->position;
    guint64 fields[] = {
        position.file,
        position.offset,
        position.length,
        (guint64)info->tombstone,
        (guint64)info->expires_ms,
        values,
        hash64(slice_of(info->hint.bytes, info->hint.length), 0),
    };
    *digest += hash64(key, hash64(slice_of(fields, sizeof fields), 0));
}

static gboolean compare_usage(FileStats *kept, FileStats *counted, const Manifest *manifest,
                              GError **error)
{
    for (guint i = 0; i < manifest->files->len; i++) {
        guint32 number = g_array_index(manifest->files, ManifestFile, i).number;
        FileUsage said = file_stats_get(kept, number);
        FileUsage found = file_stats_get(counted, number);
        if (said.total_bytes != found.total_bytes || said.dead_bytes != found.dead_bytes)
            return fail(error, ERROR_INDEX_DAMAGED,
                        "FileStats give log file %u %" G_GUINT64_FORMAT " dead bytes of "
                        "%" G_GUINT64_FORMAT ", but it has %" G_GUINT64_FORMAT " of "
                        "%" G_GUINT64_FORMAT,
                        number, said.dead_bytes, said.total_bytes, found.dead_bytes,
                        found.total_bytes);
    }
    return TRUE;
}

gboolean store_verify(Store *store, GError **error)
{
    g_autoptr(CompactorTurn) turn = compactor_take_turn(store->compactor);
    g_autoptr(GatePass) pass = gate_enter_alone(&store->gate);
    if (!store->index)
        return fail(error, ERROR_INDEX_DAMAGED, "there is no index");
    guint64 kept = 0;
    if (!index_verify(store->index, digest_entry, &kept, error))
        return FALSE;

    g_autoptr(FileStats) file_stats = file_stats_new();
    IndexConfig config = store_index_config(store);
    config.file_stats = file_stats;
    config.read_only = TRUE;
    g_autoptr(Index) fresh = store_build_index(store, &config, error);
    guint64 counted = 0;
    if (!fresh || !index_verify(fresh, digest_entry, &counted, error))
        return FALSE;
    if (kept != counted)
        return fail(error, ERROR_INDEX_DAMAGED, "the index does not match the log");
    g_autoptr(Manifest) manifest = store_current_files(store);
    return compare_usage(store->file_stats, file_stats, manifest, error);
}
