/* The updater goes down to the leaf of the batch's next key, without locks, as nobody else changes
 * anything. It turns all the keys that the leaf covers into edits, and most often swaps in one
 * edited copy.
 *
 * Otherwise it restructures. It lays out the leaf's cells, with those of a sibling if too few are
 * left, and packs them into new nodes. That changes the cells of the parent, and so on upwards,
 * until the cells fit the node that they came from. That node gets them in one swap (T2), and the
 * nodes below it that were replaced are discarded (T3).
 *
 * Only loading a node can fail, or finding nonsense in one. The index is then broken, and the new
 * nodes that were not linked in yet are left to the cache. */
#include "index/tree_update.h"

#include "index/arena.h"
#include "index/node_split.h"

/* A node that shrinks below one part in so many of a block is merged. */
enum {
    MERGE_SHARE = 4
};

typedef struct {
    IndexNode *node;
    guint slot; /* of the child that the path goes on to */
} Step;

typedef struct {
    Tree *tree;
    ImagePool *pool;
    const TreeBatch *batch;
    guint next; /* in the batch */

    /* For one leaf. */
    Step path[NODE_MAX_LEVEL + 1]; /* from the root; pinned */
    guint depth;
    GArray *edits;       /* LeafEdit */
    GArray *cells;       /* Cell: what the node being restructured is to hold */
    GArray *children;    /* Cell: the nodes that those were packed into */
    GArray *ends;        /* guint: see node_split_plan */
    guint insert_end;    /* the index in `cells` after the last that was inserted; 0 if none */
    gboolean rising;     /* that insertion continued the one before it */
    GPtrArray *replaced; /* IndexNode, from the bottom up; pinned */
    Arena arena;
} TreeUpdate;

static IndexNode *get_child(TreeUpdate *update, const IndexNode *parent, guint slot, GError **error)
{
    return index_node_get(&update->tree->home, node_image_child(parent->image, slot),
                          parent->image->level - 1, error);
}

static gboolean descend(TreeUpdate *update, Slice key, GError **error)
{
    for (IndexNode *node = update->tree->root; node;) {
        Step *step = &update->path[update->depth++];
        *step = (Step){node, 0};
        if (node->image->level == 0)
            return TRUE;
        step->slot = node_image_route(node->image, key);
        node = get_child(update, node, step->slot, error);
        if (node && node->level == 0)
            node_image_prefetch(node->image, update->tree->node_size);
    }
    return FALSE;
}

/* For a key that is not below the one that the path was taken for. */
static gboolean leaf_covers(const TreeUpdate *update, Slice key)
{
    for (guint depth = update->depth - 1; depth-- > 0;) {
        const Step *step = &update->path[depth];
        if (step->slot < step->node->image->count)
            return node_image_compare(step->node->image, key, step->slot) < 0;
    }
    return TRUE;
}

static void count_entry(Tree *tree, const IndexEntry *entry, gint64 change)
{
    if (entry->record.tombstone)
        return;
    _Atomic guint64 *count = &tree->counts[hint_kind(&entry->record.hint)];
    guint64 changed = atomic_load_explicit(count, memory_order_relaxed) + (guint64)change;
    atomic_store_explicit(count, changed, memory_order_relaxed);
}

/* Revises the batch's next key, which lies at or after `*slot`, and moves both on. */
static gboolean revise_next(TreeUpdate *update, const IndexNode *leaf, Slice key, guint *slot,
                            GError **error)
{
    LeafEdit edit = {.added.key = key};
    edit.slot = node_image_search(leaf->image, key, *slot, &edit.removes);
    *slot = edit.removes ? edit.slot + 1 : edit.slot;
    IndexEntry entry = {0};
    if (edit.removes) {
        if (!tree_read_entry(update->tree, leaf, edit.slot, &entry, error))
            return FALSE;
        count_entry(update->tree, &entry, -1);
    }
    update->batch->revise(update->batch->data, update->next++, &entry);
    if (entry.values) {
        count_entry(update->tree, &entry, +1);
        edit.added.value =
            index_entry_encode(&entry, arena_allocate(&update->arena, INDEX_ENTRY_MAX_LENGTH));
    }
    if (edit.removes || edit.added.value.length)
        g_array_append_val(update->edits, edit);
    return TRUE;
}

