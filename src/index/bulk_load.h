/* Fills an empty tree from the sorted records of its Segment. */
#pragma once

#include "index/external_sort.h"
#include "index/tree.h"

/* Adds a record to `sort` in the form that bulk_load reads. */
void bulk_load_add(ExternalSort *sort, Slice key, guint64 sequence, const RecordInfo *record);

/* Finishes and reads `sort`. It does for one Segment what index_builder_finish describes. */
gboolean bulk_load(Tree *tree, ExternalSort *sort, FileStats *file_stats, GError **error);
