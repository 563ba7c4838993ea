#include "fs/content.h"

#include "fs/chunks.h"
#include "fs/cleanup.h"

enum {
    CHUNK_OVERHEAD_BYTES = 128,
    PUNCH_SPILL_CHUNKS = 64
};

static void free_chunk(void *data)
{
    DirtyChunk *chunk = data;
    g_byte_array_unref(chunk->bytes);
    g_free(chunk);
}

/* The arguments wrap, so that one may be the smaller. */
static void count_dirty(Inode *inode, gsize added_bytes, gsize removed_bytes)
{
    inode->dirty_bytes += added_bytes - removed_bytes;
    inode->fs->dirty_bytes += (guint64)added_bytes - removed_bytes;
}

static void count_blocks(Inode *inode, guint64 added, guint64 removed)
{
    guint64 *blocks = &inode->now.attributes.blocks;
    *blocks = *blocks - MIN(*blocks, removed) + added;
}

DirtyChunk *content_find_dirty(const Inode *inode, guint64 number)
{
    return inode->dirty ? g_tree_lookup(inode->dirty, &number) : NULL;
}

static DirtyChunk *add_chunk(Inode *inode, guint64 number, Slice bytes)
{
    if (!inode->dirty)
        inode->dirty = g_tree_new_full(compare_numbers, NULL, NULL, free_chunk);
    DirtyChunk *chunk = g_new(DirtyChunk, 1);
    *chunk = (DirtyChunk){number, g_byte_array_new()};
    append_bytes(chunk->bytes, bytes);
    g_tree_insert(inode->dirty, &chunk->number, chunk);
    count_dirty(inode, CHUNK_OVERHEAD_BYTES + bytes.length, 0);
    return chunk;
}

/* Bytes that it adds are undefined. */
static void resize_chunk(Inode *inode, DirtyChunk *chunk, gsize length)
{
    count_dirty(inode, length, chunk->bytes->len);
    count_blocks(inode, blocks_of(length), blocks_of(chunk->bytes->len));
    g_byte_array_set_size(chunk->bytes, (guint)length);
}

DirtyChunk *content_dirty_chunk(Inode *inode, guint64 number, GError **error)
{
    DirtyChunk *chunk = content_find_dirty(inode, number);
    if (chunk)
        return chunk;
    g_auto(StoreEntry) entry = {0};
    if (number < chunks_of(inode->now.attributes.size) &&
        !content_load_chunk(inode, number, &entry, error))
        return NULL;
    return add_chunk(inode, number, entry.value);
}

/* The blocks that the log has for a chunk, which the index knows. */
static gboolean stored_blocks(Inode *inode, guint64 number, guint64 *blocks, GError **error)
{
    const Attributes *attributes = &inode->now.attributes;
    *blocks = 0;
    if (number >= chunks_of(attributes->size))
        return TRUE;
    if (!attributes->content_id) {
        if (number == 0 && inode->inline_value != INLINE_EMPTY)
            *blocks = inode->logged.attributes.blocks;
        return TRUE;
    }
    StoreEntry entry = {0};
    if (!chunk_load(inode->fs, attributes->content_id, number, STORE_KEY_ONLY, &entry, error))
        return FALSE;
    *blocks = entry.found ? hint_chunk_blocks(&entry.info.hint) : 0;
    return TRUE;
}

/* Whether a change of the bytes from `start` up to `end` leaves nothing of a chunk. */
static gboolean covers(const Inode *inode, guint64 number, guint64 start, guint64 end)
{
    guint64 chunk_start = number * FS_CHUNK_SIZE;
    return start <= chunk_start &&
           end >= MIN(chunk_start + FS_CHUNK_SIZE, inode->now.attributes.size);
}

/* Does all that can fail, and changes nothing that a reader could see. */
static gboolean prepare_write(Inode *inode, guint64 start, guint64 end, guint64 *replaced_blocks,
                              GError **error)
{
    for (guint64 number = start / FS_CHUNK_SIZE; number < chunks_of(end); number++) {
        guint64 blocks = 0;
        if (content_find_dirty(inode, number))
            continue;
        if (covers(inode, number, start, end) ? !stored_blocks(inode, number, &blocks, error)
                                              : !content_dirty_chunk(inode, number, error))
            return FALSE;
        *replaced_blocks += blocks;
    }
    return TRUE;
}

