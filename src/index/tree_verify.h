/* The verifier of a tree. */
#pragma once

#include "index/tree.h"

/* Checks the shape of the tree, its keys, entries and counts, and that each block is either free or
 * in exactly one node. A fault breaks the index. `accept` sees each entry, and returns whether the
 * key belongs in this tree. No update may be running. */
gboolean tree_verify(Tree *tree, TreeVisitor accept, void *data, GError **error);
