#include <criterion/criterion.h>
#include <stdatomic.h>

#include "base/error.h"
#include "cache/memory_pressure.h"
#include "cache/soft_cache.h"

TestSuite(soft_cache, .timeout = 120);

enum {
    KEYS = 64,
    THREADS = 8
};

typedef struct {
    CacheItem item;
    atomic_uint value;
} Counter;

/* The cache, and the "disk" behind it. */
typedef struct {
    SoftCache *cache;
    atomic_uint stored[KEYS];
    atomic_uint alive[KEYS];
    atomic_uint loads;
    atomic_uint writes;
    atomic_bool failing;
    atomic_uint threads_started;
    GMutex gate; /* held by a test to stall loads and writes */
} Owner;

static gboolean pass_gate(Owner *owner, GError **error)
{
    g_mutex_lock(&owner->gate);
    g_mutex_unlock(&owner->gate);
    return !owner->failing || fail(error, EIO, "the disk fails");
}

static CacheItem *new_counter(Owner *owner, guint64 key)
{
    Counter *counter = g_new0(Counter, 1);
    counter->item.cost = 1;
    counter->value = owner->stored[key];
    owner->alive[key]++;
    return &counter->item;
}

static CacheItem *load(void *data, guint64 key, void *context, GError **error)
{
    Owner *owner = data;
    g_assert_true(context == owner);
    owner->loads++;
    return pass_gate(owner, error) ? new_counter(owner, key) : NULL;
}

static gboolean store(void *data, CacheItem *item, GError **error)
{
    Owner *owner = data;
    owner->writes++;
    if (!pass_gate(owner, error))
        return FALSE;
    owner->stored[item->key] = ((Counter *)item)->value;
    return TRUE;
}

static void retire(void *data, CacheItem *item)
{
    ((Owner *)data)->alive[item->key]--;
    g_free(item);
}

static Owner *owner_new(gsize soft_capacity, gsize strong_capacity)
{
    Owner *owner = g_new0(Owner, 1);
    owner->cache = soft_cache_new(
        &(SoftCacheConfig){soft_capacity, strong_capacity, load, store, retire, owner});
    return owner;
}

static void owner_free(Owner *owner)
{
    soft_cache_free(owner->cache);
    for (guint key = 0; key < KEYS; key++)
        g_assert_cmpuint(owner->alive[key], ==, 0);
    g_free(owner);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Owner, owner_free)

static CacheItem *get(Owner *owner, guint64 key)
{
    CacheItem *item = soft_cache_get(owner->cache, key, owner, NULL);
    g_assert_nonnull(item);
    return item;
}

static void touch(Owner *owner, guint64 first, guint64 end)
{
    for (guint64 key = first; key < end; key++)
        soft_cache_unpin(owner->cache, get(owner, key));
}

static void increment(Owner *owner, guint64 key)
{
    CacheItem *item = get(owner, key);
    ((Counter *)item)->value++;
    soft_cache_mark_dirty(owner->cache, item);
    soft_cache_unpin(owner->cache, item);
}

/* A bit for each key whose item has not been retired. */
static guint64 alive(Owner *owner)
{
    guint64 keys = 0;
    for (guint key = 0; key < KEYS; key++)
        keys |= (guint64)(owner->alive[key] > 0) << key;
    return keys;
}

Test(soft_cache, evicts_the_least_recently_used)
{
    g_autoptr(Owner) owner = owner_new(3, 1);
    touch(owner, 0, 3);
    touch(owner, 0, 1);
    touch(owner, 3, 4);
    cr_assert_eq(alive(owner), 0xd);
    SoftCacheStats stats = soft_cache_stats(owner->cache);
    cr_assert(stats.items == 3 && stats.cost == 3 && stats.hits == 1 && stats.misses == 4 &&
              stats.evictions == 1);
    cr_assert_eq(owner->writes, 0);
}

Test(soft_cache, polls_without_loading_and_takes_inserts)
{
    g_autoptr(Owner) owner = owner_new(3, 1);
    cr_assert_null(soft_cache_poll(owner->cache, 5));
    CacheItem *item = new_counter(owner, 5);
    soft_cache_insert(owner->cache, 5, item);
    cr_assert_eq(soft_cache_poll(owner->cache, 5), item);
    cr_assert_eq(get(owner, 5), item);
    cr_assert_eq(owner->loads, 0);
    for (guint pin = 0; pin < 3; pin++)
        soft_cache_unpin(owner->cache, item);
}

