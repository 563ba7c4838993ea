#include "index/segment.h"

#include "base/checksum.h"
#include "base/error.h"
#include "index/index_updater.h"

KeyPlace segment_place(Slice key, guint segments)
{
    guint64 hash = hash64(key, 0);
    return (KeyPlace){(guint)((hash >> 32) * segments >> 32), (guint32)hash};
}

static void run_updater(void *data, void *unused)
{
    const Segment *segment = data;
    index_updater_run(segment->queue, segment->tree, segment->file_stats);
}

static void start_updater(void *data)
{
    Segment *segment = data;
    if (segment->updaters)
        g_thread_pool_push(segment->updaters, segment, NULL);
    else
        run_updater(segment, NULL);
}

GThreadPool *segment_pool_new(guint segments, GError **error)
{
    g_autoptr(GError) cause = NULL;
    GThreadPool *pool = g_thread_pool_new(run_updater, NULL, (gint)segments, TRUE, &cause);
    if (!cause)
        return pool;
    if (pool)
        g_thread_pool_free(pool, TRUE, TRUE);
    fail(error, EAGAIN, "cannot start the index's threads: %s", cause->message);
    return NULL;
}

Segment *segment_new(const IndexConfig *config, Tree *tree, GThreadPool *updaters)
{
    Segment *segment = g_new(Segment, 1);
    *segment = (Segment){
        .tree = tree,
        .queue = update_queue_new(config->queue_length, start_updater, segment),
        .file_stats = config->file_stats,
        .updaters = updaters,
    };
    return segment;
}

void segment_free(Segment *segment)
{
    update_queue_free(segment->queue);
    tree_free(segment->tree);
    g_free(segment);
}

gboolean segment_find(Segment *segment, Slice key, guint32 hash, RecordInfo *record,
                      gboolean *found, GError **error)
{
    Update effect = update_queue_effect(segment->queue, key, hash);
    IndexEntry entry;
    gboolean in_tree = FALSE;
    if (effect.kind != UPDATE_PUT && !tree_find(segment->tree, key, &entry, &in_tree, error))
        return FALSE;
    if (in_tree)
        *record = entry.record;
    *found = update_overlay(&effect, record, in_tree);
    return TRUE;
}
