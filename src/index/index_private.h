/* What the builder needs of an Index beyond its interface. */
#pragma once

#include "index/tree.h"

/* An empty index. It touches no file. */
Index *index_new(const IndexConfig *config, GError **error);

Tree *index_tree(Index *index, guint segment);
