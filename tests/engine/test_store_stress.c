/* Many threads on one store, with its own threads running, and power cuts taken meanwhile. */
#include "engine/rig.h"

enum {
    WRITERS = 4,
    READERS = 3,
    KEYS = 40,
    FAULT_KEYS = 5,
    ROUNDS = 60,
    VALUE_LENGTH = 120
};

/* A writer gives each of its keys a rising number, in pairs: one batch writes "a" and "b". */
typedef struct {
    Rig *rig;
    guint rounds;
    gint next_writer;
    gint writing;
    gint applied[WRITERS]; /* the rounds that are complete */
    gint synced[WRITERS];
    gint syncs_owed;
} Stress;

static char *key_of(int writer, int number, char twin)
{
    return g_strdup_printf("w%d/%02d%c", writer, number, twin);
}

static int round_in(Slice value)
{
    g_assert_cmpuint(value.length, ==, VALUE_LENGTH);
    for (gsize i = 1; i < value.length; i++)
        g_assert_cmpuint(value.data[i], ==, value.data[0]);
    return value.data[0];
}

/* 0 if the key is absent. */
static int round_of(Rig *rig, int writer, int number, char twin)
{
    g_autofree char *key = key_of(writer, number, twin);
    g_auto(StoreEntry) entry = {0};
    MUST(store_load(rig->store, slice_of_string(key), STORE_VALUE, &entry, &error));
    return entry.found ? round_in(entry.value) : 0;
}

static void write_pair(Stress *stress, int writer, int number, int round)
{
    g_autofree char *value = g_strnfill(VALUE_LENGTH, (char)round);
    g_autoptr(Batch) batch = batch_new(COMPRESSION_NONE);
    for (const char *twin = "ab"; *twin; twin++) {
        g_autofree char *key = key_of(writer, number, *twin);
        batch_put(batch, &(Put){.key = slice_of_string(key), .value = slice_of_string(value)});
    }
    MUST(store_apply(stress->rig->store, batch, &error));
}

typedef struct {
    Stress *stress;
    int writer;
    int round;
} OwedSync;

static void note_synced(void *data, const GError *failure)
{
    g_autofree OwedSync *owed = data;
    g_assert_no_error(failure);
    g_atomic_int_set(&owed->stress->synced[owed->writer], owed->round);
    g_atomic_int_add(&owed->stress->syncs_owed, -1);
}

static void sync_round(Stress *stress, int writer, int round)
{
    OwedSync *owed = g_new(OwedSync, 1);
    *owed = (OwedSync){stress, writer, round};
    g_atomic_int_inc(&stress->syncs_owed);
    if (writer % 2) {
        store_sync_async(stress->rig->store, note_synced, owed);
        return;
    }
    MUST(store_sync(stress->rig->store, &error));
    note_synced(owed, NULL);
}

static void *write_rounds(void *data)
{
    Stress *stress = data;
    int writer = g_atomic_int_add(&stress->next_writer, 1);
    for (int round = 1; round <= (int)stress->rounds; round++) {
        for (int number = 0; number < KEYS; number++) {
            write_pair(stress, writer, number, round);
            g_assert_cmpint(round_of(stress->rig, writer, number, 'b'), ==, round);
        }
        g_autofree char *passing = g_strdup_printf("passing/%d/%d/", writer, round);
        rig_fill(stress->rig, passing, 10, 10, 'p');
        rig_unfill(stress->rig, passing, 10);
        g_atomic_int_set(&stress->applied[writer], round);
        sync_round(stress, writer, round);
    }
    g_atomic_int_add(&stress->writing, -1);
    return NULL;
}

static void scan_writer(Stress *stress, int writer)
{
    int applied = g_atomic_int_get(&stress->applied[writer]);
    g_autofree char *prefix = g_strdup_printf("w%d/", writer);
    g_autoptr(StoreIterator) iterator =
        store_iterate(stress->rig->store, slice_of_string(prefix), STORE_VALUE);
    for (int seen = 0;; seen++) {
        const StoreEntry *entry;
        MUST(store_iterator_next(iterator, &entry, &error));
        if (!entry) {
            g_assert(!applied || seen == 2 * KEYS);
            return;
        }
        g_assert_cmpint(round_in(entry->value), >=, applied);
    }
}

