/* Where to cut a run of cells into nodes. */
#pragma once

#include "index/node_image.h"

typedef struct {
    const Cell *cells;
    guint count; /* at least two, above the leaves */
    guint level;
    gsize node_size;

    /* If keys are arriving in rising order, the index after the cell that came last; else 0. The
     * nodes before it will get no more keys, so they are filled. Other nodes get equal shares. */
    guint rising_end;
} NodeSplit;

/* Sets `ends`, an array of guint, to the index after the last cell of each node. No cells make no
 * nodes. */
void node_split_plan(const NodeSplit *split, GArray *ends);

/* The key that goes up to the parent for a cut before the cell at `end`. */
Slice node_split_pivot(const NodeSplit *split, guint end);
