#include "support/sim_tree.h"

enum {
    SECTOR_SIZE = 512
};

/* A write, or without `bytes` a change of the length to `offset`. */
typedef struct {
    GBytes *bytes;
    guint64 offset;
} FileChange;

typedef struct {
    SimNode *node;
    SimPlace from;
    SimPlace to;
} NameChange;

guint64 sim_blocks_bytes(guint64 length)
{
    return (length + SIM_BLOCK_SIZE - 1) / SIM_BLOCK_SIZE * SIM_BLOCK_SIZE;
}

/* Content */

static void content_resize(SimContent *content, guint64 length)
{
    content->length = length;
    if (content->bytes->len > length)
        g_byte_array_set_size(content->bytes, (guint)length);
}

static void content_write(SimContent *content, Slice bytes, guint64 offset)
{
    if (!bytes.length)
        return;
    gsize end = offset + bytes.length;
    if (end > content->bytes->len) {
        gsize added = end - content->bytes->len;
        memset(append_room(content->bytes, added), 0, added);
    }
    encode_bytes(content->bytes->data + offset, bytes);
    content->length = MAX(content->length, end);
}

static void content_assign(SimContent *to, const SimContent *from)
{
    content_resize(to, 0);
    content_write(to, slice_of_array(from->bytes), 0);
    to->length = from->length;
}

static Slice written_bytes(const FileChange *change)
{
    return slice_of(g_bytes_get_data(change->bytes, NULL), g_bytes_get_size(change->bytes));
}

static void content_apply(SimContent *content, const FileChange *change)
{
    if (change->bytes)
        content_write(content, written_bytes(change), change->offset);
    else
        content_resize(content, change->offset);
}

/* Nodes */

static void node_clear(void *data)
{
    SimNode *node = data;
    g_clear_pointer(&node->names, g_tree_unref);
    g_clear_pointer(&node->durable_names, g_tree_unref);
    g_clear_pointer(&node->content.bytes, g_byte_array_unref);
    g_clear_pointer(&node->durable.bytes, g_byte_array_unref);
    g_clear_pointer(&node->unsynced, g_array_unref);
}

static void node_release(void *node)
{
    g_rc_box_release_full(node, node_clear);
}

static int compare_names(const void *left, const void *right, void *unused)
{
    return strcmp(left, right);
}

static void file_change_clear(void *data)
{
    FileChange *change = data;
    g_clear_pointer(&change->bytes, g_bytes_unref);
}

static SimNode *node_new(gboolean directory)
{
    SimNode *node = g_rc_box_new0(SimNode);
    if (directory) {
        node->names = g_tree_new_full(compare_names, NULL, g_free, node_release);
        node->durable_names = g_tree_new_full(compare_names, NULL, g_free, node_release);
        return node;
    }
    node->content.bytes = g_byte_array_new();
    node->durable.bytes = g_byte_array_new();
    node->unsynced = g_array_new(FALSE, FALSE, sizeof(FileChange));
    g_array_set_clear_func(node->unsynced, file_change_clear);
    return node;
}

SimNode *sim_node_new(gboolean directory)
{
    SimNode *node = node_new(directory);
    node->handles = 1;
    return node;
}

SimNode *sim_node_open(SimNode *node)
{
    node->handles++;
    return g_rc_box_acquire(node);
}

static void reclaim_if_unused(SimTree *tree, const SimNode *node)
{
    if (node->links || node->handles || node->names)
        return;
    tree->used_bytes -= sim_blocks_bytes(node->content.length);
    if (node->content.bytes->len) {
        g_byte_array_set_size(tree->stale, 0);
        append_bytes(tree->stale, slice_of_array(node->content.bytes));
    }
}

void sim_node_close(SimTree *tree, SimNode *node)
{
    node->handles--;
    reclaim_if_unused(tree, node);
    node_release(node);
}

/* Files */

gsize sim_file_read(const SimNode *file, void *to, gsize length, guint64 offset)
{
    const SimContent *content = &file->content;
    if (offset >= content->length || !length)
        return 0;
    length = MIN(length, content->length - offset);
    gsize stored = offset < content->bytes->len ? MIN(length, content->bytes->len - offset) : 0;
    if (stored)
        memcpy(to, content->bytes->data + offset, stored);
    memset((guint8 *)to + stored, 0, length - stored);
    return length;
}

static void change_file(SimTree *tree, SimNode *file, FileChange change)
{
    tree->used_bytes -= sim_blocks_bytes(file->content.length);
    content_apply(&file->content, &change);
    tree->used_bytes += sim_blocks_bytes(file->content.length);
    g_array_append_val(file->unsynced, change);
}

void sim_file_write(SimTree *tree, SimNode *file, Slice bytes, guint64 offset)
{
    change_file(tree, file, (FileChange){g_bytes_new(bytes.data, bytes.length), offset});
}

void sim_file_resize(SimTree *tree, SimNode *file, guint64 length)
{
    change_file(tree, file, (FileChange){NULL, length});
}

