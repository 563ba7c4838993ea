#include "unit/index_model.h"

#include <stdatomic.h>

#include "index/index_private.h"

TestSuite(index, .timeout = 300);

static const IndexConfig TINY = {
    .segments = 3, .node_size = 128, .queue_length = 7, .cache_size = 4096};
static const IndexConfig USUAL = {
    .segments = 2, .node_size = 4096, .queue_length = 4096, .cache_size = 64 * MIB};

static void scan_at_random(Model *model)
{
    Slice near = key_slice(key_at(model, pick(model, model->keys->len)));
    gsize longest = (gsize[]){0, 1, 3, 200}[pick(model, 4)];
    Slice prefix = slice_of(near.data, MIN(near.length, longest));
    Slice from = near;
    if (pick(model, 2))
        from = key_slice(key_at(model, pick(model, model->keys->len)));
    from.length = pick(model, 2) ? from.length : from.length / 2;
    model_scan(model, prefix, from, pick(model, 2) ? pick(model, 4) : pick(model, 600));
}

static void act_at_random(Model *model, ModelKey *key, gboolean growing)
{
    guint choice = pick(model, 100);
    if (choice < 55 && growing)
        model_put(model, key, FALSE);
    else if (choice < 58)
        model_erase(model, key);
    else if (choice < 62)
        model_put(model, key, growing);
    else if (choice < 74)
        model_move(model, key);
    else if (choice < 86)
        model_drop(model, key);
    else if (choice < 99)
        g_assert_true(model_try_find(model, key, NULL));
    else
        scan_at_random(model);
}

/* Rounds that grow the trees alternate with rounds that shrink them. Keys come at random, in rising
 * or falling order, or again and again. */
static void run_model(Model *model, guint rounds)
{
    guint count = model->keys->len;
    for (guint round = 0; round < rounds; round++) {
        guint at = 0;
        for (guint burst = 0; burst < count / 16; burst++) {
            guint step = (guint[]){0, 1, 1, count - 1, pick(model, count)}[pick(model, 5)];
            at = pick(model, 3) ? pick(model, count) : at;
            for (guint i = pick(model, 100); i > 0; i--, at = (at + step) % count)
                act_at_random(model, key_at(model, at), round % 2 == 0);
        }
        model_check(model);
        guint choice = pick(model, 4);
        if (choice == 0)
            model_rebuild(model);
        else if (choice == 1)
            model_reopen(model);
        else if (choice == 2)
            index_shed(model->index);
    }
    for (guint i = 0; i < count; i++)
        model_erase(model, key_at(model, i));
    model_check(model);
    cr_assert_eq(index_disk_bytes(model->index),
                 (guint64)2 * model->config.node_size * model->config.segments);
}

Test(index, agrees_with_a_model_when_everything_is_tiny)
{
    g_autoptr(Model) model = model_new(TINY, FALSE, announce_seed());
    model_add_random_keys(model, 2500, 30, 300);
    run_model(model, 2 + scaled(20));
}

Test(index, agrees_with_a_model_in_any_shape_with_or_without_threads)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(announce_seed());
    for (guint run = 0; run < scaled(20); run++) {
        IndexConfig shape = {
            .segments = (guint)g_rand_int_range(random, 1, 5),
            .node_size = (guint)g_rand_int_range(random, 128, 129 << (run % 6)),
            .queue_length = 1U << g_rand_int_range(random, 0, 13),
            .cache_size = (gsize)g_rand_int_range(random, 0, 3) * 20000,
        };
        g_autoptr(Model) model = model_new(shape, run % 4 == 0, g_rand_int(random));
        model_add_random_keys(model, 1200, run % 2 ? 3 : 100, 600);
        run_model(model, 3);
    }
}

Test(index, takes_the_longest_keys_in_the_smallest_and_largest_nodes)
{
    guint32 seed = announce_seed();
    const guint sizes[] = {128, 4096, 65536};
    for (guint i = 0; i < G_N_ELEMENTS(sizes); i++) {
        IndexConfig shape = {
            .segments = 1, .node_size = sizes[i], .queue_length = i ? 4096 : 3, .cache_size = MIB};
        g_autoptr(Model) model = model_new(shape, FALSE, seed);
        model_add_random_keys(model, 200, 2, KEY_MAX_LENGTH);
        run_model(model, 1 + scaled(3));
    }
}

Test(index, fills_the_largest_nodes_with_short_keys)
{
    IndexConfig shape = {.segments = 1, .node_size = 65536, .queue_length = 64, .cache_size = MIB};
    g_autoptr(Model) model = model_new(shape, FALSE, announce_seed());
    model_add_file_names(model, 8000);
    run_model(model, 2);
}

static guint64 bytes_for_each_key(Model *model)
{
    model_check(model);
    return index_disk_bytes(model->index) / model->keys->len;
}

