/* The soft cache: one object for each 64-bit key, loaded on demand and kept within a budget.
 *
 * C has no soft references, so this stands in for them. It holds up to its soft capacity, and
 * under memory pressure sheds down to its strong capacity, least recently used first. Whoever gets
 * an item pins it; a pinned item is never evicted, and may take the cache over its capacity.
 *
 * Every function is thread-safe. Callbacks run with no lock of the cache held, on the thread of
 * whichever call needed them, and must not call into the same cache. */
#pragma once

#include <glib.h>

typedef struct SoftCache SoftCache;

/* The first member of every cached object. Zero it, and leave all but `cost` to the cache. */
typedef struct {
    guint64 key;
    gsize cost; /* in the unit of the capacities; set it before the item enters the cache */
    GList link;
    guint pins;
    guint state;
} CacheItem;

typedef struct {
    gsize soft_capacity;
    gsize strong_capacity;

    /* Makes the item for `key`. `context` is that of the soft_cache_get that needed it. */
    CacheItem *(*load)(void *owner, guint64 key, void *context, GError **error);

    /* Writes a dirty item, on eviction and on commit. If it fails, the item stays, dirty. Until
     * it returns, nobody is given an item that is being evicted, or loads its key again.
     * NULL if items are never dirty. */
    gboolean (*write)(void *owner, CacheItem *item, GError **error);

    /* Frees an item that has left the cache, once its last user has let go. */
    void (*retire)(void *owner, CacheItem *item);
    void *owner;
} SoftCacheConfig;

typedef struct {
    guint64 items;
    guint64 cost;
    guint64 hits;
    guint64 misses;
    guint64 evictions;
} SoftCacheStats;

SoftCache *soft_cache_new(const SoftCacheConfig *config);

/* Retires every item, without writing. None may be pinned. */
void soft_cache_free(SoftCache *cache);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(SoftCache, soft_cache_free)

/* The item for `key`, pinned. However many threads ask at once, one loads it and the rest wait. A
 * failed load is not remembered. */
CacheItem *soft_cache_get(SoftCache *cache, guint64 key, void *context, GError **error);

/* The item for `key`, pinned, or NULL if it is not cached. Never loads. */
CacheItem *soft_cache_poll(SoftCache *cache, guint64 key);

/* Adds a new item, clean and pinned. Nothing may be cached under `key`. */
void soft_cache_insert(SoftCache *cache, guint64 key, CacheItem *item);

/* Adds a pin to an item that the caller has pinned already. */
void soft_cache_pin(SoftCache *cache, CacheItem *item);
void soft_cache_unpin(SoftCache *cache, CacheItem *item);

/* For a pinned item. */
void soft_cache_mark_dirty(SoftCache *cache, CacheItem *item);
void soft_cache_set_cost(SoftCache *cache, CacheItem *item, gsize cost);

/* Forgets the item for `key`, if any, without writing it. It is retired when it has no pins. */
void soft_cache_remove(SoftCache *cache, guint64 key);

/* Removes every item in that way. */
void soft_cache_clear(SoftCache *cache);

/* Writes every dirty item; they stay cached, and clean. */
gboolean soft_cache_commit(SoftCache *cache, GError **error);

/* Evicts down to the strong capacity. */
void soft_cache_shed(SoftCache *cache);

SoftCacheStats soft_cache_stats(SoftCache *cache);
