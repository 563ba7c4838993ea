#include "index/index_node.h"

#include "base/error.h"

#include <stdatomic.h>

enum {
    OFFSET_BITS = 48,   /* of a cache key; the Segment's number is above them */
    STRONG_SHARE = 8,   /* one part in so many of the cache is kept under memory pressure */
    NODE_OVERHEAD = 48, /* of malloc and of the cache's table */
};

struct NodeCache {
    const Env *env;
    SoftCache *nodes;
    ImagePool *pool;
    atomic_bool committing;
    _Atomic(GError *) broken;
};

static gsize cost_with(const NodeImage *image)
{
    return sizeof(IndexNode) + NODE_OVERHEAD + node_image_cost(image);
}

static guint64 cache_key(const NodeHome *home, guint64 offset)
{
    return (guint64)home->segment << OFFSET_BITS | offset;
}

static gboolean is_cached(const IndexNode *node)
{
    return node->item.key != 0;
}

IndexNode *index_node_new(const NodeHome *home, NodeImage *image, guint64 offset)
{
    IndexNode *node = g_new(IndexNode, 1);
    *node = (IndexNode){
        .item.cost = cost_with(image),
        .image = image,
        .level = image->level,
        .file = home->file,
        .offset = offset,
        .lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
    };
    return node;
}

static void retire_node(void *owner, CacheItem *item)
{
    const NodeCache *cache = owner;
    IndexNode *node = (IndexNode *)item;
    pthread_rwlock_destroy(&node->lock);
    node_image_free(cache->pool, node->image);
    g_free(node);
}

void index_node_free(const NodeHome *home, IndexNode *node)
{
    retire_node(home->cache, &node->item);
}

static CacheItem *load_node(void *owner, guint64 key, void *context, GError **error)
{
    const NodeHome *home = context;
    guint64 offset = key - cache_key(home, 0);
    NodeImage *image = segment_file_read(home->file, home->cache->pool, offset, error);
    return image ? &index_node_new(home, image, offset)->item : NULL;
}

static gboolean write_node(void *owner, CacheItem *item, GError **error)
{
    NodeCache *cache = owner;
    const IndexNode *node = (IndexNode *)item;
    return segment_file_write(node->file, node->image, node->offset, cache->committing, error);
}

NodeCache *node_cache_new(const IndexConfig *config)
{
    NodeCache *cache = g_new0(NodeCache, 1);
    cache->env = config->env;
    cache->pool = image_pool_new(config->node_size);
    cache->nodes = soft_cache_new(&(SoftCacheConfig){
        .soft_capacity = config->cache_size,
        .strong_capacity = config->cache_size / STRONG_SHARE,
        .load = load_node,
        .write = write_node,
        .retire = retire_node,
        .owner = cache,
    });
    return cache;
}

void node_cache_free(NodeCache *cache)
{
    GError *broken = cache->broken;
    g_clear_error(&broken);
    soft_cache_free(cache->nodes);
    image_pool_free(cache->pool);
    g_free(cache);
}

ImagePool *node_cache_pool(const NodeCache *cache)
{
    return cache->pool;
}

SoftCacheStats node_cache_stats(NodeCache *cache)
{
    return soft_cache_stats(cache->nodes);
}

void node_cache_shed(NodeCache *cache)
{
    soft_cache_shed(cache->nodes);
}

gboolean node_cache_commit(NodeCache *cache, GError **error)
{
    cache->committing = TRUE;
    gboolean committed = soft_cache_commit(cache->nodes, error);
    cache->committing = FALSE;
    return committed;
}

gboolean node_cache_break(NodeCache *cache, const GError *cause, GError **error)
{
    GError *broken = g_error_new_literal(ERROR_DOMAIN, ERROR_INDEX_DAMAGED, cause->message);
    GError *none = NULL;
    if (atomic_compare_exchange_strong(&cache->broken, &none, broken))
        env_report(cache->env, G_LOG_LEVEL_WARNING, "the index is broken: %s", cause->message);
    else
        g_error_free(broken);
    return fail_with(error, cache->broken);
}

gboolean node_cache_check(NodeCache *cache, GError **error)
{
    const GError *broken = cache->broken;
    return !broken || fail_with(error, broken);
}

gboolean index_node_fail(const NodeHome *home, guint64 offset, const char *problem, GError **error)
{
    g_autoptr(GError) cause = NULL;
    const char *path = segment_file_path(home->file);
    if (offset)
        fail(&cause, ERROR_DAMAGED, "%s: the node at offset %" G_GUINT64_FORMAT " %s", path, offset,
             problem);
    else
        fail(&cause, ERROR_DAMAGED, "%s: the root %s", path, problem);
    return node_cache_break(home->cache, cause, error);
}

void index_node_add(const NodeHome *home, NodeImage *image, guint64 offset, guint after_insert)
{
    IndexNode *node = index_node_new(home, image, offset);
    node->after_insert = after_insert;
    soft_cache_insert(home->cache->nodes, cache_key(home, offset), &node->item);
    soft_cache_mark_dirty(home->cache->nodes, &node->item);
    index_node_release(home, node);
}

IndexNode *index_node_get(const NodeHome *home, guint64 offset, guint level, GError **error)
{
    if (offset == 0 || offset >> OFFSET_BITS) {
        index_node_fail(home, offset, "cannot be a child", error);
        return NULL;
    }
    g_autoptr(GError) cause = NULL;
    IndexNode *node = (IndexNode *)soft_cache_get(home->cache->nodes, cache_key(home, offset),
                                                  (void *)home, &cause);
    if (!node) {
        node_cache_break(home->cache, cause, error);
    } else if (node->level != level) {
        index_node_release(home, g_steal_pointer(&node));
        index_node_fail(home, offset, "is on the wrong level", error);
    }
    return node;
}

void index_node_release(const NodeHome *home, IndexNode *node)
{
    if (is_cached(node))
        soft_cache_unpin(home->cache->nodes, &node->item);
}

void index_node_swap(const NodeHome *home, IndexNode *node, NodeImage *image)
{
    NodeImage *old = node->image;
    pthread_rwlock_wrlock(&node->lock);
    node->image = image;
    pthread_rwlock_unlock(&node->lock);
    if (is_cached(node)) {
        g_assert(image->room == old->room && image->level == node->level);
        soft_cache_mark_dirty(home->cache->nodes, &node->item);
        if (cost_with(image) != cost_with(old))
            soft_cache_set_cost(home->cache->nodes, &node->item, cost_with(image));
    }
    node_image_free(home->cache->pool, old);
}

void index_node_discard(const NodeHome *home, IndexNode *node)
{
    pthread_rwlock_wrlock(&node->lock);
    pthread_rwlock_unlock(&node->lock);
    soft_cache_remove(home->cache->nodes, node->item.key);
}
