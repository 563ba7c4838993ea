#include "index/tree.h"

#include "base/error.h"

static Tree *allocate_tree(const IndexConfig *config, NodeCache *cache, guint segment,
                           SegmentFile *file)
{
    Tree *tree = g_new0(Tree, 1);
    tree->home = (NodeHome){cache, segment, file, node_cache_pool(cache, segment)};
    tree->node_size = config->node_size;
    return tree;
}

static guint64 root_offset(const Tree *tree)
{
    return (guint64)free_blocks_end(tree->blocks) * tree->node_size;
}

void tree_measure(Tree *tree)
{
    tree->disk_bytes = root_offset(tree) + tree->root->image->room;
}

static void set_root(Tree *tree, NodeImage *image)
{
    tree->root = index_node_new(&tree->home, image, 0);
    tree_measure(tree);
}

Tree *tree_new(const IndexConfig *config, NodeCache *cache, guint segment)
{
    Tree *tree = allocate_tree(config, cache, segment, segment_file_new(config, segment));
    tree->blocks = free_blocks_new();
    tree->unsaved = TRUE;
    set_root(tree, node_image_build(tree->home.pool, 0, NULL, 0));
    return tree;
}

Tree *tree_open(const IndexConfig *config, NodeCache *cache, guint segment, Reader *state,
                GError **error)
{
    SegmentFile *file = segment_file_open(config, segment, error);
    if (!file)
        return NULL;
    g_autoptr(Tree) tree = allocate_tree(config, cache, segment, file);
    guint64 stamp = read_fixed(state, 8);
    tree->blocks = free_blocks_decode(state);
    guint32 kinds = read_varint32(state, HINT_KINDS);
    for (guint32 kind = 0; kind < kinds; kind++)
        tree->counts[kind] = read_varint(state, G_MAXINT64);
    if (state->failed || !stamp || stamp != segment_file_stamp(file)) {
        fail(error, ERROR_DAMAGED, "%s does not belong to the saved state of the index",
             segment_file_path(file));
        return NULL;
    }

    NodeImage *root = segment_file_read(file, tree->home.pool, root_offset(tree), error);
    if (!root)
        return NULL;
    set_root(tree, root);
    return g_steal_pointer(&tree);
}

void tree_free(Tree *tree)
{
    if (tree->root)
        index_node_free(&tree->home, tree->root);
    free_blocks_free(tree->blocks);
    segment_file_free(tree->home.file);
    g_free(tree);
}

gboolean tree_save(Tree *tree, GByteArray *state, GError **error)
{
    SegmentFile *file = tree->home.file;
    if (tree->unsaved) {
        if (!segment_file_write(file, tree->root->image, root_offset(tree), TRUE, error))
            return FALSE;
        /* A failed sync may have dropped nodes that the cache takes for written. */
        g_autoptr(GError) cause = NULL;
        if (!segment_file_seal(file, tree->disk_bytes, &cause)) {
            node_cache_break(tree->home.cache, cause, NULL);
            return fail_with(error, cause);
        }
        tree->unsaved = FALSE;
    }

    append_fixed(state, segment_file_stamp(file), 8);
    free_blocks_encode(tree->blocks, state);
    guint kinds = HINT_KINDS;
    while (kinds > 0 && tree->counts[kinds - 1] == 0)
        kinds--;
    append_varint(state, kinds);
    for (guint kind = 0; kind < kinds; kind++)
        append_varint(state, tree->counts[kind]);
    return TRUE;
}

gboolean tree_read_entry(Tree *tree, const IndexNode *leaf, guint slot, IndexEntry *entry,
                         GError **error)
{
    return index_entry_decode(node_image_value(leaf->image, slot), entry) ||
           index_node_fail(&tree->home, leaf->offset, "has a malformed entry", error);
}

static void leave(Tree *tree, IndexNode *node)
{
    pthread_rwlock_unlock(&node->lock);
    index_node_release(&tree->home, node);
}

/* The leaf that covers `key`, pinned and locked. Unless it is the last, `bound` is set to the
 * lowest key above its range. `bound` may be NULL. */
static IndexNode *enter_leaf(Tree *tree, Slice key, GByteArray *bound, GError **error)
{
    IndexNode *node = tree->root;
    pthread_rwlock_rdlock(&node->lock);
    while (node && node->image->level > 0) {
        const NodeImage *image = node->image;
        guint slot = node_image_route(image, key);
        if (bound && slot < image->count) {
            g_byte_array_set_size(bound, 0);
            append_bytes(bound, image->prefix);
            append_bytes(bound, node_image_suffix(image, slot));
        }
        IndexNode *child =
            index_node_get(&tree->home, node_image_child(image, slot), image->level - 1, error);
        if (child)
            pthread_rwlock_rdlock(&child->lock);
        if (child && child->level == 0)
            node_image_prefetch(child->image, tree->node_size);
        leave(tree, node);
        node = child;
    }
    return node;
}

gboolean tree_find(Tree *tree, Slice key, IndexEntry *entry, gboolean *found, GError **error)
{
    IndexNode *leaf = enter_leaf(tree, key, NULL, error);
    if (!leaf)
        return FALSE;
    guint slot = node_image_search(leaf->image, key, 0, found);
    gboolean read = !*found || tree_read_entry(tree, leaf, slot, entry, error);
    leave(tree, leaf);
    return read;
}

typedef struct {
    Tree *tree;
    TreeVisitor visit;
    void *data;
    gboolean more;
} Walk;

/* A walk that went backwards might never end. */
static gboolean fail_order(Tree *tree, const IndexNode *leaf, GError **error)
{
    return index_node_fail(&tree->home, leaf->offset, "is out of order", error);
}

static gboolean walk_leaf(Walk *walk, const IndexNode *leaf, Slice from, GError **error)
{
    const NodeImage *image = leaf->image;
    guint8 key[KEY_MAX_LENGTH];
    guint8 *after_prefix = encode_bytes(key, image->prefix);
    gboolean equal;
    guint slot = node_image_search(image, from, 0, &equal);
    for (guint first = slot; slot < image->count && walk->more; slot++) {
        IndexEntry entry;
        if (!tree_read_entry(walk->tree, leaf, slot, &entry, error))
            return FALSE;
        if (slot == first ? node_image_compare(image, from, slot) > 0
                          : slice_compare(node_image_suffix(image, slot - 1),
                                          node_image_suffix(image, slot)) >= 0)
            return fail_order(walk->tree, leaf, error);
        const guint8 *end = encode_bytes(after_prefix, node_image_suffix(image, slot));
        walk->more = walk->visit(walk->data, slice_of(key, (gsize)(end - key)), &entry);
    }
    return TRUE;
}

gboolean tree_walk(Tree *tree, Slice from, TreeVisitor visit, void *data, GError **error)
{
    Walk walk = {tree, visit, data, TRUE};
    g_autoptr(GByteArray) start = NULL;
    while (walk.more) {
        g_autoptr(GByteArray) bound = g_byte_array_new();
        IndexNode *leaf = enter_leaf(tree, from, bound, error);
        if (!leaf)
            return FALSE;
        gboolean walked = bound->len && slice_compare(slice_of_array(bound), from) <= 0
                              ? fail_order(tree, leaf, error)
                              : walk_leaf(&walk, leaf, from, error);
        leave(tree, leaf);
        /* A bound lies above `from`, so it is never empty. */
        if (!walked || bound->len == 0)
            return walked;
        g_clear_pointer(&start, g_byte_array_unref);
        start = g_steal_pointer(&bound);
        from = slice_of_array(start);
    }
    return TRUE;
}