static gboolean collect_edits(TreeUpdate *update, const IndexNode *leaf, GError **error)
{
    const TreeBatch *batch = update->batch;
    guint first = update->next;
    guint slot = 0;
    g_array_set_size(update->edits, 0);
    while (update->next < batch->count) {
        Slice key = batch->key(batch->data, update->next);
        if (update->next > first && !leaf_covers(update, key))
            break;
        if (!revise_next(update, leaf, key, &slot, error))
            return FALSE;
    }
    return TRUE;
}

/* Sets `insert_end` and `rising` from the edits. */
static void note_insertions(TreeUpdate *update, const IndexNode *leaf)
{
    update->insert_end = 0;
    update->rising = FALSE;
    guint added = 0;
    guint removed = 0;
    for (guint i = 0; i < update->edits->len; i++) {
        const LeafEdit *edit = &g_array_index(update->edits, LeafEdit, i);
        added += edit->added.value.length > 0;
        removed += edit->removes != FALSE;
        if (!edit->removes) {
            update->insert_end = edit->slot + added - removed;
            update->rising = edit->slot == leaf->after_insert && edit->slot > 0;
        }
    }
}

static Slice whole_key(TreeUpdate *update, const NodeImage *image, guint slot)
{
    Slice suffix = node_image_suffix(image, slot);
    gsize length = image->prefix.length + suffix.length;
    guint8 *key = arena_allocate(&update->arena, length);
    encode_bytes(encode_bytes(key, image->prefix), suffix);
    return slice_of(key, length);
}

static guint cell_count(const NodeImage *image)
{
    return image->level > 0 ? image->count + 1 : image->count;
}

/* Appends to `cells` those of `image` from `first` up to `end`. */
static void lay_out(TreeUpdate *update, const NodeImage *image, guint first, guint end)
{
    guint at = update->cells->len;
    g_array_set_size(update->cells, at + (end - first));
    for (guint slot = first; slot < end; slot++) {
        g_array_index(update->cells, Cell, at++) = (Cell){
            slot < image->count ? whole_key(update, image, slot) : (Slice){0},
            node_image_value(image, slot),
        };
    }
}

static void lay_out_edited(TreeUpdate *update, const NodeImage *leaf)
{
    g_array_set_size(update->cells, 0);
    guint next = 0;
    for (guint i = 0; i < update->edits->len; i++) {
        const LeafEdit *edit = &g_array_index(update->edits, LeafEdit, i);
        if (next < edit->slot)
            lay_out(update, leaf, next, edit->slot);
        if (edit->added.value.length)
            g_array_append_val(update->cells, edit->added);
        next = edit->removes ? edit->slot + 1 : edit->slot;
    }
    lay_out(update, leaf, next, leaf->count);
}

/* Makes the last of the cells so far end where the child in `slot` of `parent` did. */
static void bound_last_cell(TreeUpdate *update, const NodeImage *parent, guint slot)
{
    if (slot < parent->count)
        g_array_index(update->cells, Cell, update->cells->len - 1).key =
            whole_key(update, parent, slot);
}

/* The cells of `parent`, with `children` in place of those in the slots `first` to `last`. */
static void lay_out_parent(TreeUpdate *update, const NodeImage *parent, guint first, guint last)
{
    g_array_set_size(update->cells, 0);
    lay_out(update, parent, 0, first);
    g_array_append_vals(update->cells, update->children->data, update->children->len);
    bound_last_cell(update, parent, last);
    update->insert_end = update->cells->len;
    lay_out(update, parent, last + 1, cell_count(parent));
}

static NodeSplit split_of(const TreeUpdate *update, guint level)
{
    return (NodeSplit){
        .cells = (const Cell *)update->cells->data,
        .count = update->cells->len,
        .level = level,
        .node_size = update->tree->node_size,
        .rising_end = update->rising ? update->insert_end : 0,
    };
}

/* Loading a node does not check the order of its keys, but building one depends on it. */
static gboolean plan_nodes(TreeUpdate *update, guint level, const IndexNode *source, GError **error)
{
    NodeSplit split = split_of(update, level);
    guint keys = level > 0 ? split.count - 1 : split.count;
    for (guint i = 1; i < keys; i++) {
        if (slice_compare(split.cells[i - 1].key, split.cells[i].key) >= 0)
            return index_node_fail(&update->tree->home, source->offset, "has keys out of order",
                                   error);
    }
    node_split_plan(&split, update->ends);
    return TRUE;
}

