/* The ordered scan: a merge of the queue and the tree of every Segment. */
#pragma once

#include "index/segment.h"

/* As index_scan. */
gboolean scan_segments(const GPtrArray *segments, Slice prefix, Slice from, guint limit,
                       IndexVisitor visit, void *data, GError **error);
