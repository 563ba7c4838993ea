/* IndexNodes, and the NodeCache that holds those of all Segments within one budget. It is
 * several soft caches with equal shares, so that threads seldom meet at a lock.
 *
 * A node is a lock and an image. It covers the same range of keys for all its life; the updater
 * changes what it holds by swapping in another image. */
#pragma once

#include "index/segment_file.h"

#include <pthread.h>

typedef struct {
    CacheItem item;
    NodeImage *image;
    guint level;        /* the image's, to be read without the lock; not kept up for a root */
    guint after_insert; /* the updater's note of the slot after its last insertion; 0 if none */
    SegmentFile *file;
    guint64 offset; /* 0 for a root */
    /* Not a GRWLock: that is a pointer to one of these, and lets readers starve the updater. */
    pthread_rwlock_t lock;
} IndexNode;

typedef struct NodeCache NodeCache;

/* `config` must outlive the cache. */
NodeCache *node_cache_new(const IndexConfig *config);
void node_cache_free(NodeCache *cache);

ImagePool *node_cache_pool(const NodeCache *cache, guint segment);
SoftCacheStats node_cache_stats(NodeCache *cache);
void node_cache_shed(NodeCache *cache);

/* Writes every dirty node. */
gboolean node_cache_commit(NodeCache *cache, GError **error);

/* Marks the index as broken for good, and reports the first cause. Sets `error` as
 * node_cache_check does, and returns FALSE. */
gboolean node_cache_break(NodeCache *cache, const GError *cause, GError **error);

/* Fails with ERROR_INDEX_DAMAGED if the index is broken. */
gboolean node_cache_check(NodeCache *cache, GError **error);

/* Where the nodes of one Segment live. */
typedef struct {
    NodeCache *cache;
    guint segment;
    SegmentFile *file;
    ImagePool *pool; /* the cache's for this Segment */
} NodeHome;

/* A node outside the cache, as a root is. It takes `image`. */
IndexNode *index_node_new(const NodeHome *home, NodeImage *image, guint64 offset);
void index_node_free(const NodeHome *home, IndexNode *node);

/* Adds a dirty node with `image` to the cache, at an offset that no other node has. */
void index_node_add(const NodeHome *home, NodeImage *image, guint64 offset, guint after_insert);

/* The node at `offset`, pinned. It breaks the index if there is none of that `level`. */
IndexNode *index_node_get(const NodeHome *home, guint64 offset, guint level, GError **error);

/* Unpins a node. Does nothing to a root. */
void index_node_release(const NodeHome *home, IndexNode *node);

/* Gives a pinned node or a root another image, once no reader is in it. */
void index_node_swap(const NodeHome *home, IndexNode *node, NodeImage *image);

/* Waits for the readers of a pinned node that no more can reach, and takes it out of the cache. */
void index_node_discard(const NodeHome *home, IndexNode *node);

/* Breaks the index because of what the node at `offset` holds. Returns FALSE. */
gboolean index_node_fail(const NodeHome *home, guint64 offset, const char *problem, GError **error);