Test(soft_cache, pinned_items_stay_until_their_last_user_lets_go)
{
    g_autoptr(Owner) owner = owner_new(1, 0);
    CacheItem *first = get(owner, 0);
    CacheItem *second = get(owner, 1);
    soft_cache_pin(owner->cache, first);
    touch(owner, 2, 10);
    soft_cache_shed(owner->cache);
    soft_cache_unpin(owner->cache, first);
    cr_assert_eq(alive(owner), 0x3);
    soft_cache_unpin(owner->cache, first);
    cr_assert_eq(alive(owner), 0x2);
    soft_cache_unpin(owner->cache, second);
    cr_assert_eq(alive(owner), 0x2);
}

Test(soft_cache, counts_cost_and_sheds_to_the_strong_capacity)
{
    g_autoptr(Owner) owner = owner_new(10, 6);
    touch(owner, 0, 10);
    CacheItem *item = get(owner, 0);
    soft_cache_set_cost(owner->cache, item, 4);
    soft_cache_unpin(owner->cache, item);
    cr_assert_eq(alive(owner), 0x3f1);
    soft_cache_shed(owner->cache);
    cr_assert_eq(alive(owner), 0x301);
    touch(owner, 1, 5);
    cr_assert_eq(soft_cache_stats(owner->cache).cost, 10);
}

Test(soft_cache, writes_dirty_items_on_eviction_and_once_on_commit)
{
    g_autoptr(Owner) owner = owner_new(2, 0);
    increment(owner, 0);
    increment(owner, 1);
    cr_assert_eq(owner->writes, 0);
    touch(owner, 2, 3);
    cr_assert(owner->stored[0] == 1 && owner->stored[1] == 0);
    cr_assert(soft_cache_commit(owner->cache, NULL));
    cr_assert(owner->stored[1] == 1 && alive(owner) == 0x6);
    cr_assert(soft_cache_commit(owner->cache, NULL));
    soft_cache_shed(owner->cache);
    cr_assert_eq(owner->writes, 2);
}

Test(soft_cache, keeps_an_item_that_cannot_be_written)
{
    g_autoptr(Owner) owner = owner_new(4, 0);
    increment(owner, 0);
    touch(owner, 1, 4);
    owner->failing = TRUE;
    soft_cache_shed(owner->cache);
    cr_assert_eq(alive(owner), 0x1);
    g_autoptr(GError) error = NULL;
    cr_assert_not(soft_cache_commit(owner->cache, &error));
    cr_assert(error_is(error, EIO));
    owner->failing = FALSE;
    soft_cache_shed(owner->cache);
    cr_assert(owner->stored[0] == 1 && alive(owner) == 0);
}

Test(soft_cache, forgets_a_failed_load)
{
    g_autoptr(Owner) owner = owner_new(4, 0);
    g_autoptr(GError) error = NULL;
    owner->failing = TRUE;
    cr_assert_null(soft_cache_get(owner->cache, 0, owner, &error));
    cr_assert(error_is(error, EIO));
    owner->failing = FALSE;
    touch(owner, 0, 1);
    cr_assert_eq(soft_cache_stats(owner->cache).items, 1);
}

Test(soft_cache, retires_removed_items_unwritten_once_they_are_unpinned)
{
    g_autoptr(Owner) owner = owner_new(8, 0);
    for (guint key = 0; key < 4; key++)
        increment(owner, key);
    CacheItem *removed = get(owner, 0);
    CacheItem *cleared = get(owner, 2);
    soft_cache_remove(owner->cache, 0);
    soft_cache_remove(owner->cache, 1);
    soft_cache_remove(owner->cache, 9);
    cr_assert_eq(alive(owner), 0xd);
    cr_assert_null(soft_cache_poll(owner->cache, 0));
    soft_cache_clear(owner->cache);
    soft_cache_set_cost(owner->cache, cleared, 5);
    cr_assert_eq(alive(owner), 0x5);
    soft_cache_unpin(owner->cache, removed);
    soft_cache_unpin(owner->cache, cleared);
    cr_assert(alive(owner) == 0 && owner->writes == 0);
    cr_assert_eq(soft_cache_stats(owner->cache).cost, 0);
}