/* Makes the planned nodes, and sets `children` to a cell for each. */
static void add_nodes(TreeUpdate *update, guint level)
{
    Tree *tree = update->tree;
    NodeSplit split = split_of(update, level);
    g_array_set_size(update->children, 0);
    guint first = 0;
    for (guint i = 0; i < update->ends->len; i++) {
        guint end = g_array_index(update->ends, guint, i);
        NodeImage *image = node_image_build(update->pool, level, split.cells + first, end - first);
        guint32 blocks = (guint32)(image->room / tree->node_size);
        guint64 offset = (guint64)free_blocks_allocate(tree->blocks, blocks) * tree->node_size;
        gboolean has_insertion = update->insert_end > first && update->insert_end <= end;
        index_node_add(&tree->home, image, offset, has_insertion ? update->insert_end - first : 0);

        guint8 *value = arena_allocate(&update->arena, NODE_CHILD_LENGTH);
        encode_fixed(value, offset, NODE_CHILD_LENGTH);
        Cell child = {end < split.count ? node_split_pivot(&split, end) : (Slice){0},
                      slice_of(value, NODE_CHILD_LENGTH)};
        g_array_append_val(update->children, child);
        first = end;
    }
}

static NodeImage *build_from_all_cells(TreeUpdate *update, guint level)
{
    return node_image_build(update->pool, level, (const Cell *)update->cells->data,
                            update->cells->len);
}

static gboolean needs_merge(const TreeUpdate *update, const NodeImage *old)
{
    NodeSplit split = split_of(update, old->level);
    if (split.count < (old->level > 0 ? 2U : 1U))
        return TRUE;
    return split.count < cell_count(old) &&
           node_image_fit(old->level, split.cells, split.count, split.node_size / MERGE_SHARE) ==
               split.count;
}

/* Adds the cells of a sibling to those of the child at `parent`. Sets the slot of the left one. */
static gboolean take_in_sibling(TreeUpdate *update, const Step *parent, guint *left, GError **error)
{
    gboolean before = parent->slot > 0;
    *left = before ? parent->slot - 1 : 0;
    IndexNode *sibling = get_child(update, parent->node, before ? *left : 1, error);
    if (!sibling)
        return FALSE;
    g_ptr_array_add(update->replaced, sibling);
    update->insert_end = 0;

    const NodeImage *image = sibling->image;
    g_autoptr(GArray) own = g_array_copy(update->cells);
    if (before) {
        g_array_set_size(update->cells, 0);
        lay_out(update, image, 0, cell_count(image));
    }
    if (image->level > 0)
        bound_last_cell(update, parent->node->image, *left);
    if (before)
        g_array_append_vals(update->cells, own->data, own->len);
    else
        lay_out(update, image, 0, cell_count(image));
    return TRUE;
}

static gboolean swap_if_fits(TreeUpdate *update, IndexNode *node)
{
    if (update->ends->len != 1)
        return FALSE;
    NodeImage *image = build_from_all_cells(update, node->level);
    if (image->room != node->image->room) {
        node_image_free(update->pool, image);
        return FALSE;
    }
    node->after_insert = update->insert_end;
    index_node_swap(&update->tree->home, node, image);
    return TRUE;
}

/* Gives the root the cells, under as many new levels as they need. */
static gboolean replace_root(TreeUpdate *update, guint level, GError **error)
{
    IndexNode *root = update->tree->root;
    for (;; level++) {
        if (!plan_nodes(update, level, root, error))
            return FALSE;
        if (update->ends->len <= 1)
            break;
        add_nodes(update, level);
        g_array_set_size(update->cells, 0);
        g_array_append_vals(update->cells, update->children->data, update->children->len);
        update->insert_end = update->cells->len;
    }
    root->after_insert = update->insert_end;
    index_node_swap(&update->tree->home, root, build_from_all_cells(update, level));
    return TRUE;
}

