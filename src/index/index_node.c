#include "index/index_node.h"

#include "base/error.h"

#include <stdatomic.h>

enum {
    STRONG_SHARE = 8,   /* one part in so many of the cache is kept under memory pressure */
    NODE_OVERHEAD = 48, /* of malloc and of the cache's table */
    MAX_STRIPES = 8,
    STRIPE_MIN_BYTES = 4 * 1024 * 1024,
    STRIPE_WIDTH_BITS =
        16, /* of a file's bytes that go to one stripe before the next has its turn */
};

/* The nodes of one Segment. Each stripe caches some of them, by their offset. */
typedef struct {
    NodeCache *cache;
    ImagePool *pool;
    SoftCache *stripes[MAX_STRIPES];
} Shard;

struct NodeCache {
    const IndexConfig *config;
    guint stripes; /* of each Shard */
    atomic_bool committing;
    _Atomic(GError *) broken;
    Shard shards[];
};

static gsize cost_with(const NodeImage *image)
{
    return sizeof(IndexNode) + NODE_OVERHEAD + node_image_cost(image);
}

static SoftCache *stripe_of(const NodeHome *home, guint64 offset)
{
    guint stripe = (guint)(offset >> STRIPE_WIDTH_BITS) % home->cache->stripes;
    return home->cache->shards[home->segment].stripes[stripe];
}

static gboolean is_cached(const IndexNode *node)
{
    return node->offset != 0;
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
    const Shard *shard = owner;
    IndexNode *node = (IndexNode *)item;
    pthread_rwlock_destroy(&node->lock);
    node_image_free(shard->pool, node->image);
    g_free(node);
}

void index_node_free(const NodeHome *home, IndexNode *node)
{
    retire_node(&home->cache->shards[home->segment], &node->item);
}

static CacheItem *load_node(void *owner, guint64 offset, void *context, GError **error)
{
    const NodeHome *home = context;
    NodeImage *image = segment_file_read(home->file, home->pool, offset, error);
    return image ? &index_node_new(home, image, offset)->item : NULL;
}

static gboolean write_node(void *owner, CacheItem *item, GError **error)
{
    const Shard *shard = owner;
    const IndexNode *node = (IndexNode *)item;
    return segment_file_write(node->file, node->image, node->offset, shard->cache->committing,
                              error);
}

NodeCache *node_cache_new(const IndexConfig *config)
{
    NodeCache *cache = g_malloc0(sizeof *cache + config->segments * sizeof(Shard));
    gsize shard_bytes = config->cache_size / config->segments;
    cache->config = config;
    cache->stripes = (guint)CLAMP(shard_bytes / STRIPE_MIN_BYTES, 1, MAX_STRIPES);
    for (Shard *shard = cache->shards; shard < cache->shards + config->segments; shard++) {
        shard->cache = cache;
        shard->pool = image_pool_new(config->node_size);
        SoftCacheConfig stripe = {
            .soft_capacity = shard_bytes / cache->stripes,
            .strong_capacity = shard_bytes / cache->stripes / STRONG_SHARE,
            .load = load_node,
            .write = write_node,
            .retire = retire_node,
            .owner = shard,
        };
        for (guint i = 0; i < cache->stripes; i++)
            shard->stripes[i] = soft_cache_new(&stripe);
    }
    return cache;
}

static guint count_stripes(const NodeCache *cache)
{
    return cache->config->segments * cache->stripes;
}

static SoftCache *stripe_at(const NodeCache *cache, guint number)
{
    return cache->shards[number / cache->stripes].stripes[number % cache->stripes];
}

void node_cache_free(NodeCache *cache)
{
    GError *broken = cache->broken;
    g_clear_error(&broken);
    for (guint i = 0; i < count_stripes(cache); i++)
        soft_cache_free(stripe_at(cache, i));
    for (guint segment = 0; segment < cache->config->segments; segment++)
        image_pool_free(cache->shards[segment].pool);
    g_free(cache);
}

ImagePool *node_cache_pool(const NodeCache *cache, guint segment)
{
    return cache->shards[segment].pool;
}

SoftCacheStats node_cache_stats(NodeCache *cache)
{
    SoftCacheStats sum = {0};
    for (guint i = 0; i < count_stripes(cache); i++) {
        SoftCacheStats stats = soft_cache_stats(stripe_at(cache, i));
        sum.items += stats.items;
        sum.cost += stats.cost;
        sum.hits += stats.hits;
        sum.misses += stats.misses;
        sum.evictions += stats.evictions;
    }
    return sum;
}

void node_cache_shed(NodeCache *cache)
{
    for (guint i = 0; i < count_stripes(cache); i++)
        soft_cache_shed(stripe_at(cache, i));
}

gboolean node_cache_commit(NodeCache *cache, GError **error)
{
    gboolean committed = TRUE;
    cache->committing = TRUE;
    for (guint i = 0; committed && i < count_stripes(cache); i++)
        committed = soft_cache_commit(stripe_at(cache, i), error);
    cache->committing = FALSE;
    return committed;
}

gboolean node_cache_break(NodeCache *cache, const GError *cause, GError **error)
{
    GError *broken = g_error_new_literal(ERROR_DOMAIN, ERROR_INDEX_DAMAGED, cause->message);
    GError *none = NULL;
    if (atomic_compare_exchange_strong(&cache->broken, &none, broken))
        env_report(cache->config->env, G_LOG_LEVEL_WARNING, "the index is broken: %s",
                   cause->message);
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
    soft_cache_insert(stripe_of(home, offset), offset, &node->item);
    soft_cache_mark_dirty(stripe_of(home, node->offset), &node->item);
    index_node_release(home, node);
}

IndexNode *index_node_get(const NodeHome *home, guint64 offset, guint level, GError **error)
{
    if (offset == 0) {
        index_node_fail(home, offset, "is given as a child", error);
        return NULL;
    }
    g_autoptr(GError) cause = NULL;
    IndexNode *node =
        (IndexNode *)soft_cache_get(stripe_of(home, offset), offset, (void *)home, &cause);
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
        soft_cache_unpin(stripe_of(home, node->offset), &node->item);
}

void index_node_swap(const NodeHome *home, IndexNode *node, NodeImage *image)
{
    NodeImage *old = node->image;
    pthread_rwlock_wrlock(&node->lock);
    node->image = image;
    pthread_rwlock_unlock(&node->lock);
    if (is_cached(node)) {
        g_assert(image->room == old->room && image->level == node->level);
        soft_cache_mark_dirty(stripe_of(home, node->offset), &node->item);
        if (cost_with(image) != cost_with(old))
            soft_cache_set_cost(stripe_of(home, node->offset), &node->item, cost_with(image));
    }
    node_image_free(home->pool, old);
}

void index_node_discard(const NodeHome *home, IndexNode *node)
{
    pthread_rwlock_wrlock(&node->lock);
    pthread_rwlock_unlock(&node->lock);
    soft_cache_remove(stripe_of(home, node->offset), node->offset);
}
