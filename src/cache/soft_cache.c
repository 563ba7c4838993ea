/* One mutex guards the table, the LRU list and each item's state. A hit takes it once; letting go
 * of an item is one compare-and-set, unless the cache has asked to hear of the last pin.
 *
 * Pinned items stay on the list until eviction meets them at its tail. It then parks them off the
 * list, so that any number of long pins costs nothing, and the last unpin brings them back. */
#include "cache/soft_cache.h"

#include "base/bytes.h"

/* CacheItem.state */
enum {
    ITEM_DIRTY = 1 << 0,
    ITEM_LISTED = 1 << 1,
    ITEM_LOADING = 1 << 2, /* a placeholder on the loader's stack */
    ITEM_EVICTING = 1 << 3,
    ITEM_COMMITTING = 1 << 4,
    ITEM_REMOVED = 1 << 5,

    ITEM_UNAVAILABLE = ITEM_LOADING | ITEM_EVICTING,
    ITEM_BUSY = ITEM_UNAVAILABLE | ITEM_COMMITTING,
};

/* Set in CacheItem.pins, beside the count, while the item is parked or removed. */
enum {
    PINS_WATCHED = 1 << 30
};

struct SoftCache {
    SoftCacheConfig config;
    GMutex lock;
    GCond settled; /* an item is no longer busy */
    guint waiters;
    GHashTable *items; /* a set of CacheItem, found by the key that each starts with */
    GQueue recent;     /* the most recently used is at the head */
    guint64 evicting_cost;
    SoftCacheStats stats;
};

G_STATIC_ASSERT(G_STRUCT_OFFSET(CacheItem, key) == 0);

static guint hash_key(const void *key)
{
    return (guint)(*(const guint64 *)key * G_GUINT64_CONSTANT(0x9e3779b97f4a7c15) >> 32);
}

SoftCache *soft_cache_new(const SoftCacheConfig *config)
{
    SoftCache *cache = g_new0(SoftCache, 1);
    cache->config = *config;
    cache->config.strong_capacity = MIN(config->strong_capacity, config->soft_capacity);
    g_mutex_init(&cache->lock);
    g_cond_init(&cache->settled);
    cache->items = g_hash_table_new(hash_key, g_int64_equal);
    return cache;
}

void soft_cache_free(SoftCache *cache)
{
    GHashTableIter iterator;
    void *member;
    g_hash_table_iter_init(&iterator, cache->items);
    while (g_hash_table_iter_next(&iterator, &member, NULL)) {
        CacheItem *item = member;
        g_assert(item->pins == 0);
        cache->config.retire(cache->config.owner, item);
    }
    g_hash_table_unref(cache->items);
    g_cond_clear(&cache->settled);
    g_mutex_clear(&cache->lock);
    g_free(cache);
}

/* The static functions from here on are called with the lock held; some let go of it meanwhile. */

/* The item for `key`, once it is in none of the `awaited` states; or NULL. */
static CacheItem *find_settled(SoftCache *cache, guint64 key, guint awaited)
{
    CacheItem *item;
    while ((item = g_hash_table_lookup(cache->items, &key)) && (item->state & awaited)) {
        cache->waiters++;
        g_cond_wait(&cache->settled, &cache->lock);
        cache->waiters--;
    }
    return item;
}

static void settle(SoftCache *cache, CacheItem *item)
{
    item->state &= ~(guint)ITEM_BUSY;
    if (cache->waiters)
        g_cond_broadcast(&cache->settled);
}

static void enlist(SoftCache *cache, CacheItem *item)
{
    item->state |= ITEM_LISTED;
    g_queue_push_head_link(&cache->recent, &item->link);
}

static void unlist(SoftCache *cache, CacheItem *item)
{
    if (item->state & ITEM_LISTED)
        g_queue_unlink(&cache->recent, &item->link);
    item->state &= ~(guint)ITEM_LISTED;
}