gboolean content_write(Inode *inode, Slice bytes, guint64 offset, GError **error)
{
    Attributes *attributes = &inode->now.attributes;
    guint64 end = offset + bytes.length;
    guint64 replaced_blocks = 0;
    if (!cleanup_finish(inode->fs, attributes->content_id, error) ||
        !prepare_write(inode, offset, end, &replaced_blocks, error))
        return FALSE;
    count_blocks(inode, 0, replaced_blocks);

    while (bytes.length) {
        guint64 number = offset / FS_CHUNK_SIZE;
        DirtyChunk *chunk = content_find_dirty(inode, number);
        if (!chunk)
            chunk = add_chunk(inode, number, (Slice){0});
        gsize start = offset % FS_CHUNK_SIZE;
        gsize length = MIN(bytes.length, FS_CHUNK_SIZE - start);
        gsize old_length = chunk->bytes->len;
        if (start + length > old_length)
            resize_chunk(inode, chunk, start + length);
        if (start > old_length)
            memset(chunk->bytes->data + old_length, 0, start - old_length);
        memcpy(chunk->bytes->data + start, bytes.data, length);
        bytes = slice_after(bytes, length);
        offset += length;
    }
    attributes->size = MAX(attributes->size, end);
    return TRUE;
}

/* Zeroes the part of a chunk that lies from `start` up to `end`. */
static gboolean punch_within(Inode *inode, guint64 number, guint64 start, guint64 end,
                             GError **error)
{
    DirtyChunk *chunk = content_dirty_chunk(inode, number, error);
    if (!chunk)
        return FALSE;
    guint64 chunk_start = number * FS_CHUNK_SIZE;
    guint64 from = MAX(start, chunk_start) - chunk_start;
    guint64 to = end - chunk_start;
    if (to < chunk->bytes->len)
        memset(chunk->bytes->data + from, 0, to - from);
    else if (from < chunk->bytes->len)
        resize_chunk(inode, chunk, from);
    return TRUE;
}

static void empty_dirty_chunks(Inode *inode, guint64 from, guint64 to)
{
    for (GTreeNode *node = inode->dirty ? g_tree_lower_bound(inode->dirty, &from) : NULL; node;
         node = g_tree_node_next(node)) {
        DirtyChunk *chunk = g_tree_node_value(node);
        if (chunk->number >= to)
            break;
        resize_chunk(inode, chunk, 0);
    }
}

static gboolean punch_inline(Inode *inode, GError **error)
{
    guint64 blocks;
    if (content_find_dirty(inode, 0))
        return TRUE;
    if (!stored_blocks(inode, 0, &blocks, error))
        return FALSE;
    count_blocks(inode, 0, blocks);
    add_chunk(inode, 0, (Slice){0});
    return TRUE;
}

static gboolean punch_stored(Inode *inode, guint64 from, guint64 to, Cleanup *cut, GError **error)
{
    guint64 content_id = inode->now.attributes.content_id;
    /* After this no dirty hole lies ahead of the scan, for a spill to delete behind its back. */
    if (!cut && inode->dirty && !content_spill(inode, error))
        return FALSE;
    g_auto(ChunkScan) scan = chunk_scan(inode->fs, content_id, from);
    while (chunk_scan_next(&scan, error)) {
        if (scan.number >= to)
            return TRUE;
        count_blocks(inode, 0, scan.blocks);
        if (cut) {
            *cut = (Cleanup){content_id, from, to, 0};
            continue;
        }
        add_chunk(inode, scan.number, (Slice){0});
        if (g_tree_nnodes(inode->dirty) >= PUNCH_SPILL_CHUNKS && !content_spill(inode, error))
            break;
    }
    return FALSE;
}

gboolean content_punch(Inode *inode, guint64 start, guint64 end, Cleanup *cut, GError **error)
{
    const Attributes *attributes = &inode->now.attributes;
    end = MIN(end, attributes->size);
    if (start >= end)
        return TRUE;
    if (!cleanup_finish(inode->fs, attributes->content_id, error))
        return FALSE;
    guint64 from = start / FS_CHUNK_SIZE;
    guint64 to = chunks_of(end);
    if (!covers(inode, from, start, end) && !punch_within(inode, from++, start, end, error))
        return FALSE;
    if (from < to && !covers(inode, to - 1, start, end) &&
        !punch_within(inode, --to, start, end, error))
        return FALSE;
    if (from >= to)
        return TRUE;

    empty_dirty_chunks(inode, from, to);
    if (attributes->content_id)
        return punch_stored(inode, from, to, cut, error);
    return from > 0 || punch_inline(inode, error);
}

void content_forget_dirty(Inode *inode)
{
    count_dirty(inode, 0, inode->dirty_bytes);
    g_clear_pointer(&inode->dirty, g_tree_unref);
}

void content_discard(Inode *inode)
{
    content_forget_dirty(inode);
    if (inode->guard.content_id)
        cleanup_start(inode->fs, &inode->guard);
    inode->guard = (Cleanup){0};
}

void content_reset(Inode *inode)
{
    content_discard(inode);
    Attributes *attributes = &inode->now.attributes;
    attributes->size = attributes->blocks = attributes->content_id = 0;
    inode->inline_value = INLINE_EMPTY;
}
