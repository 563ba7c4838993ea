#include "fs/cleanup.h"

#include "base/error.h"
#include "fs/chunks.h"

enum {
    DELETES_PER_STEP = 512,
    RESTORES_PER_STEP = 4
};

typedef struct {
    Cleanup cleanup;
    guint64 next_to_restore;
    guint64 next_to_delete;
} Owed;

GTree *cleanups_new(void)
{
    return g_tree_new_full(compare_numbers, NULL, NULL, g_free);
}

gboolean cleanups_load(Fs *fs, GError **error)
{
    const guint8 prefix = KEY_CLEANUP;
    g_autoptr(StoreIterator) markers =
        store_iterate(fs->store, slice_of(&prefix, 1), STORE_KEY_ONLY);
    for (const StoreEntry *entry; store_iterator_next(markers, &entry, error);) {
        Cleanup cleanup;
        if (!entry)
            return TRUE;
        if (key_parse_cleanup(entry->key, &cleanup))
            cleanup_start(fs, &cleanup);
    }
    return FALSE;
}

Cleanup cleanup_of_all(guint64 content_id)
{
    return (Cleanup){.content_id = content_id, .to = CHUNK_END};
}

void cleanup_mark(Batch *batch, const Cleanup *cleanup)
{
    Key key;
    key_of_cleanup(&key, cleanup);
    batch_put(batch, &(Put){.key = key_slice(&key), .hint = {1, {HINT_CLEANUP}}});
}

void cleanup_unmark(Batch *batch, const Cleanup *cleanup)
{
    Key key;
    key_of_cleanup(&key, cleanup);
    batch_delete(batch, key_slice(&key));
}

void cleanup_start(Fs *fs, const Cleanup *cleanup)
{
    Owed *owed = g_new(Owed, 1);
    *owed = (Owed){*cleanup, cleanup->undo_id ? 0 : CHUNK_END, cleanup->from};
    g_tree_replace(fs->cleanups, &owed->cleanup.content_id, owed);
    worker_schedule(fs->janitor, 0);
}

void cleanup_cancel(Fs *fs, guint64 content_id)
{
    g_tree_remove(fs->cleanups, &content_id);
}

const Cleanup *cleanup_find(Fs *fs, guint64 content_id)
{
    return g_tree_lookup(fs->cleanups, &content_id);
}

static gboolean stage_restores(Fs *fs, Owed *owed, Batch *batch, GError **error)
{
    const Cleanup *cleanup = &owed->cleanup;
    g_auto(ChunkScan) scan = chunk_scan(fs, cleanup->undo_id, owed->next_to_restore);
    for (guint i = 0; i < RESTORES_PER_STEP; i++) {
        if (!chunk_scan_next(&scan, error))
            return FALSE;
        if (scan.number == CHUNK_END) {
            owed->next_to_restore = CHUNK_END;
            break;
        }
        if (!chunk_stage_copy(fs, batch, scan.number, cleanup->undo_id, cleanup->content_id,
                              HOLE_IS_DELETED, error))
            return FALSE;
        chunk_stage(batch, cleanup->undo_id, scan.number, (Slice){0});
        owed->next_to_restore = scan.number + 1;
    }
    return TRUE;
}

static gboolean stage_deletes(Fs *fs, Owed *owed, Batch *batch, GError **error)
{
    const Cleanup *cleanup = &owed->cleanup;
    g_auto(ChunkScan) scan = chunk_scan(fs, cleanup->content_id, owed->next_to_delete);
    for (guint i = 0; i < DELETES_PER_STEP; i++) {
        if (!chunk_scan_next(&scan, error))
            return FALSE;
        if (scan.number >= cleanup->to) {
            owed->next_to_delete = CHUNK_END;
            cleanup_unmark(batch, cleanup);
            break;
        }
        chunk_stage(batch, cleanup->content_id, scan.number, (Slice){0});
        owed->next_to_delete = scan.number + 1;
    }
    return TRUE;
}

static gboolean advance(Fs *fs, Owed *owed, GError **error)
{
    g_autoptr(Batch) batch = batch_new(fs->options->compress);
    batch_allow_reserve(batch);
    Owed after = *owed;
    gboolean restoring = owed->next_to_restore != CHUNK_END;
    if (!(restoring ? stage_restores : stage_deletes)(fs, &after, batch, error) ||
        !store_apply(fs->store, batch, error))
        return FALSE;
    *owed = after;
    if (!restoring && after.next_to_delete == CHUNK_END)
        cleanup_cancel(fs, after.cleanup.content_id);
    return TRUE;
}

gboolean cleanup_step(Fs *fs, GError **error)
{
    return advance(fs, g_tree_node_value(g_tree_node_first(fs->cleanups)), error);
}

gboolean cleanup_finish(Fs *fs, guint64 content_id, GError **error)
{
    for (Owed *owed; (owed = g_tree_lookup(fs->cleanups, &content_id));) {
        if (!advance(fs, owed, error))
            return FALSE;
    }
    return TRUE;
}

gboolean cleanup_finish_all(Fs *fs, GError **error)
{
    while (g_tree_nnodes(fs->cleanups)) {
        if (!cleanup_step(fs, error))
            return FALSE;
    }
    return TRUE;
}