/* An entry of the model takes about 23 bytes of a leaf. */
Test(index, fills_leaves_when_keys_rise)
{
    const guint queue_lengths[] = {1, 200, 4096};
    for (guint i = 0; i < G_N_ELEMENTS(queue_lengths); i++) {
        IndexConfig shape = USUAL;
        shape.queue_length = queue_lengths[i];
        g_autoptr(Model) model = model_new(shape, FALSE, 1);
        model_add_file_names(model, 40000);
        /* Four directories grow at once, so most keys come in the middle of the tree. */
        for (guint key = 0; key < 40000; key++)
            model_put(model, key_at(model, key % 4 * 10000 + key / 4), FALSE);
        cr_assert_leq(bytes_for_each_key(model), 27, "with a queue of %u", shape.queue_length);
        model_rebuild(model);
        cr_assert_leq(bytes_for_each_key(model), 26);
    }
}

Test(index, leaves_are_half_full_when_keys_fall)
{
    IndexConfig shape = USUAL;
    shape.queue_length = 1;
    g_autoptr(Model) model = model_new(shape, FALSE, 1);
    model_add_file_names(model, 20000);
    for (guint key = 0; key < 20000; key++)
        model_put(model, key_at(model, key < 1000 ? key : 20999 - key), FALSE);
    cr_assert_leq(bytes_for_each_key(model), 50);
}

Test(index, stays_within_its_cache_and_queue)
{
    IndexConfig shape = {.segments = 2, .node_size = 512, .queue_length = 10, .cache_size = 80000};
    g_autoptr(Model) model = model_new(shape, TRUE, 1);
    model_add_file_names(model, 8000);
    for (guint i = 0; i < model->keys->len; i++) {
        model_put(model, key_at(model, i), FALSE);
        g_assert_cmpuint(index_stats(model->index).queued_updates, <=, 20);
    }
    model_check(model);
    IndexStats stats = index_stats(model->index);
    cr_assert_eq(stats.queued_updates, 0);
    cr_assert(stats.cache.cost <= 80000 && stats.cache.cost > 70000);
    cr_assert_gt(stats.cache.cost, stats.cache.items * 512);
    index_shed(model->index);
    cr_assert_leq(index_stats(model->index).cache.cost, 10000);
    model_check(model);
}

Test(index, saves_and_sheds_every_stripe_of_a_large_cache)
{
    IndexConfig shape = {
        .segments = 2, .node_size = 4096, .queue_length = 4096, .cache_size = 16 * MIB};
    g_autoptr(Model) model = model_new(shape, FALSE, 1);
    model_add_file_names(model, 150000);
    model_put_all(model);
    model_reopen(model);
    model_check(model);
    cr_assert_gt(index_stats(model->index).cache.cost, 3 * MIB);
    index_shed(model->index);
    cr_assert_leq(index_stats(model->index).cache.cost, 2 * MIB);
}

Test(index, a_tombstone_lives_while_it_hides_a_value)
{
    g_autoptr(Model) model = model_new(USUAL, FALSE, 1);
    model_add_file_names(model, 1);
    ModelKey *key = key_at(model, 0);
    model_put(model, key, FALSE);
    model_put(model, key, FALSE);
    model_put(model, key, TRUE);
    for (guint hidden = 2;; hidden--) {
        model_check(model);
        RecordInfo record;
        gboolean found;
        cr_assert(index_find(model->index, key_slice(key), &record, &found, NULL));
        cr_assert_eq(found, hidden > 0);
        if (hidden == 0)
            break;
        model_drop(model, key);
    }
}

Test(index, a_drop_too_many_loses_no_key)
{
    g_autoptr(Model) model = model_new(USUAL, FALSE, 1);
    model_add_file_names(model, 2);
    model_put(model, key_at(model, 0), FALSE);
    index_drop(model->index, key_slice(key_at(model, 0)));
    index_drop(model->index, key_slice(key_at(model, 1)));
    model_check(model);
}

Test(index, the_builder_prefers_the_copy_of_a_moved_record)
{
    g_autoptr(Model) model = model_new(USUAL, FALSE, 1);
    model_add_file_names(model, 2);
    for (guint32 i = 0; i < 2; i++) {
        Logged original = {7, {.position = {3, 500 + i, 70 + i}}};
        Logged copy = {7, {.position = {4, 100 + i, 71 - i}}};
        g_array_append_val(key_at(model, i)->records, original);
        g_array_append_val(key_at(model, i)->records, copy);
    }
    model_rebuild(model);
    model_check(model);
}

/* Erases every key while it stands in the first leaf, in one batch, which replaces that leaf. */
static gboolean erase_all_meanwhile(void *data, Slice key, const IndexEntry *entry)
{
    Model *model = data;
    for (guint i = 0; i < model->keys->len; i++)
        model_erase(model, key_at(model, i));
    g_usleep(100000);
    g_assert_cmpuint(index_stats(model->index).queued_updates, ==, model->config.queue_length / 2);
    return FALSE;
}

/* T3. The window that it guards is too short for a stress test to hit. */
Test(index, the_updater_thread_waits_for_the_readers_of_a_replaced_node)
{
    IndexConfig shape = {.segments = 1, .node_size = 128, .queue_length = 600, .cache_size = MIB};
    g_autoptr(Model) model = model_new(shape, TRUE, 1);
    model_add_file_names(model, 150);
    model_put_all(model);
    model_check(model);
    cr_assert(tree_walk(index_tree(model->index, 0), (Slice){0}, erase_all_meanwhile, model, NULL));
    model_check(model);
}

