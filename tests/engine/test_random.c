/* Seeded random operations, against a sorted map. SIFS_TEST_SEED replays one run. */
#include "engine/rig.h"

enum {
    RUNS = 24,
    STEPS = 1500,
    KEYS = 400
};

typedef struct {
    GBytes *meta;
    GBytes *value;
    gint64 expires_ms;
    Hint hint;
} Expected;

typedef struct {
    guint32 seed;
    GRand *random;
    Rig *rig;
    GTree *entries; /* from GBytes to Expected, the expired ones included until a purge */
} Run;

static Slice slice_of_bytes(GBytes *bytes)
{
    return slice_of(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes));
}

static int compare_keys(const void *left, const void *right, void *unused)
{
    return g_bytes_compare(left, right);
}

static void expected_free(void *data)
{
    Expected *expected = data;
    g_bytes_unref(expected->meta);
    g_bytes_unref(expected->value);
    g_free(expected);
}

static guint below(Run *run, guint limit)
{
    return (guint)g_rand_int_range(run->random, 0, (gint32)limit);
}

/* Keys share prefixes, extend one another and hold the bytes 0 and 255. A few outgrow a node. */
static GBytes *choose_key(Run *run)
{
    static const guint8 digits[] = {0, 'a', 'b', 0xff};
    guint number = 1 + below(run, KEYS);
    GByteArray *key = g_byte_array_new();
    gsize padding = number % 50 == 0 ? 700 : number % 5 * 6;
    if (padding)
        memset(append_room(key, padding), 'p', padding);
    for (; number; number /= 4)
        g_byte_array_append(key, &digits[number % 4], 1);
    return g_byte_array_free_to_bytes(key);
}

static GBytes *choose_bytes(Run *run, guint limit)
{
    gsize length = below(run, 8) ? below(run, limit) : 0;
    guint8 *bytes = g_malloc(length);
    guint variety = below(run, 2) ? 256 : 1;
    for (gsize i = 0; i < length; i++)
        bytes[i] = (guint8)below(run, variety);
    return g_bytes_new_take(bytes, length);
}

static gboolean has_expired(const Run *run, const Expected *expected)
{
    return expected->expires_ms && expected->expires_ms <= rig_now_ms(run->rig);
}

static void add_put(Run *run, Batch *batch)
{
    GBytes *key = choose_key(run);
    Expected *expected = g_new0(Expected, 1);
    expected->meta = choose_bytes(run, 40);
    expected->value = choose_bytes(run, below(run, 50) ? 200 : 9000);
    expected->expires_ms = below(run, 8) ? 0 : rig_now_ms(run->rig) + 1 + below(run, 5000);
    expected->hint.length = (guint8)below(run, HINT_MAX_LENGTH + 1);
    memset(expected->hint.bytes, (int)below(run, 4), expected->hint.length);
    batch_put(batch, &(Put){slice_of_bytes(key), slice_of_bytes(expected->meta),
                            slice_of_bytes(expected->value), expected->hint, expected->expires_ms});
    g_tree_replace(run->entries, key, expected);
}

static void apply_batch(Run *run, guint delete_percent)
{
    g_autoptr(Batch) batch = batch_new(run->rig->options.compress);
    for (guint count = below(run, 4) ? 1 : 1 + below(run, 8); count; count--) {
        if (below(run, 100) >= delete_percent) {
            add_put(run, batch);
            continue;
        }
        g_autoptr(GBytes) key = choose_key(run);
        batch_delete(batch, slice_of_bytes(key));
        g_tree_remove(run->entries, key);
    }
    MUST(store_apply(run->rig->store, batch, &error));
}

static void compare_entry(const Run *run, const StoreEntry *entry, const Expected *expected)
{
    const Hint *hint = &entry->info.hint;
    cr_assert(slice_equal(entry->meta, slice_of_bytes(expected->meta)) &&
                  slice_equal(entry->value, slice_of_bytes(expected->value)) &&
                  entry->info.expires_ms == expected->expires_ms &&
                  slice_equal(slice_of(hint->bytes, hint->length),
                              slice_of(expected->hint.bytes, expected->hint.length)),
              "seed %u: an entry differs", run->seed);
}

static void compare_load(Run *run)
{
    g_autoptr(GBytes) key = choose_key(run);
    const Expected *expected = g_tree_lookup(run->entries, key);
    g_auto(StoreEntry) entry = {0};
    MUST(store_load(run->rig->store, slice_of_bytes(key), STORE_VALUE, &entry, &error));
    cr_assert_eq(entry.found, expected && !has_expired(run, expected), "seed %u", run->seed);
    if (entry.found)
        compare_entry(run, &entry, expected);
}