void sim_file_sync(SimNode *file)
{
    for (guint i = 0; i < file->unsynced->len; i++)
        content_apply(&file->durable, &g_array_index(file->unsynced, FileChange, i));
    g_array_set_size(file->unsynced, 0);
}

void sim_file_fail_sync(SimNode *file, GRand *random)
{
    guint64 length = file->content.length;
    for (guint i = file->unsynced->len; i-- > 0;)
        if (g_array_index(file->unsynced, FileChange, i).bytes && g_rand_int_range(random, 0, 4))
            g_array_remove_index(file->unsynced, i);
    FileChange resize = {NULL, length};
    g_array_append_val(file->unsynced, resize);

    gboolean evicted = g_rand_boolean(random);
    if (!evicted)
        return;
    content_assign(&file->content, &file->durable);
    for (guint i = 0; i < file->unsynced->len; i++)
        content_apply(&file->content, &g_array_index(file->unsynced, FileChange, i));
}

/* Names */

static SimPlace place_copy(const SimPlace *place)
{
    if (!place)
        return (SimPlace){0};
    return (SimPlace){g_rc_box_acquire(place->directory), g_strdup(place->name)};
}

static void name_change_free(void *data)
{
    NameChange *change = data;
    node_release(change->node);
    g_clear_pointer(&change->from.directory, node_release);
    g_clear_pointer(&change->to.directory, node_release);
    g_free(change->from.name);
    g_free(change->to.name);
    g_free(change);
}

static void set_name(GTree *names, const char *name, SimNode *node)
{
    g_tree_replace(names, g_strdup(name), g_rc_box_acquire(node));
}

static void drop_name(SimTree *tree, const SimPlace *place)
{
    SimNode *node = g_tree_lookup(place->directory->names, place->name);
    if (!node)
        return;
    node->links--;
    reclaim_if_unused(tree, node);
    g_tree_remove(place->directory->names, place->name);
}

void sim_tree_move(SimTree *tree, SimNode *node, const SimPlace *from, const SimPlace *to)
{
    NameChange change = {g_rc_box_acquire(node), place_copy(from), place_copy(to)};
    g_ptr_array_add(tree->unsynced, g_memdup2(&change, sizeof change));
    if (to) {
        node->links++;
        drop_name(tree, to);
        set_name(to->directory->names, to->name, node);
    }
    if (from)
        drop_name(tree, from);
}

static void make_durable(const NameChange *change)
{
    if (change->from.directory)
        g_tree_remove(change->from.directory->durable_names, change->from.name);
    if (change->to.directory)
        set_name(change->to.directory->durable_names, change->to.name, change->node);
}

void sim_tree_sync_directory(SimTree *tree, SimNode *directory)
{
    for (guint i = 0; i < tree->unsynced->len;) {
        const NameChange *change = tree->unsynced->pdata[i];
        if (change->from.directory != directory && change->to.directory != directory) {
            i++;
            continue;
        }
        make_durable(change);
        g_ptr_array_remove_index(tree->unsynced, i);
    }
}

/* The whole tree */

static void init_with_root(SimTree *tree, SimNode *root)
{
    *tree = (SimTree){
        .root = root,
        .unsynced = g_ptr_array_new_with_free_func(name_change_free),
        .stale = g_byte_array_new(),
    };
}

void sim_tree_init(SimTree *tree)
{
    init_with_root(tree, node_new(TRUE));
}

void sim_tree_clear(SimTree *tree)
{
    node_release(tree->root);
    g_ptr_array_unref(tree->unsynced);
    g_byte_array_unref(tree->stale);
}

static SimNode *copy_node(GHashTable *copies, SimNode *node);

static void copy_names(GHashTable *copies, GTree *to, GTree *from)
{
    for (GTreeNode *at = g_tree_node_first(from); at; at = g_tree_node_next(at))
        set_name(to, g_tree_node_key(at), copy_node(copies, g_tree_node_value(at)));
}

/* `copies` owns the result. */
static SimNode *copy_node(GHashTable *copies, SimNode *node)
{
    SimNode *copy = g_hash_table_lookup(copies, node);
    if (copy)
        return copy;
    copy = node_new(node->names != NULL);
    g_hash_table_insert(copies, node, copy);
    if (node->names) {
        copy_names(copies, copy->names, node->names);
        copy_names(copies, copy->durable_names, node->durable_names);
        return copy;
    }
    content_assign(&copy->content, &node->content);
    content_assign(&copy->durable, &node->durable);
    for (guint i = 0; i < node->unsynced->len; i++) {
        FileChange change = g_array_index(node->unsynced, FileChange, i);
        if (change.bytes)
            g_bytes_ref(change.bytes);
        g_array_append_val(copy->unsynced, change);
    }
    return copy;
}

static SimPlace copy_place(GHashTable *copies, const SimPlace *place)
{
    if (!place->directory)
        return (SimPlace){0};
    return place_copy(&(SimPlace){copy_node(copies, place->directory), place->name});
}

