/* Building the index from the log: after a crash, and whenever it turns out to be damaged. */
#include "base/error.h"
#include "index/index_builder.h"
#include "store/store_private.h"

enum {
    MAX_REBUILDS_PER_CALL = 2
};

typedef struct {
    Store *store;
    IndexBuilder *builder;
    FileStats *file_stats;
    guint64 file_bytes;
} Rebuild;

IndexConfig store_index_config(Store *store)
{
    const Options *options = &store->options;
    return (IndexConfig){
        .env = &store->index_env,
        .file_stats = store->file_stats,
        .directory = store->index_path,
        .read_only = options->read_only,
        .segments = (guint)options->index_segments,
        .node_size = (guint)options->node_size,
        .queue_length = (guint)options->index_queue_length,
        .cache_size = options->cache_size,
    };
}

Manifest *store_current_files(Store *store)
{
    g_autoptr(LogPause) pause = log_appender_pause(store->appender);
    Manifest *manifest = log_set_manifest(store->log);
    ManifestFile active = log_appender_active_file(pause);
    if (active.number)
        manifest_put(manifest, &active);
    return manifest;
}

static gboolean add_record(void *data, const Record *record, GError **error)
{
    Rebuild *rebuild = data;
    rebuild->file_bytes += record->info.position.length;
    store_note_expiry(rebuild->store, record->info.expires_ms);
    index_builder_add(rebuild->builder, record->key, record->sequence, &record->info);
    return TRUE;
}

static gboolean add_file(Rebuild *rebuild, const ManifestFile *file, GError **error)
{
    Store *store = rebuild->store;
    g_autoptr(LogReader) reader = log_reader_open(&store->env.disk, store->path, file, error);
    LogScan scan;
    rebuild->file_bytes = 0;
    if (!reader || !log_reader_scan(reader, add_record, rebuild, &scan, error))
        return FALSE;
    file_stats_add(rebuild->file_stats, (FileUsage){file->number, rebuild->file_bytes, 0});
    if (!scan.gap || store->salvage)
        return TRUE;

    /* Any key might have had its newest record there, so no answer could be trusted. */
    g_autofree char *path = layout_log_path(store->path, file->number, LOG_PART_RECORDS);
    return fail(error, ERROR_DAMAGED,
                "%s is damaged at offset %u and so is its summary, so it is not known which files "
                "are lost: run sifs check --repair",
                path, scan.gap);
}

Index *store_build_index(Store *store, const IndexConfig *config, GError **error)
{
    IndexConfig in_scratch = *config;
    in_scratch.directory = store->scratch_path;
    g_autoptr(IndexBuilder) builder = index_builder_new(&in_scratch, error);
    if (!builder)
        return NULL;
    g_autoptr(Manifest) manifest = store_current_files(store);
    Rebuild rebuild = {.store = store, .builder = builder, .file_stats = config->file_stats};
    for (guint i = 0; i < manifest->files->len; i++) {
        if (!add_file(&rebuild, &g_array_index(manifest->files, ManifestFile, i), error))
            return NULL;
    }
    return index_builder_finish(builder, error);
}

gboolean store_rebuild_index(Store *store, GError **error)
{
    g_clear_pointer(&store->index, index_free);
    file_stats_clear(store->file_stats);
    store_forget_expiry(store);
    store->index_generation++;
    store->index_rebuilds += log_set_bytes(store->log) > 0;

    IndexConfig config = store_index_config(store);
    config.read_only = !store_check_not_read_only(store, NULL);
    store->index = store_build_index(store, &config, error);
    return store->index != NULL;
}

static gboolean replace_index(Store *store, guint64 generation, const GError *cause, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&store->gate);
    if (store->index_generation != generation)
        return TRUE;
    env_report(&store->env, G_LOG_LEVEL_WARNING, "rebuilding the index of %s: %s", store->path,
               cause->message);
    return store_rebuild_index(store, error);
}

gboolean store_with_index(Store *store, StoreStep step, void *data, GError **error)
{
    for (guint rebuilds = 0;; rebuilds++) {
        g_autoptr(GError) failure = NULL;
        GatePass *pass = gate_enter_shared(&store->gate);
        guint64 generation = store->index_generation;
        gboolean done = store->index ? step(store, data, &failure)
                                     : fail(&failure, ERROR_INDEX_DAMAGED, "there is none");
        gate_leave(pass);
        if (done)
            return TRUE;
        if (!error_is(failure, ERROR_INDEX_DAMAGED) || rebuilds == MAX_REBUILDS_PER_CALL)
            return fail_with(error, failure);
        if (!replace_index(store, generation, failure, error))
            return FALSE;
    }
}