/* Returns the number of entries. */
static guint64 compare_scan(Run *run, Slice prefix)
{
    g_autoptr(StoreIterator) iterator = store_iterate(run->rig->store, prefix, STORE_VALUE);
    const StoreEntry *entry;
    guint64 count = 0;
    for (GTreeNode *at = g_tree_node_first(run->entries); at; at = g_tree_node_next(at)) {
        Slice key = slice_of_bytes(g_tree_node_key(at));
        if (!slice_has_prefix(key, prefix) || has_expired(run, g_tree_node_value(at)))
            continue;
        MUST(store_iterator_next(iterator, &entry, &error));
        cr_assert(entry && slice_equal(entry->key, key), "seed %u: a scan differs", run->seed);
        compare_entry(run, entry, g_tree_node_value(at));
        count++;
    }
    MUST(store_iterator_next(iterator, &entry, &error));
    cr_assert_null(entry, "seed %u: a scan goes on too long", run->seed);
    return count;
}

static void compare_some_prefix(Run *run)
{
    g_autoptr(GBytes) key = choose_key(run);
    Slice prefix = slice_of_bytes(key);
    prefix.length -= below(run, MIN(4, (guint)prefix.length));
    compare_scan(run, prefix);
}

static void compare_all(Run *run)
{
    guint64 size;
    MUST(store_size(run->rig->store, &size, &error));
    cr_assert_eq(size, compare_scan(run, (Slice){0}), "seed %u", run->seed);
    rig_verify(run->rig);
}

static void forget_purged(void *data, Slice key)
{
    Run *run = data;
    g_autoptr(GBytes) bytes = g_bytes_new(key.data, key.length);
    const Expected *expected = g_tree_lookup(run->entries, bytes);
    cr_assert(expected && has_expired(run, expected), "seed %u: purged wrongly", run->seed);
    g_tree_remove(run->entries, bytes);
}

static void upheave(Run *run)
{
    Rig *rig = run->rig;
    guint choice = below(run, 31);
    if (choice == 30) {
        MUST(store_clear(rig->store, &error));
        g_tree_remove_all(run->entries);
    } else if (choice % 6 == 0) {
        rig_reopen(rig);
    } else if (choice % 6 == 1) {
        rig_rebuild(rig);
    } else if (choice % 6 == 2) {
        rig_crash(rig, SIM_KILL, g_rand_int(run->random));
    } else if (choice % 6 == 3) {
        MUST(store_sync(rig->store, &error));
        rig_crash(rig, SIM_POWER_CUT, g_rand_int(run->random));
    } else if (choice % 6 == 4) {
        MUST(store_compact(rig->store, &error));
    } else {
        MUST(store_purge(rig->store, forget_purged, run, &error));
    }
    compare_all(run);
}

static void take_step(Run *run, guint step)
{
    /* The tree grows and shrinks by turns, so that nodes split and merge at every level. */
    guint delete_percent = step / (STEPS / 3) == 1 ? 90 : 15;
    guint choice = below(run, 100);
    if (choice < 70)
        apply_batch(run, delete_percent);
    else if (choice < 90)
        compare_load(run);
    else if (choice < 93)
        compare_some_prefix(run);
    else if (choice < 96)
        sim_disk_advance_ms(run->rig->disk, below(run, 1000));
    else if (choice < 98)
        MUST(store_maintain(run->rig->store, &error));
    else if (choice < 99)
        store_shed(run->rig->store);
    else
        upheave(run);
}

static void run_seed(guint32 seed, RigMode mode)
{
    static const char *const compressions[] = {"none", "lz4", "zstd"};
    g_printerr("random operations, seed %u\n", seed);
    g_autofree char *options = g_strdup_printf(
        RIG_TINY ",index_segments=%u,node_size=%u,index_queue_length=%u,compress=%s", 1 + seed % 4,
        128U << seed % 3, 1U << seed % 7, compressions[seed / 3 % 3]);
    g_autoptr(Rig) rig = rig_new(options, mode);
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    g_autoptr(GTree) entries =
        g_tree_new_full(compare_keys, NULL, (GDestroyNotify)g_bytes_unref, expected_free);
    Run run = {seed, random, rig, entries};
    for (guint step = 0; step < STEPS; step++)
        take_step(&run, step);
    compare_all(&run);
}

static void run_seeds(guint count, RigMode mode)
{
    const char *replay = g_getenv("SIFS_TEST_SEED");
    if (replay)
        run_seed((guint32)g_ascii_strtoull(replay, NULL, 10), mode);
    for (guint32 seed = 1; !replay && seed <= rig_scaled(count); seed++)
        run_seed(seed, mode);
}

TestSuite(random, .timeout = RIG_TIME_LIMIT_S);

Test(random, operations_agree_with_a_map)
{
    run_seeds(RUNS, RIG_MANUAL);
}

Test(random, operations_agree_with_a_map_while_threads_work)
{
    run_seeds(RUNS / 2, RIG_THREADS);
}