static void *read_rounds(void *data)
{
    Stress *stress = data;
    for (int turn = 0; g_atomic_int_get(&stress->writing); turn++) {
        int writer = turn % WRITERS;
        int applied = g_atomic_int_get(&stress->applied[writer]);
        g_assert_cmpint(round_of(stress->rig, writer, turn % KEYS, 'a'), >=, applied);
        if (turn % 7 == 0)
            scan_writer(stress, writer);
        g_usleep(100);
    }
    return NULL;
}

static void *keep_up(void *data)
{
    Stress *stress = data;
    Store *store = stress->rig->store;
    while (g_atomic_int_get(&stress->writing)) {
        g_autoptr(StorePin) pin = NULL;
        MUST(store_compact(store, &error));
        MUST(pin = store_pin(store, &error));
        MUST(store_purge(store, NULL, NULL, &error));
        rig_stats(stress->rig);
        store_shed(store);
        g_usleep(20 * G_TIME_SPAN_MILLISECOND);
    }
    return NULL;
}

/* Each writer's batches are whole, form a prefix of those it made, and include all it synced. */
static void check_power_cut(Stress *stress, guint32 seed)
{
    int synced[WRITERS];
    for (int writer = 0; writer < WRITERS; writer++)
        synced[writer] = g_atomic_int_get(&stress->synced[writer]);
    g_autoptr(Rig) after = rig_after_crash(stress->rig, SIM_POWER_CUT, seed);
    for (int writer = 0; writer < WRITERS; writer++) {
        int first = round_of(after, writer, 0, 'a');
        for (int number = 0, previous = first; number < KEYS; number++) {
            int round = round_of(after, writer, number, 'a');
            g_assert_cmpint(round, ==, round_of(after, writer, number, 'b'));
            g_assert_cmpint(round, >=, synced[writer]);
            g_assert(round <= previous && round >= first - 1);
            previous = round;
        }
    }
}

Test(stress, threads_write_read_scan_and_compact_while_the_power_is_cut,
     .timeout = RIG_TIME_LIMIT_S)
{
    g_autoptr(Rig) rig =
        rig_new(RIG_TINY ",max_file_size=16K,index_segments=3,index_queue_length=32", RIG_THREADS);
    Stress stress = {rig, MAX(rig_scaled(ROUNDS), 10), .writing = WRITERS};
    g_autoptr(GPtrArray) threads = g_ptr_array_new();
    for (int i = 0; i < WRITERS + READERS; i++)
        g_ptr_array_add(threads,
                        g_thread_new("stress", i < WRITERS ? write_rounds : read_rounds, &stress));
    g_ptr_array_add(threads, g_thread_new("upkeep", keep_up, &stress));
    for (guint32 seed = 0; g_atomic_int_get(&stress.writing); seed++)
        check_power_cut(&stress, seed);
    for (guint i = 0; i < threads->len; i++)
        g_thread_join(threads->pdata[i]);

    rig_reopen(rig);
    cr_assert_eq(g_atomic_int_get(&stress.syncs_owed), 0);
    for (int writer = 0; writer < WRITERS; writer++)
        scan_writer(&stress, writer);
}

static void *write_until_stopped(void *data)
{
    Stress *stress = data;
    int writer = g_atomic_int_add(&stress->next_writer, 1);
    for (int turn = 0; g_atomic_int_get(&stress->writing); turn++) {
        write_pair(stress, writer, turn % KEYS, 1);
        round_of(stress->rig, writer, turn * 7 % KEYS, 'a');
        g_atomic_int_inc(&stress->applied[writer]);
    }
    return NULL;
}