static void *get_first_key(void *data)
{
    Owner *owner = data;
    owner->threads_started++;
    return get(owner, 0);
}

static void wait_for(const atomic_uint *counter, guint value)
{
    while (*counter < value)
        g_usleep(1000);
    g_usleep(20000); /* for whatever should not happen to have its chance */
}

Test(soft_cache, many_threads_share_one_load)
{
    g_autoptr(Owner) owner = owner_new(4, 0);
    touch(owner, 1, 2);
    g_mutex_lock(&owner->gate);
    GThread *threads[THREADS];
    for (guint i = 0; i < THREADS; i++)
        threads[i] = g_thread_new("get", get_first_key, owner);
    wait_for(&owner->threads_started, THREADS);
    touch(owner, 1, 2); /* a load holds up no other key */
    g_mutex_unlock(&owner->gate);

    CacheItem *item = get(owner, 0);
    for (guint i = 0; i < THREADS; i++) {
        cr_assert_eq(g_thread_join(threads[i]), item);
        soft_cache_unpin(owner->cache, item);
    }
    soft_cache_unpin(owner->cache, item);
    cr_assert_eq(owner->loads, 2);
}

static void *shed(void *data)
{
    soft_cache_shed(((Owner *)data)->cache);
    return NULL;
}

Test(soft_cache, no_thread_loads_a_key_while_it_is_being_written)
{
    g_autoptr(Owner) owner = owner_new(4, 0);
    increment(owner, 0);
    g_mutex_lock(&owner->gate);
    GThread *shedder = g_thread_new("shed", shed, owner);
    wait_for(&owner->writes, 1);
    GThread *getter = g_thread_new("get", get_first_key, owner);
    wait_for(&owner->threads_started, 1);
    cr_assert_eq(owner->loads, 1);
    g_mutex_unlock(&owner->gate);
    g_thread_join(shedder);
    Counter *counter = g_thread_join(getter);
    cr_assert(counter->value == 1 && owner->loads == 2);
    soft_cache_unpin(owner->cache, &counter->item);
}

enum {
    ROUNDS = 300,
    COUNTED_KEYS = 16
};

static void *count_in_rounds(void *data)
{
    Owner *owner = data;
    guint stride = 2 * owner->threads_started++ + 1;
    for (guint i = 0; i < ROUNDS * COUNTED_KEYS; i++) {
        guint key = i * stride % COUNTED_KEYS;
        increment(owner, key);
        touch(owner, COUNTED_KEYS + key, COUNTED_KEYS + key + 1);
        if (i % 7 == 0)
            soft_cache_remove(owner->cache, COUNTED_KEYS + i % COUNTED_KEYS);
        if (i % 101 == 0)
            soft_cache_shed(owner->cache);
        if (i % 103 == 0)
            g_assert_true(soft_cache_commit(owner->cache, NULL));
    }
    return NULL;
}

Test(soft_cache, many_threads_lose_no_change)
{
    g_autoptr(Owner) owner = owner_new(6, 2);
    GThread *threads[THREADS];
    for (guint i = 0; i < THREADS; i++)
        threads[i] = g_thread_new("count", count_in_rounds, owner);
    for (guint i = 0; i < THREADS; i++)
        g_thread_join(threads[i]);
    cr_assert(soft_cache_commit(owner->cache, NULL));
    for (guint key = 0; key < COUNTED_KEYS; key++)
        cr_assert_eq(owner->stored[key], THREADS * ROUNDS);
    cr_assert_leq(soft_cache_stats(owner->cache).cost, 6);
}

static guint count_descriptors(void)
{
    g_autoptr(GDir) directory = g_dir_open("/proc/self/fd", 0, NULL);
    guint count = 0;
    while (g_dir_read_name(directory))
        count++;
    return count;
}

static void relieve(void *data)
{
    shed(data);
}

Test(soft_cache, a_pressure_watch_stops_its_thread_and_leaves_no_descriptor)
{
    g_autoptr(Owner) owner = owner_new(4, 0);
    guint before = count_descriptors();
    MemoryPressure *watch = memory_pressure_watch(relieve, owner);
    if (watch) {
        cr_assert_gt(count_descriptors(), before);
        memory_pressure_stop(watch);
    }
    cr_assert_eq(count_descriptors(), before);
}
