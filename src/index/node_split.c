#include "index/node_split.h"

/* A filled node leaves one part in so many free, for entries that grow. */
enum {
    SLACK_SHARE = 16
};

static guint fit(const NodeSplit *split, guint first, gsize length)
{
    return node_image_fit(split->level, split->cells + first, split->count - first, length);
}

/* The end of a node that starts at `first` and should take `wanted` cells, so that T4 holds. */
static guint legal_end(const NodeSplit *split, guint first, guint wanted)
{
    if (split->level == 0)
        return first + MAX(wanted, 1);
    guint end = first + MAX(wanted, 2);
    if (end + 1 != split->count)
        return end;
    return end - first > 2 ? end - 1 : end + 1;
}

static guint count_full_nodes(const NodeSplit *split)
{
    guint nodes = 0;
    for (guint first = 0; first < split->count; nodes++)
        first = legal_end(split, first, fit(split, first, split->node_size));
    return nodes;
}

static void plan_equal_shares(const NodeSplit *split, GArray *ends)
{
    guint nodes = count_full_nodes(split);
    for (guint first = 0; first < split->count; nodes = MAX(nodes - 1, 1)) {
        guint share = (split->count - first + nodes - 1) / nodes;
        guint most = fit(split, first, split->node_size);
        first = legal_end(split, first, MIN(share, most));
        g_array_append_val(ends, first);
    }
}

static void plan_filled(const NodeSplit *split, GArray *ends)
{
    for (guint first = 0; first < split->count;) {
        guint wanted = fit(split, first, split->node_size - split->node_size / SLACK_SHARE);
        /* Cells past the rising keys get a node of their own, or each split would shed a few. */
        if (first < split->rising_end && first + wanted < split->count)
            wanted = MIN(wanted, split->rising_end - first);
        first = legal_end(split, first, wanted);
        g_array_append_val(ends, first);
    }
}

void node_split_plan(const NodeSplit *split, GArray *ends)
{
    g_array_set_size(ends, 0);
    if (split->count == 0)
        return;
    if (fit(split, 0, split->node_size) == split->count)
        g_array_append_val(ends, split->count);
    else if (split->rising_end)
        plan_filled(split, ends);
    else
        plan_equal_shares(split, ends);
}

Slice node_split_pivot(const NodeSplit *split, guint end)
{
    Slice left = split->cells[end - 1].key;
    if (split->level > 0)
        return left;
    Slice right = split->cells[end].key;
    return slice_of(right.data, common_prefix_length(left, right) + 1);
}
