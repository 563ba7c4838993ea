/* Changes a tree, a sorted batch of keys at a time. Only one thread may do so at once. */
#pragma once

#include "index/tree.h"

typedef struct {
    guint count;

    /* The keys, in rising order and each once. */
    Slice (*key)(void *data, guint index);

    /* Changes the key's entry. Before and after, an entry with no value records stands for a key
     * that is not in the tree. Called once for each key, in order. */
    void (*revise)(void *data, guint index, IndexEntry *entry);
    void *data;
} TreeBatch;

/* It fails only by breaking the index. */
gboolean tree_update(Tree *tree, const TreeBatch *batch, GError **error);