Test(stress, threads_write_while_the_store_is_cleared, .timeout = RIG_TIME_LIMIT_S)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_THREADS);
    Stress stress = {rig, .writing = TRUE};
    GThread *threads[WRITERS];
    for (int i = 0; i < WRITERS; i++)
        threads[i] = g_thread_new("stress", write_until_stopped, &stress);
    for (int clears = 1; clears <= (int)rig_scaled(30); clears++) {
        while (g_atomic_int_get(&stress.applied[0]) < clears * 20)
            g_usleep(500);
        MUST(store_clear(rig->store, &error));
    }
    g_atomic_int_set(&stress.writing, FALSE);
    for (int i = 0; i < WRITERS; i++)
        g_thread_join(threads[i]);

    guint64 entries = rig_stats(rig).entries_by_kind[0];
    cr_assert_eq(entries % 2, 0, "a clear cut a batch in two");
    rig_verify(rig);
    rig_rebuild(rig);
    cr_assert_eq(rig_stats(rig).entries_by_kind[0], entries);
}

Test(stress, the_threads_sync_and_compact_unasked, .timeout = RIG_TIME_LIMIT_S)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_THREADS);
    for (int letter = 'a'; letter <= 'z'; letter++)
        rig_fill(rig, "key", 100, 100, (char)letter);
    rig_put(rig, "last", "value");
    for (guint32 survived = 0; survived < 20;) {
        g_autoptr(Rig) after = rig_after_crash(rig, SIM_POWER_CUT, survived);
        g_autofree char *last = rig_get(after, "last");
        survived = last ? survived + 1 : 0;
        g_usleep(last ? 0 : 50 * G_TIME_SPAN_MILLISECOND);
    }
    while (rig_stats(rig).dead_bytes > rig_stats(rig).live_bytes + 8 * KIB)
        g_usleep(50 * G_TIME_SPAN_MILLISECOND);
    rig_expect_filled(rig, "key", 100, 100, 'z');
}

/* Goes on through failures, and notes the last round that was both applied and synced. */
static void *write_through_faults(void *data)
{
    Stress *stress = data;
    Store *store = stress->rig->store;
    int writer = g_atomic_int_add(&stress->next_writer, 1);
    for (int round = 1; round <= (int)stress->rounds; round++) {
        g_autofree char *key = key_of(writer, round % FAULT_KEYS, 'a');
        g_autofree char *value = g_strnfill(VALUE_LENGTH, (char)round);
        Put put = {.key = slice_of_string(key), .value = slice_of_string(value)};
        if (store_write(store, &put, NULL) && store_sync(store, NULL))
            stress->synced[writer] = round;
        if (round % 20 == writer)
            store_compact(store, NULL);
    }
    return NULL;
}

Test(stress, threads_that_meet_a_fault_neither_hang_nor_lose_what_was_synced,
     .timeout = RIG_TIME_LIMIT_S)
{
    static const int codes[] = {EIO, ENOSPC, EMFILE};
    for (guint32 seed = 0; seed < rig_scaled(90); seed++) {
        g_autoptr(Rig) rig = rig_new(RIG_TINY ",cache_size=0", RIG_THREADS);
        SimFault fault = {codes[seed % G_N_ELEMENTS(codes)], .lasting = seed % 2 != 0};
        fault.skip = fault.code == EMFILE ? seed / 3 : seed * 3;
        sim_disk_set_fault(rig->disk, fault);
        Stress stress = {rig, .rounds = ROUNDS};
        GThread *threads[WRITERS];
        for (int i = 0; i < WRITERS; i++)
            threads[i] = g_thread_new("stress", write_through_faults, &stress);
        for (int i = 0; i < WRITERS; i++)
            g_thread_join(threads[i]);
        cr_assert_gt(sim_disk_faults_met(rig->disk), 0, "seed %u", seed);

        rig_crash(rig, SIM_POWER_CUT, seed);
        for (int writer = 0; writer < WRITERS; writer++) {
            int synced = stress.synced[writer];
            cr_assert_geq(round_of(rig, writer, synced % FAULT_KEYS, 'a'), synced, "seed %u", seed);
        }
    }
}
