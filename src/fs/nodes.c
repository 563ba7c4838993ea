#include "fs/nodes.h"

#include <stdbool.h>

enum {
    MAX_PATH_DEPTH = 4096
};

typedef struct Node {
    guint64 ino; /* first, for g_int64_hash */
    guint64 parent;
    guint64 references;
    Inode *orphan;
    struct Node *first; /* the name that it had alone, if it was referenced when it got another */
    bool linked : 1;
    bool offered : 1;
    char name[];
} Node;

struct Nodes {
    GMutex lock;
    GHashTable *set;
};

static Node *node_new(guint64 ino, guint64 parent, const char *name, gboolean linked)
{
    gsize name_size = strlen(name ? name : "") + 1;
    Node *node = g_malloc(MAX(sizeof *node, offsetof(Node, name) + name_size));
    *node = (Node){.ino = ino, .parent = parent, .linked = linked};
    memcpy(node->name, name ? name : "", name_size);
    return node;
}

static void node_free(void *data)
{
    Node *node = data;
    g_free(node->first);
    g_free(node);
}

Nodes *nodes_new(void)
{
    Nodes *nodes = g_new0(Nodes, 1);
    g_mutex_init(&nodes->lock);
    nodes->set = g_hash_table_new_full(g_int64_hash, g_int64_equal, node_free, NULL);
    nodes_reference(nodes, FS_ROOT, FS_ROOT, NULL, TRUE);
    return nodes;
}

void nodes_free(Nodes *nodes)
{
    g_hash_table_unref(nodes->set);
    g_mutex_clear(&nodes->lock);
    g_free(nodes);
}

static Node *find(Nodes *nodes, guint64 ino)
{
    return g_hash_table_lookup(nodes->set, &ino);
}

void nodes_reference(Nodes *nodes, guint64 ino, guint64 parent, const char *name, gboolean linked)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    Node *node = find(nodes, ino);
    if (!node) {
        node = node_new(ino, parent, name, linked);
        g_hash_table_add(nodes->set, node);
    }
    node->references++;
}

Inode *nodes_forget(Nodes *nodes, guint64 ino, guint64 references)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    Node *node = ino == FS_ROOT ? NULL : find(nodes, ino);
    if (!node)
        return NULL;
    node->references -= MIN(references, node->references);
    if (node->references)
        return NULL;
    Inode *orphan = node->orphan;
    g_hash_table_remove(nodes->set, &ino);
    return orphan;
}

gboolean nodes_contain(Nodes *nodes, guint64 ino)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    return find(nodes, ino) != NULL;
}

gboolean nodes_locate(Nodes *nodes, guint64 ino, Place *place)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    const Node *node = find(nodes, ino);
    if (node)
        *place =
            (Place){node->parent, *node->name ? g_ref_string_new(node->name) : NULL, node->linked};
    return node != NULL;
}

void nodes_move(Nodes *nodes, guint64 ino, const Place *place)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    Node *old = find(nodes, ino);
    if (!old)
        return;
    Node *moved = node_new(ino, place->parent, place->name, place->linked);
    moved->references = old->references;
    moved->orphan = old->orphan;
    moved->first = place->linked && !old->linked && *old->name
                       ? node_new(ino, old->parent, old->name, FALSE)
                       : g_steal_pointer(&old->first);
    g_hash_table_add(nodes->set, moved);
}

void nodes_follow_rename(Nodes *nodes, guint64 ino, guint64 parent, const char *name,
                         guint64 new_parent, const char *new_name)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    Node *node = find(nodes, ino);
    if (node && node->first && node->first->parent == parent &&
        g_str_equal(node->first->name, name)) {
        g_free(node->first);
        node->first = node_new(ino, new_parent, new_name, FALSE);
    }
}

void nodes_announce_first_name(Nodes *nodes, guint64 ino, FsObserver observer, void *data)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    const Node *node = find(nodes, ino);
    if (node && node->first)
        observer(data, node->first->parent, node->first->name);
}

gboolean nodes_keep_orphan(Nodes *nodes, guint64 ino, Inode *orphan)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    Node *node = find(nodes, ino);
    if (node)
        node->orphan = orphan;
    return node != NULL;
}

gboolean nodes_swap_offered(Nodes *nodes, guint64 ino, gboolean offered)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    Node *node = find(nodes, ino);
    gboolean before = node->offered;
    node->offered = offered;
    return before;
}

GPtrArray *nodes_take_orphans(Nodes *nodes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    GPtrArray *orphans = g_ptr_array_new();
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, nodes->set);
    for (Node *node; g_hash_table_iter_next(&iterator, (void **)&node, NULL);) {
        if (node->orphan)
            g_ptr_array_add(orphans, g_steal_pointer(&node->orphan));
    }
    return orphans;
}

void nodes_announce_children(Nodes *nodes, guint64 directory, FsObserver observer, void *data)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, nodes->set);
    for (const Node *node; g_hash_table_iter_next(&iterator, (void **)&node, NULL);) {
        if (node->parent == directory && *node->name)
            observer(data, directory, node->name);
        if (node->first && node->first->parent == directory)
            observer(data, directory, node->first->name);
    }
}

gboolean nodes_path(Nodes *nodes, guint64 ino, GString *path)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    gsize start = path->len;
    for (guint depth = 0; ino != FS_ROOT; depth++) {
        const Node *node = find(nodes, ino);
        if (!node || !*node->name || depth == MAX_PATH_DEPTH) {
            g_string_truncate(path, start);
            return FALSE;
        }
        if (depth)
            g_string_insert_c(path, (gssize)start, '/');
        g_string_insert(path, (gssize)start, node->name);
        ino = node->parent;
    }
    return TRUE;
}

guint64 nodes_count(Nodes *nodes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&nodes->lock);
    return g_hash_table_size(nodes->set);
}
