#include "base/error.h"
#include "fs/chunks.h"
#include "fs/cleanup.h"
#include "fs/content.h"

static gboolean load_inline(Inode *inode, StoreEntry *entry, GError **error)
{
    if (inode->inline_value == INLINE_LOST)
        return fail(error, ERROR_DAMAGED, "the content of a removed file was damaged");
    if (inode->inline_value == INLINE_EMPTY || inode->logged.attributes.blocks == 0)
        return TRUE;
    Key key;
    inode_record_key(inode, &inode->logged, &key);
    return store_load(inode->fs->store, key_slice(&key), STORE_VALUE | STORE_EXPIRED_TOO, entry,
                      error);
}

/* Whether a cleanup, if there is one, is about to delete that chunk. */
static gboolean is_cut(const Cleanup *owed, guint64 number)
{
    return owed && number >= owed->from && number < owed->to;
}

static gboolean load_stored(Inode *inode, guint64 number, StoreEntry *entry, GError **error)
{
    guint64 content_id = inode->now.attributes.content_id;
    if (!content_id)
        return number > 0 || load_inline(inode, entry, error);
    const Cleanup *owed = cleanup_find(inode->fs, content_id);
    if (is_cut(owed, number))
        return TRUE;
    if (owed && owed->undo_id) {
        if (!chunk_load(inode->fs, owed->undo_id, number, STORE_VALUE, entry, error))
            return FALSE;
        if (entry->found)
            return TRUE;
    }
    return chunk_load(inode->fs, content_id, number, STORE_VALUE, entry, error);
}

gboolean content_load_chunk(Inode *inode, guint64 number, StoreEntry *entry, GError **error)
{
    entry->value = (Slice){0};
    return load_stored(inode, number, entry, error) &&
           (entry->value.length <= FS_CHUNK_SIZE ||
            fail(error, ERROR_DAMAGED, "inode %" G_GUINT64_FORMAT " has an overlong chunk",
                 inode->ino));
}

gboolean content_read(Inode *inode, guint8 *to, gsize length, guint64 offset, GError **error)
{
    g_auto(StoreEntry) entry = {0};
    for (guint8 *end = to + length; to < end;) {
        guint64 number = offset / FS_CHUNK_SIZE;
        const DirtyChunk *dirty = content_find_dirty(inode, number);
        if (!dirty && !content_load_chunk(inode, number, &entry, error))
            return FALSE;
        Slice chunk = dirty ? slice_of_array(dirty->bytes) : entry.value;

        gsize start = offset % FS_CHUNK_SIZE;
        gsize wanted = MIN((gsize)(end - to), FS_CHUNK_SIZE - start);
        Slice stored = slice_after(chunk, MIN(start, chunk.length));
        stored.length = MIN(stored.length, wanted);
        memset(encode_bytes(to, stored), 0, wanted - stored.length);
        to += wanted;
        offset += wanted;
    }
    return TRUE;
}

/* The first dirty chunk from `number` on that is not a hole. */
static guint64 next_dirty_data(const Inode *inode, guint64 number)
{
    for (GTreeNode *node = inode->dirty ? g_tree_lower_bound(inode->dirty, &number) : NULL; node;
         node = g_tree_node_next(node)) {
        const DirtyChunk *chunk = g_tree_node_value(node);
        if (chunk->bytes->len)
            return chunk->number;
    }
    return CHUNK_END;
}

/* Moves the scan to the first stored chunk from `number` on that no dirty chunk replaces. */
static gboolean next_stored_data(const Inode *inode, ChunkScan *scan, guint64 number,
                                 GError **error)
{
    const Cleanup *owed = cleanup_find(inode->fs, inode->now.attributes.content_id);
    while (scan->number != CHUNK_END &&
           (scan->number < number || content_find_dirty(inode, scan->number) ||
            is_cut(owed, scan->number))) {
        if (!scan->iterator)
            scan->number = CHUNK_END;
        else if (!chunk_scan_next(scan, error))
            return FALSE;
    }
    return TRUE;
}

gboolean content_seek(Inode *inode, gboolean data, guint64 *number, GError **error)
{
    const Attributes *attributes = &inode->now.attributes;
    /* Chunks that are yet to be put back may lie anywhere, and to call a hole data is allowed. */
    const Cleanup *owed = cleanup_find(inode->fs, attributes->content_id);
    if (owed && owed->undo_id) {
        *number = data ? *number : CHUNK_END;
        return TRUE;
    }
    gboolean has_inline = inode->inline_value != INLINE_EMPTY && inode->logged.attributes.blocks;
    g_auto(ChunkScan) scan = {.number = has_inline ? 0 : CHUNK_END};
    if (attributes->content_id) {
        scan = chunk_scan(inode->fs, attributes->content_id, *number);
        if (!chunk_scan_next(&scan, error))
            return FALSE;
    }
    for (; next_stored_data(inode, &scan, *number, error); ++*number) {
        guint64 next_data = MIN(scan.number, next_dirty_data(inode, *number));
        if (data)
            *number = next_data;
        if (data || next_data != *number)
            return TRUE;
    }
    return FALSE;
}
