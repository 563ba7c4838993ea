/* A Segment: the tree and the UpdateQueue for one share of the keys. */
#pragma once

#include "index/tree.h"
#include "index/update_queue.h"

typedef struct {
    Tree *tree;
    UpdateQueue *queue;
    FileStats *file_stats;
    GThreadPool *updaters; /* NULL: whoever makes work for the IndexUpdater does it */
} Segment;

/* Where a key belongs. The hash is part of the format: hash64 with seed 0, whose upper half, times
 * the number of Segments, over 2^32, is the Segment. */
typedef struct {
    guint segment;
    guint32 hash; /* the lower half, for the TemporaryTable */
} KeyPlace;

KeyPlace segment_place(Slice key, guint segments);

/* A pool with a thread for the IndexUpdater of each Segment. Idle threads never wake. */
GThreadPool *segment_pool_new(guint segments, GError **error);

/* Takes `tree`. */
Segment *segment_new(const IndexConfig *config, Tree *tree, GThreadPool *updaters);

/* Its updater must not be running. */
void segment_free(Segment *segment);

gboolean segment_find(Segment *segment, Slice key, guint32 hash, RecordInfo *record,
                      gboolean *found, GError **error);