/* Sets the link counts below `directory`, which must all be zero, and adds up the room in use. */
static void count_links(SimTree *tree, const SimNode *directory)
{
    for (GTreeNode *at = g_tree_node_first(directory->names); at; at = g_tree_node_next(at)) {
        SimNode *node = g_tree_node_value(at);
        if (node->links++)
            continue;
        if (node->names)
            count_links(tree, node);
        else
            tree->used_bytes += sim_blocks_bytes(node->content.length);
    }
}

static void forget_links(const SimNode *directory)
{
    for (GTreeNode *at = g_tree_node_first(directory->names); at; at = g_tree_node_next(at)) {
        SimNode *node = g_tree_node_value(at);
        node->links = 0;
        if (node->names)
            forget_links(node);
    }
}

void sim_tree_copy(SimTree *to, const SimTree *from)
{
    g_autoptr(GHashTable) copies = g_hash_table_new_full(NULL, NULL, NULL, node_release);
    init_with_root(to, g_rc_box_acquire(copy_node(copies, from->root)));
    for (guint i = 0; i < from->unsynced->len; i++) {
        const NameChange *change = from->unsynced->pdata[i];
        NameChange copy = {g_rc_box_acquire(copy_node(copies, change->node)),
                           copy_place(copies, &change->from), copy_place(copies, &change->to)};
        g_ptr_array_add(to->unsynced, g_memdup2(&copy, sizeof copy));
    }
    append_bytes(to->stale, slice_of_array(from->stale));
    count_links(to, to->root);
}

/* Power cuts */

/* The share of changes that survive is chosen anew for each file, and for the names, so that
 * "none", "all" and "all but one" are as common as a mixture. */
static double choose_survival(GRand *random)
{
    static const double shares[] = {0, 0, 0.5, 0.9, 1, 1};
    return shares[g_rand_int_range(random, 0, G_N_ELEMENTS(shares))];
}

static void extend_with_stale(SimContent *content, guint64 length, Slice stale, GRand *random)
{
    guint64 start = content->length;
    if (start >= length)
        return;
    g_autofree guint8 *bytes = g_malloc(length - start);
    guint8 noise = (guint8)g_rand_int(random);
    for (guint64 at = start; at < length; at++)
        bytes[at - start] = at < stale.length ? stale.data[at] : (guint8)(at * 167 + noise);
    content_write(content, slice_of(bytes, length - start), start);
}

static void tear_write(SimContent *content, const FileChange *change, Slice stale, GRand *random)
{
    Slice bytes = written_bytes(change);
    guint64 offset = change->offset;
    int tail = g_rand_int_range(random, 0, 3);
    if (tail) {
        content->length = MAX(content->length, tail == 1 ? offset + bytes.length : offset);
        extend_with_stale(content, offset + bytes.length, stale, random);
    }
    while (bytes.length) {
        gsize length = MIN(bytes.length, SECTOR_SIZE - offset % SECTOR_SIZE);
        if (g_rand_boolean(random))
            content_write(content, slice_of(bytes.data, length), offset);
        bytes = slice_after(bytes, length);
        offset += length;
    }
}

static void cut_file(SimNode *file, Slice stale, GRand *random)
{
    FileChange *changes = (FileChange *)file->unsynced->data;
    double survival = choose_survival(random);
    gboolean reorder = g_rand_int_range(random, 0, 4) == 0;
    gboolean tear = g_rand_int_range(random, 0, 3) > 0;
    for (guint i = 0; i < file->unsynced->len; i++) {
        if (reorder) {
            gint32 other = g_rand_int_range(random, (gint32)i, (gint32)file->unsynced->len);
            FileChange next = changes[other];
            changes[other] = changes[i];
            changes[i] = next;
        }
        if (g_rand_double(random) < survival)
            content_apply(&file->durable, &changes[i]);
        else if (changes[i].bytes && tear && g_rand_boolean(random))
            tear_write(&file->durable, &changes[i], stale, random);
    }
    g_array_set_size(file->unsynced, 0);
    content_assign(&file->content, &file->durable);
}

static void cut_directory(SimNode *directory, Slice stale, GRand *random)
{
    g_tree_remove_all(directory->names);
    for (GTreeNode *at = g_tree_node_first(directory->durable_names); at;
         at = g_tree_node_next(at)) {
        SimNode *node = g_tree_node_value(at);
        set_name(directory->names, g_tree_node_key(at), node);
        if (node->names)
            cut_directory(node, stale, random);
        else
            cut_file(node, stale, random);
    }
}

void sim_tree_cut_power(SimTree *tree, GRand *random)
{
    forget_links(tree->root);
    double survival = choose_survival(random);
    for (guint i = 0; i < tree->unsynced->len; i++)
        if (g_rand_double(random) < survival)
            make_durable(tree->unsynced->pdata[i]);
    g_ptr_array_set_size(tree->unsynced, 0);
    cut_directory(tree->root, slice_of_array(tree->stale), random);
    tree->used_bytes = 0;
    count_links(tree, tree->root);
}