/* Returns whether the item is pinned; if so, its last unpin will take the lock. */
static gboolean watch_pins(CacheItem *item)
{
    if (g_atomic_int_or(&item->pins, PINS_WATCHED) & ~(guint)PINS_WATCHED)
        return TRUE;
    g_atomic_int_set(&item->pins, 0);
    return FALSE;
}

static void forget(SoftCache *cache, CacheItem *item)
{
    unlist(cache, item);
    g_hash_table_remove(cache->items, item);
    item->state |= ITEM_REMOVED;
    cache->stats.items--;
    cache->stats.cost -= item->cost;
}

static void retire(SoftCache *cache, CacheItem *item)
{
    g_mutex_unlock(&cache->lock);
    cache->config.retire(cache->config.owner, item);
    g_mutex_lock(&cache->lock);
}

/* The item is clean from the start of the write, so that a change made during it is not lost. */
static gboolean write_item(SoftCache *cache, CacheItem *item, guint busy_state, GError **error)
{
    item->state = (item->state & ~(guint)ITEM_DIRTY) | busy_state;
    g_mutex_unlock(&cache->lock);
    gboolean written = cache->config.write(cache->config.owner, item, error);
    g_mutex_lock(&cache->lock);
    if (!written)
        item->state |= ITEM_DIRTY;
    settle(cache, item);
    return written;
}

static gboolean evict(SoftCache *cache, CacheItem *item)
{
    if (item->state & ITEM_DIRTY) {
        g_autoptr(GError) ignored = NULL;
        gsize cost = item->cost;
        cache->evicting_cost += cost;
        gboolean written = write_item(cache, item, ITEM_EVICTING, &ignored);
        cache->evicting_cost -= cost;
        if (!written) {
            enlist(cache, item);
            return FALSE;
        }
    }
    forget(cache, item);
    cache->stats.evictions++;
    retire(cache, item);
    return TRUE;
}

static void evict_down_to(SoftCache *cache, gsize capacity, guint failures_allowed)
{
    while (cache->stats.cost - cache->evicting_cost > capacity && cache->recent.tail) {
        CacheItem *item = cache->recent.tail->data;
        unlist(cache, item);
        if (!watch_pins(item) && !evict(cache, item) && failures_allowed-- == 0)
            return;
    }
}

/* It gives up at the first failed write, or on a full disk each call would try every item. */
static void trim(SoftCache *cache)
{
    evict_down_to(cache, cache->config.soft_capacity, 0);
}

static void admit(SoftCache *cache, guint64 key, CacheItem *item)
{
    *item = (CacheItem){.key = key, .cost = item->cost, .link.data = item, .pins = 1};
    g_hash_table_add(cache->items, item);
    enlist(cache, item);
    cache->stats.items++;
    cache->stats.cost += item->cost;
    trim(cache);
}

static CacheItem *use_cached(SoftCache *cache, guint64 key)
{
    CacheItem *item = find_settled(cache, key, ITEM_UNAVAILABLE);
    if (!item)
        return NULL;
    g_atomic_int_inc(&item->pins);
    cache->stats.hits++;
    if ((item->state & ITEM_LISTED) && cache->recent.head != &item->link) {
        g_queue_unlink(&cache->recent, &item->link);
        g_queue_push_head_link(&cache->recent, &item->link);
    }
    return item;
}

static CacheItem *load(SoftCache *cache, guint64 key, void *context, GError **error)
{
    CacheItem placeholder = {.key = key, .state = ITEM_LOADING};
    g_hash_table_add(cache->items, &placeholder);
    cache->stats.misses++;
    g_mutex_unlock(&cache->lock);
    CacheItem *item = cache->config.load(cache->config.owner, key, context, error);
    g_mutex_lock(&cache->lock);
    settle(cache, &placeholder);
    if (item)
        admit(cache, key, item);
    else
        g_hash_table_remove(cache->items, &placeholder);
    return item;
}