/* Many threads: each writer owns some keys and raises their versions, which are their offsets. Keys
 * with an even number are never deleted; the others come and go, which splits and merges nodes. */

enum {
    WRITERS = 2,
    READERS = 3,
    SHARED_KEYS = 1200
};

typedef struct {
    Model *model;
    guint32 seed;
    atomic_uint threads_started;
    atomic_uint writers_left;
    atomic_uint versions[SHARED_KEYS];
} Stress;

static void put_version(Stress *stress, guint number, gboolean tombstone)
{
    RecordInfo record = {{number + 1, stress->versions[number] + 1, 1}, .tombstone = tombstone};
    index_put(stress->model->index, key_slice(key_at(stress->model, number)), &record);
    stress->versions[number]++;
}

static void write_keys(Stress *stress, guint writer, GRand *random)
{
    Index *index = stress->model->index;
    for (guint round = 0; round < 1 + scaled(30); round++) {
        for (guint first = 2 * writer; first < SHARED_KEYS; first += 2 * WRITERS) {
            guint32 version = stress->versions[first];
            if (g_rand_boolean(random)) {
                put_version(stress, first, FALSE);
            } else {
                index_move(index, key_slice(key_at(stress->model, first)),
                           (LogPosition){first + 1, version, 1},
                           (LogPosition){first + 1, version + 1, 1});
                stress->versions[first]++;
            }
            put_version(stress, first + 1, round % 2 == 1);
            if (round % 2)
                index_drop(index, key_slice(key_at(stress->model, first + 1)));
        }
    }
    stress->writers_left--;
}

typedef struct {
    guint next; /* the lowest number that may come next */
    guint32 least_versions[SHARED_KEYS];
} Listing;

static void check_listed(void *data, Slice key, const RecordInfo *record)
{
    Listing *listing = data;
    guint number = record->position.file - 1;
    g_assert_cmpuint(number, >=, listing->next);
    g_assert_cmpuint(number, <=, listing->next + listing->next % 2);
    g_assert_cmpuint(record->position.offset, >=, listing->least_versions[number]);
    listing->next = number + 1;
}

static void read_keys(Stress *stress, GRand *random)
{
    Index *index = stress->model->index;
    while (stress->writers_left) {
        guint number = 2 * (guint)g_rand_int_range(random, 0, SHARED_KEYS / 2);
        Slice key = key_slice(key_at(stress->model, number));
        guint32 least_version = stress->versions[number];
        RecordInfo record;
        gboolean found;
        g_assert_true(index_find(index, key, &record, &found, NULL) && found);
        g_assert_cmpuint(record.position.file, ==, number + 1);
        g_assert_cmpuint(record.position.offset, >=, least_version);

        gint32 choice = g_rand_int_range(random, 0, 200);
        if (choice < 10) {
            Listing listing = {.next = number};
            for (guint i = number; i < SHARED_KEYS; i++)
                listing.least_versions[i] = stress->versions[i];
            g_assert_true(index_scan(index, (Slice){0}, key, 100, check_listed, &listing, NULL));
            g_assert_cmpuint(listing.next, >=, MIN(number + 100, SHARED_KEYS - 1));
        } else if (choice == 10) {
            guint64 counts[HINT_KINDS];
            g_assert_true(index_count(index, counts, NULL));
        } else if (choice == 11) {
            index_shed(index);
        }
    }
}

static void *run_stress_thread(void *data)
{
    Stress *stress = data;
    guint number = stress->threads_started++;
    g_autoptr(GRand) random = g_rand_new_with_seed(stress->seed + number);
    if (number < WRITERS)
        write_keys(stress, number, random);
    else
        read_keys(stress, random);
    return NULL;
}

static void run_stress(gboolean updater_threads)
{
    IndexConfig shape = {.segments = 2, .node_size = 128, .queue_length = 64, .cache_size = 20000};
    guint32 seed = announce_seed();
    g_autoptr(Model) model = model_new(shape, updater_threads, seed);
    model_add_file_names(model, SHARED_KEYS);
    Stress stress = {.model = model, .seed = seed, .writers_left = WRITERS};
    for (guint number = 0; number < SHARED_KEYS; number += 2)
        put_version(&stress, number, FALSE);

    GThread *threads[WRITERS + READERS];
    for (guint i = 0; i < G_N_ELEMENTS(threads); i++)
        threads[i] = g_thread_new("stress", run_stress_thread, &stress);
    for (guint i = 0; i < G_N_ELEMENTS(threads); i++)
        g_thread_join(threads[i]);
    cr_assert(index_verify(model->index, NULL, NULL, NULL));
}

Test(index, readers_on_many_threads_see_every_update)
{
    run_stress(TRUE);
}

Test(index, many_threads_can_share_a_manual_index)
{
    run_stress(FALSE);
}
