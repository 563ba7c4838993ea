/* The B+-tree of one Segment. Any number of threads read it while one, the updater, changes it.
 *
 * T1  Readers go down only, and lock a child before they let go of its parent.
 * T2  A node covers the same keys for all its life. A split or a merge makes new nodes, and links
 *     them in by one swap of an image, in the lowest node that keeps its range.
 * T3  The nodes that this replaces are write-locked from the top down, which drives the readers
 *     out, before their blocks are used again.
 * T4  Every leaf but a root has a key, and every inner node two children.
 *
 * The root stays in memory, outside the cache, and is written only by tree_save. */
#pragma once

#include "index/free_blocks.h"
#include "index/index_entry.h"
#include "index/index_node.h"

#include <stdatomic.h>

typedef struct {
    NodeHome home;
    guint node_size;
    IndexNode *root;

    /* The updater's. */
    FreeBlocks *blocks;
    gboolean unsaved;

    /* Only the updater changes these. */
    _Atomic guint64 disk_bytes;
    _Atomic guint64 counts[HINT_KINDS]; /* of the keys that are not deleted */
} Tree;

/* An empty one. `config` and `cache` must outlive a tree. */
Tree *tree_new(const IndexConfig *config, NodeCache *cache, guint segment);

/* Takes what tree_save appended from `state`. */
Tree *tree_open(const IndexConfig *config, NodeCache *cache, guint segment, Reader *state,
                GError **error);
void tree_free(Tree *tree);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Tree, tree_free)

/* Once the cache is committed: writes the root, seals the file, and appends the 8-byte stamp, the
 * free blocks, a varint number of kinds, and a varint count of keys for each of those. */
gboolean tree_save(Tree *tree, GByteArray *state, GError **error);

gboolean tree_find(Tree *tree, Slice key, IndexEntry *entry, gboolean *found, GError **error);

/* Returns whether to go on. It runs with a leaf locked, and `key` lasts only for the call. */
typedef gboolean (*TreeVisitor)(void *data, Slice key, const IndexEntry *entry);

/* Visits the keys from `from` on, in order. */
gboolean tree_walk(Tree *tree, Slice from, TreeVisitor visit, void *data, GError **error);

/* For the files that make up the tree. */

/* Decodes a leaf's entry, or breaks the index. */
gboolean tree_read_entry(Tree *tree, const IndexNode *leaf, guint slot, IndexEntry *entry,
                         GError **error);

/* Brings `disk_bytes` up to date. */
void tree_measure(Tree *tree);