static void drop_pin(SoftCache *cache, CacheItem *item)
{
    if (g_atomic_int_add(&item->pins, -1) != (PINS_WATCHED | 1))
        return;
    g_atomic_int_set(&item->pins, 0);
    if (item->state & ITEM_REMOVED) {
        retire(cache, item);
    } else {
        enlist(cache, item);
        trim(cache);
    }
}

static void remove_key(SoftCache *cache, guint64 key)
{
    CacheItem *item = find_settled(cache, key, ITEM_BUSY);
    if (!item)
        return;
    forget(cache, item);
    if (!watch_pins(item))
        retire(cache, item);
}

/* In order, which for items that are keyed by their place on disk is the best one to write in. */
static GArray *sorted_keys(SoftCache *cache)
{
    GArray *keys = g_array_new(FALSE, FALSE, sizeof(guint64));
    GHashTableIter iterator;
    void *item;
    g_hash_table_iter_init(&iterator, cache->items);
    while (g_hash_table_iter_next(&iterator, &item, NULL))
        g_array_append_val(keys, ((CacheItem *)item)->key);
    g_array_sort_with_data(keys, compare_numbers, NULL);
    return keys;
}

CacheItem *soft_cache_get(SoftCache *cache, guint64 key, void *context, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    CacheItem *item = use_cached(cache, key);
    return item ? item : load(cache, key, context, error);
}

CacheItem *soft_cache_poll(SoftCache *cache, guint64 key)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    return use_cached(cache, key);
}

void soft_cache_insert(SoftCache *cache, guint64 key, CacheItem *item)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    const CacheItem *cached = find_settled(cache, key, ITEM_UNAVAILABLE);
    g_assert(!cached);
    admit(cache, key, item);
}

void soft_cache_pin(SoftCache *cache, CacheItem *item)
{
    g_atomic_int_inc(&item->pins);
}

void soft_cache_unpin(SoftCache *cache, CacheItem *item)
{
    guint pins;
    while ((pins = (guint)g_atomic_int_get(&item->pins)) != (PINS_WATCHED | 1)) {
        g_assert(pins > 0);
        if (g_atomic_int_compare_and_exchange((gint *)&item->pins, (gint)pins, (gint)pins - 1))
            return;
    }
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    drop_pin(cache, item);
}

void soft_cache_mark_dirty(SoftCache *cache, CacheItem *item)
{
    g_assert(cache->config.write);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    item->state |= ITEM_DIRTY;
}

void soft_cache_set_cost(SoftCache *cache, CacheItem *item, gsize cost)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    if (!(item->state & ITEM_REMOVED))
        cache->stats.cost = cache->stats.cost - item->cost + cost;
    item->cost = cost;
    trim(cache);
}

void soft_cache_remove(SoftCache *cache, guint64 key)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    remove_key(cache, key);
}

void soft_cache_clear(SoftCache *cache)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    g_autoptr(GArray) keys = sorted_keys(cache);
    for (guint i = 0; i < keys->len; i++)
        remove_key(cache, g_array_index(keys, guint64, i));
}

gboolean soft_cache_commit(SoftCache *cache, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    g_autoptr(GArray) keys = sorted_keys(cache);
    for (guint i = 0; i < keys->len; i++) {
        CacheItem *item = find_settled(cache, g_array_index(keys, guint64, i), ITEM_BUSY);
        if (!item || !(item->state & ITEM_DIRTY))
            continue;
        g_atomic_int_inc(&item->pins);
        gboolean written = write_item(cache, item, ITEM_COMMITTING, error);
        drop_pin(cache, item);
        if (!written)
            return FALSE;
    }
    return TRUE;
}

void soft_cache_shed(SoftCache *cache)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    evict_down_to(cache, cache->config.strong_capacity, cache->recent.length);
}

SoftCacheStats soft_cache_stats(SoftCache *cache)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&cache->lock);
    return cache->stats;
}
