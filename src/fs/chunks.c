#include "fs/chunks.h"

#include "base/error.h"

gboolean chunk_load(Fs *fs, guint64 content_id, guint64 number, StoreFetch fetch, StoreEntry *entry,
                    GError **error)
{
    Key key;
    key_of_chunk(&key, content_id, number);
    return store_load(fs->store, key_slice(&key), fetch, entry, error);
}

void chunk_stage(Batch *batch, guint64 content_id, guint64 number, Slice bytes)
{
    Key key;
    key_of_chunk(&key, content_id, number);
    if (bytes.length)
        batch_put(batch,
                  &(Put){key_slice(&key), .value = bytes, .hint = hint_of_chunk(bytes.length)});
    else
        batch_delete(batch, key_slice(&key));
}

gboolean chunk_stage_copy(Fs *fs, Batch *batch, guint64 number, guint64 from_id, guint64 to_id,
                          HoleForm hole, GError **error)
{
    g_auto(StoreEntry) entry = {0};
    g_autoptr(GError) failure = NULL;
    chunk_load(fs, from_id, number, STORE_VALUE, &entry, &failure);
    Key key;
    key_of_chunk(&key, to_id, number);
    if (error_is(failure, ERROR_DAMAGED))
        batch_put_lost(batch, &(Put){key_slice(&key), .hint = entry.info.hint});
    else if (failure)
        return fail_with(error, failure);
    else if (entry.value.length == 0 && hole == HOLE_IS_EMPTY_VALUE)
        batch_put(batch, &(Put){key_slice(&key), .hint = hint_of_chunk(0)});
    else
        chunk_stage(batch, to_id, number, entry.value);
    return TRUE;
}

ChunkScan chunk_scan(Fs *fs, guint64 content_id, guint64 from)
{
    Key key;
    key_of_content(&key, content_id);
    StoreIterator *iterator = store_iterate(fs->store, key_slice(&key), STORE_KEY_ONLY);
    key_of_chunk(&key, content_id, from);
    store_iterator_seek(iterator, key_slice(&key));
    return (ChunkScan){.iterator = iterator};
}

gboolean chunk_scan_next(ChunkScan *scan, GError **error)
{
    for (const StoreEntry *entry; store_iterator_next(scan->iterator, &entry, error);) {
        guint64 content_id;
        if (!entry) {
            scan->number = CHUNK_END;
            return TRUE;
        }
        scan->blocks = hint_chunk_blocks(&entry->info.hint);
        if (key_parse_chunk(entry->key, &content_id, &scan->number))
            return TRUE;
    }
    return FALSE;
}

void chunk_scan_clear(ChunkScan *scan)
{
    g_clear_pointer(&scan->iterator, store_iterator_free);
}
