#include "index/free_blocks.h"

struct FreeBlocks {
    GTree *runs; /* first block -> length; no run touches another, or the end */
    guint32 end;
};

static int compare_blocks(const void *left, const void *right)
{
    return (GPOINTER_TO_UINT(left) > GPOINTER_TO_UINT(right)) -
           (GPOINTER_TO_UINT(left) < GPOINTER_TO_UINT(right));
}

FreeBlocks *free_blocks_new(void)
{
    FreeBlocks *blocks = g_new(FreeBlocks, 1);
    *blocks = (FreeBlocks){g_tree_new(compare_blocks), 1};
    return blocks;
}

void free_blocks_free(FreeBlocks *blocks)
{
    g_tree_unref(blocks->runs);
    g_free(blocks);
}

static guint32 run_first(GTreeNode *run)
{
    return GPOINTER_TO_UINT(g_tree_node_key(run));
}

static guint32 run_end(GTreeNode *run)
{
    return run_first(run) + GPOINTER_TO_UINT(g_tree_node_value(run));
}

static void set_run(FreeBlocks *blocks, guint32 first, guint32 end)
{
    g_tree_insert(blocks->runs, GUINT_TO_POINTER(first), GUINT_TO_POINTER(end - first));
}

guint32 free_blocks_allocate(FreeBlocks *blocks, guint32 count)
{
    for (GTreeNode *run = g_tree_node_first(blocks->runs); run; run = g_tree_node_next(run)) {
        guint32 first = run_first(run);
        guint32 end = run_end(run);
        if (end - first < count)
            continue;
        g_tree_remove(blocks->runs, GUINT_TO_POINTER(first));
        if (first + count < end)
            set_run(blocks, first + count, end);
        return first;
    }
    g_assert(count <= G_MAXUINT32 - blocks->end);
    blocks->end += count;
    return blocks->end - count;
}

gboolean free_blocks_release(FreeBlocks *blocks, guint32 first, guint32 count)
{
    if (first == 0 || (guint64)first + count > blocks->end)
        return FALSE;
    guint32 end = first + count;
    GTreeNode *after = g_tree_lower_bound(blocks->runs, GUINT_TO_POINTER(first));
    GTreeNode *before = after ? g_tree_node_previous(after) : g_tree_node_last(blocks->runs);
    if ((before && run_end(before) > first) || (after && run_first(after) < end))
        return FALSE;

    if (before && run_end(before) == first)
        first = run_first(before);
    if (after && run_first(after) == end) {
        end = run_end(after);
        g_tree_remove(blocks->runs, g_tree_node_key(after));
    }
    if (end == blocks->end) {
        g_tree_remove(blocks->runs, GUINT_TO_POINTER(first));
        blocks->end = first;
    } else {
        set_run(blocks, first, end);
    }
    return TRUE;
}

guint32 free_blocks_end(const FreeBlocks *blocks)
{
    return blocks->end;
}

void free_blocks_encode(const FreeBlocks *blocks, GByteArray *to)
{
    append_varint(to, blocks->end);
    append_varint(to, (guint64)g_tree_nnodes(blocks->runs));
    guint32 previous_end = 0;
    for (GTreeNode *run = g_tree_node_first(blocks->runs); run; run = g_tree_node_next(run)) {
        append_varint(to, run_first(run) - previous_end);
        append_varint(to, run_end(run) - run_first(run));
        previous_end = run_end(run);
    }
}

FreeBlocks *free_blocks_decode(Reader *reader)
{
    FreeBlocks *blocks = free_blocks_new();
    blocks->end = read_varint32(reader, G_MAXUINT32);
    guint32 runs = read_varint32(reader, blocks->end);
    if (blocks->end == 0)
        reader_fail(reader);
    guint32 previous_end = 0;
    for (guint32 i = 0; i < runs && !reader->failed; i++) {
        guint32 first = previous_end + read_varint32(reader, blocks->end - previous_end);
        guint32 end = first + read_varint32(reader, blocks->end - first);
        if (first == previous_end || end == first || end == blocks->end)
            reader_fail(reader);
        set_run(blocks, first, end);
        previous_end = end;
    }
    return blocks;
}
