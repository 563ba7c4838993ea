#include "index/index_builder.h"

#include "base/error.h"
#include "index/bulk_load.h"
#include "index/index_private.h"
#include "index/segment.h"

enum {
    SORT_MEMORY_BYTES = 12 * 1024 * 1024,
    PARALLEL_LOADS = 8
};

typedef struct {
    ExternalSort *sort;
    Tree *tree;
    GError *error;
} SegmentLoad;

struct IndexBuilder {
    IndexConfig config;
    gboolean has_records;
    SegmentLoad loads[];
};

IndexBuilder *index_builder_new(const IndexConfig *config, GError **error)
{
    if (!config->read_only && !segment_file_remove_all(config, error))
        return NULL;
    IndexBuilder *builder = g_malloc0(sizeof *builder + config->segments * sizeof(SegmentLoad));
    builder->config = *config;
    for (guint number = 0; number < config->segments; number++)
        builder->loads[number].sort = external_sort_new(&config->env->disk, config->directory,
                                                        SORT_MEMORY_BYTES / config->segments);
    return builder;
}

void index_builder_free(IndexBuilder *builder)
{
    for (guint number = 0; number < builder->config.segments; number++) {
        g_clear_pointer(&builder->loads[number].sort, external_sort_free);
        g_clear_error(&builder->loads[number].error);
    }
    g_free(builder);
}

void index_builder_add(IndexBuilder *builder, Slice key, guint64 sequence, const RecordInfo *record)
{
    g_assert(key.length <= KEY_MAX_LENGTH);
    guint number = segment_place(key, builder->config.segments).segment;
    bulk_load_add(builder->loads[number].sort, key, sequence, record);
    builder->has_records = TRUE;
}

static void load_segment(void *data, void *file_stats)
{
    SegmentLoad *load = data;
    bulk_load(load->tree, load->sort, file_stats, &load->error);
    g_clear_pointer(&load->sort, external_sort_free);
}

/* NULL if the caller is to do the loading, as it also does when no threads can be had. */
static GThreadPool *start_loaders(const IndexBuilder *builder)
{
    const IndexConfig *config = &builder->config;
    if (config->env->manual || !builder->has_records)
        return NULL;
    g_autoptr(GError) error = NULL;
    GThreadPool *pool =
        g_thread_pool_new(load_segment, config->file_stats,
                          (gint)MIN(config->segments, PARALLEL_LOADS), TRUE, &error);
    if (pool && error)
        g_thread_pool_free(g_steal_pointer(&pool), TRUE, TRUE);
    return pool;
}

Index *index_builder_finish(IndexBuilder *builder, GError **error)
{
    const IndexConfig *config = &builder->config;
    g_autoptr(Index) index = index_new(config, error);
    if (!index)
        return NULL;
    GThreadPool *loaders = start_loaders(builder);
    for (guint number = 0; number < config->segments; number++) {
        SegmentLoad *load = &builder->loads[number];
        load->tree = index_tree(index, number);
        if (loaders)
            g_thread_pool_push(loaders, load, NULL);
        else
            load_segment(load, config->file_stats);
    }
    if (loaders)
        g_thread_pool_free(loaders, FALSE, TRUE);
    for (guint number = 0; number < config->segments; number++) {
        if (builder->loads[number].error) {
            fail_with(error, builder->loads[number].error);
            return NULL;
        }
    }
    return g_steal_pointer(&index);
}