/* Finds a place for `cells`, which are to be those of the path's leaf. */
static gboolean restructure(TreeUpdate *update, GError **error)
{
    while (update->depth > 1) {
        IndexNode *node = update->path[update->depth - 1].node;
        const Step *parent = &update->path[update->depth - 2];
        guint first = parent->slot;
        gboolean merges = needs_merge(update, node->image);
        if (merges && !take_in_sibling(update, parent, &first, error))
            return FALSE;
        if (!plan_nodes(update, node->level, node, error))
            return FALSE;
        if (!merges && swap_if_fits(update, node))
            return TRUE;

        g_ptr_array_add(update->replaced, node);
        update->depth--;
        if (merges && update->depth == 1 && parent->node->image->count == 1)
            return replace_root(update, node->level, error);
        add_nodes(update, node->level);
        lay_out_parent(update, parent->node->image, first, merges ? first + 1 : first);
    }
    return replace_root(update, update->tree->root->image->level, error);
}

static gboolean discard_replaced(TreeUpdate *update, GError **error)
{
    Tree *tree = update->tree;
    for (guint i = update->replaced->len; i-- > 0;) {
        IndexNode *node = update->replaced->pdata[i];
        index_node_discard(&tree->home, node);
        if (!free_blocks_release(tree->blocks, (guint32)(node->offset / tree->node_size),
                                 (guint32)(node->image->room / tree->node_size)))
            return index_node_fail(&tree->home, node->offset, "lies in free blocks", error);
    }
    return TRUE;
}

static gboolean swap_edited_copy(TreeUpdate *update, IndexNode *leaf)
{
    NodeImage *copy = node_image_edit(update->pool, leaf->image,
                                      (const LeafEdit *)update->edits->data, update->edits->len);
    if (!copy)
        return FALSE;
    gboolean small = copy->count == 0 || copy->length <= update->tree->node_size / MERGE_SHARE;
    if (small && copy->count < leaf->image->count) {
        node_image_free(update->pool, copy);
        return FALSE;
    }
    if (update->insert_end || copy->count != leaf->image->count)
        leaf->after_insert = update->insert_end;
    index_node_swap(&update->tree->home, leaf, copy);
    return TRUE;
}

static gboolean update_next_leaf(TreeUpdate *update, GError **error)
{
    if (!descend(update, update->batch->key(update->batch->data, update->next), error))
        return FALSE;
    IndexNode *leaf = update->path[update->depth - 1].node;
    if (!collect_edits(update, leaf, error))
        return FALSE;
    if (update->edits->len == 0)
        return TRUE;
    update->tree->unsaved = TRUE;
    note_insertions(update, leaf);
    if (swap_edited_copy(update, leaf))
        return TRUE;
    lay_out_edited(update, leaf->image);
    return restructure(update, error) && discard_replaced(update, error);
}

static void release_nodes(TreeUpdate *update)
{
    const NodeHome *home = &update->tree->home;
    while (update->replaced->len)
        index_node_release(home,
                           g_ptr_array_steal_index(update->replaced, update->replaced->len - 1));
    while (update->depth)
        index_node_release(home, update->path[--update->depth].node);
}

gboolean tree_update(Tree *tree, const TreeBatch *batch, GError **error)
{
    g_autoptr(GArray) edits = g_array_new(FALSE, FALSE, sizeof(LeafEdit));
    g_autoptr(GArray) cells = g_array_new(FALSE, FALSE, sizeof(Cell));
    g_autoptr(GArray) children = g_array_new(FALSE, FALSE, sizeof(Cell));
    g_autoptr(GArray) ends = g_array_new(FALSE, FALSE, sizeof(guint));
    g_autoptr(GPtrArray) replaced = g_ptr_array_new();
    TreeUpdate update = {
        .tree = tree,
        .pool = tree->home.pool,
        .batch = batch,
        .edits = edits,
        .cells = cells,
        .children = children,
        .ends = ends,
        .replaced = replaced,
    };
    gboolean updated = node_cache_check(tree->home.cache, error);
    while (updated && update.next < batch->count) {
        updated = update_next_leaf(&update, error);
        release_nodes(&update);
        arena_reset(&update.arena);
    }
    arena_clear(&update.arena);
    if (!updated)
        return FALSE;
    tree_measure(tree);
    segment_file_shrink(tree->home.file, tree->disk_bytes);
    return TRUE;
}
