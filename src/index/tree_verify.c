#include "index/tree_verify.h"

typedef struct {
    Tree *tree;
    TreeVisitor accept;
    void *data;
    FreeBlocks *unseen; /* the tree's, from which each node that is met is released */
    guint64 counts[HINT_KINDS];

    /* Taken in order from left to right, keys and pivots must rise, except that a key may equal
     * the pivot before it. That puts every key within the range of its leaf. */
    GByteArray *key;
    GByteArray *previous;
    gboolean may_equal;
} Verifier;

static gboolean fault(const Verifier *verifier, const IndexNode *node, const char *problem,
                      GError **error)
{
    return index_node_fail(&verifier->tree->home, node->offset, problem, error);
}

/* Leaves the key in `previous`. */
static gboolean verify_order(Verifier *verifier, const IndexNode *node, guint slot, GError **error)
{
    GByteArray *key = verifier->key;
    g_byte_array_set_size(key, 0);
    append_bytes(key, node->image->prefix);
    append_bytes(key, node_image_suffix(node->image, slot));
    int order = slice_compare(slice_of_array(key), slice_of_array(verifier->previous));
    if (order < 0 || (order == 0 && !verifier->may_equal))
        return fault(verifier, node, "has a key out of order", error);
    verifier->key = verifier->previous;
    verifier->previous = key;
    verifier->may_equal = node->image->level > 0;
    return TRUE;
}

static gboolean verify_entry(Verifier *verifier, const IndexNode *leaf, guint slot, GError **error)
{
    IndexEntry entry;
    if (!verify_order(verifier, leaf, slot, error) ||
        !tree_read_entry(verifier->tree, leaf, slot, &entry, error))
        return FALSE;
    if (entry.values == 0)
        return fault(verifier, leaf, "has a key without value records", error);
    if (!verifier->accept(verifier->data, slice_of_array(verifier->previous), &entry))
        return fault(verifier, leaf, "has a key of another segment", error);
    if (!entry.record.tombstone)
        verifier->counts[hint_kind(&entry.record.hint)]++;
    return TRUE;
}

static gboolean verify_shape(Verifier *verifier, const IndexNode *node, GError **error)
{
    const NodeImage *image = node->image;
    guint block = verifier->tree->node_size;
    if (image->length > block && image->count > (image->level > 0 ? 2U : 1U))
        return fault(verifier, node, "is too long", error);
    if (node == verifier->tree->root)
        return TRUE;
    if (image->count == 0)
        return fault(verifier, node, "is empty", error);
    if (node->offset % block || node->offset / block > G_MAXUINT32 ||
        !free_blocks_release(verifier->unseen, (guint32)(node->offset / block),
                             (guint32)(image->room / block)))
        return fault(verifier, node, "lies in blocks that are free or taken", error);
    return TRUE;
}

/* NOLINTNEXTLINE(misc-no-recursion): levels fall, from NODE_MAX_LEVEL at most */
static gboolean verify_node(Verifier *verifier, const IndexNode *node, GError **error)
{
    const NodeHome *home = &verifier->tree->home;
    const NodeImage *image = node->image;
    gboolean sound = verify_shape(verifier, node, error);
    if (image->level == 0) {
        for (guint slot = 0; sound && slot < image->count; slot++)
            sound = verify_entry(verifier, node, slot, error);
        return sound;
    }
    for (guint slot = 0; sound && slot <= image->count; slot++) {
        IndexNode *child =
            index_node_get(home, node_image_child(image, slot), image->level - 1, error);
        if (!child)
            return FALSE;
        sound = verify_node(verifier, child, error) &&
                (slot == image->count || verify_order(verifier, node, slot, error));
        index_node_release(home, child);
    }
    return sound;
}

static FreeBlocks *copy_blocks(const FreeBlocks *blocks)
{
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    free_blocks_encode(blocks, bytes);
    Reader reader = reader_of(slice_of_array(bytes));
    FreeBlocks *copy = free_blocks_decode(&reader);
    g_assert(reader_finished(&reader));
    return copy;
}

gboolean tree_verify(Tree *tree, TreeVisitor accept, void *data, GError **error)
{
    g_autoptr(FreeBlocks) unseen = copy_blocks(tree->blocks);
    g_autoptr(GByteArray) key = g_byte_array_new();
    g_autoptr(GByteArray) previous = g_byte_array_new();
    Verifier verifier = {tree, accept, data, unseen, {0}, key, previous, TRUE};
    if (!verify_node(&verifier, tree->root, error))
        return FALSE;
    if (free_blocks_end(unseen) != 1)
        return fault(&verifier, tree->root, "does not reach every block that is in use", error);
    for (guint kind = 0; kind < HINT_KINDS; kind++) {
        if (verifier.counts[kind] != tree->counts[kind])
            return fault(&verifier, tree->root, "has more or fewer keys than were counted", error);
    }
    return TRUE;
}
