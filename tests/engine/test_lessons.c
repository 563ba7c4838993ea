/* One test for each way in which the original Soft Index File Store went wrong. */
#include "engine/rig.h"
#include "log/layout.h"

TestSuite(lessons, .timeout = RIG_TIME_LIMIT_S);

enum {
    CUTS = 8
};

typedef struct {
    SimCall calls;
    const char *suffix;
    guint count;
} Counter;

static void count_call(void *data, SimCall call, const char *path)
{
    Counter *counter = data;
    counter->count += (call & counter->calls) && strstr(path, counter->suffix);
}

static gboolean log_exists(Rig *rig, guint32 file)
{
    Env env = sim_disk_env(rig->disk);
    g_autofree char *path = layout_log_path(RIG_STORE, file, LOG_PART_RECORDS);
    g_autoptr(DiskFile) log = disk_open(&env.disk, path, DISK_READ, NULL);
    return log != NULL;
}

Test(lessons, a_torn_tail_is_cut_off_but_damage_is_reported)
{
    g_autoptr(Rig) rig = rig_new("compress=none", RIG_MANUAL);
    rig_put(rig, "damaged", "older");
    rig_put(rig, "damaged", "synced value");
    rig_put(rig, "torn", "older");
    MUST(store_sync(rig->store, &error));
    MUST(store_maintain(rig->store, &error));
    rig_put(rig, "torn", "unsynced value");
    LogPosition damaged = rig_position(rig, "damaged");
    LogPosition torn = rig_position(rig, "torn");
    const guint8 zeroes[4096] = {0};
    rig_overwrite_log(rig, damaged.file, damaged.offset + damaged.length - 3, slice_of(zeroes, 3));
    rig_overwrite_log(rig, torn.file, torn.offset + torn.length - 3,
                      slice_of(zeroes, sizeof zeroes));

    rig_crash(rig, SIM_KILL, 1);
    rig_expect(rig, "torn", "older");
    g_auto(StoreEntry) entry = {0};
    g_autoptr(GError) damage = NULL;
    cr_assert_not(store_load(rig->store, slice_of_string("damaged"), STORE_VALUE, &entry, &damage));
    g_autofree char *offset = g_strdup_printf("offset %u", damaged.offset);
    cr_assert(error_is(damage, ERROR_DAMAGED));
    cr_assert(strstr(damage->message, ".log") && strstr(damage->message, offset), "%s",
              damage->message);
    MUST(store_load(rig->store, slice_of_string("damaged"), STORE_META, &entry, &error));
    rig_close(rig);
}

Test(lessons, an_empty_value_is_not_a_deletion)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_put(rig, "key", "older");
    rig_put(rig, "key", "");
    rig_expect(rig, "key", "");
    MUST(store_compact(rig->store, &error));
    rig_rebuild(rig);
    rig_expect(rig, "key", "");
}

Test(lessons, a_cold_leaf_is_searched_without_reading_the_log)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 500, 10, 'a');
    rig_reopen(rig);
    Counter reads = {SIM_READ, .suffix = "/" LAYOUT_DATA "/"};
    sim_disk_observe(rig->disk, count_call, &reads);
    rig_position(rig, "key00250");
    rig_expect(rig, "key00250x", NULL);
    cr_assert_eq(reads.count, 0);
    rig_expect(rig, "key00100", "aaaaaaaaaa");
    cr_assert(reads.count == 1 || reads.count == 2, "%u reads for one value", reads.count);
    sim_disk_observe(rig->disk, NULL, NULL);
}

Test(lessons, updates_write_no_node_until_eviction_or_a_stop)
{
    g_autoptr(Rig) rig = rig_new("index_queue_length=1", RIG_MANUAL);
    Counter writes = {SIM_WRITE, .suffix = "/segment."};
    sim_disk_observe(rig->disk, count_call, &writes);
    rig_fill(rig, "key", 5000, 10, 'a');
    cr_assert_eq(writes.count, 0);
    rig_close(rig);
    cr_assert(writes.count > 0 && writes.count < 500, "%u writes", writes.count);
}

Test(lessons, a_rebuild_reads_summaries_and_not_the_log)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 500, 100, 'a');
    Counter reads = {SIM_READ, .suffix = ".log"};
    sim_disk_observe(rig->disk, count_call, &reads);
    rig_rebuild(rig);
    sim_disk_observe(rig->disk, NULL, NULL);
    cr_assert_eq(rig_stats(rig).index_rebuilds, 1);
    cr_assert_leq(reads.count, rig_stats(rig).log_files, "more than the headers were read");
    rig_expect_filled(rig, "key", 500, 100, 'a');
}

Test(lessons, a_tombstone_outlives_what_it_hides_and_no_more)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_put(rig, "deleted", "older");
    guint32 value_file = rig_position(rig, "deleted").file;
    rig_fill(rig, "kept", 60, 100, 'a');
    rig_reopen(rig);
    rig_delete(rig, "deleted");
    rig_put(rig, "churn00000", "");
    guint32 tombstone_file = rig_position(rig, "churn00000").file;
    for (guint round = 0; round < 20; round++) {
        rig_fill(rig, "churn", 10, 100, 'a');
        MUST(store_maintain(rig->store, &error));
    }
    cr_assert(log_exists(rig, value_file) && !log_exists(rig, tombstone_file));
    rig_rebuild(rig);
    rig_expect(rig, "deleted", NULL);

    rig_unfill(rig, "kept", 60);
    rig_unfill(rig, "churn", 10);
    MUST(store_compact(rig->store, &error));
    StoreStats stats = rig_stats(rig);
    cr_assert_eq(stats.live_bytes + stats.dead_bytes, 0);
}

Test(lessons, sequence_numbers_only_grow_and_a_moved_record_keeps_its_own)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    guint64 last_id = 0;
    for (guint32 round = 0; round < 12; round++) {
        guint64 id = store_unique_id(rig->store);
        cr_assert_gt(id, last_id);
        last_id = id;

        /* The old value is moved into a file that is newer than that of the new one. */
        g_autofree char *value = g_strdup_printf("%u", round);
        rig_put(rig, "key", "overwritten");
        rig_fill(rig, "churn", 50, 100, 'a');
        rig_unfill(rig, "churn", 50);
        MUST(store_maintain(rig->store, &error));
        rig_put(rig, "key", value);
        if (round % 3 == 0)
            rig_reopen(rig);
        else
            rig_crash(rig, SIM_KILL, round);
        rig_expect(rig, "key", value);
        if (round % 4 == 3) {
            rig_delete(rig, "key");
            MUST(store_compact(rig->store, &error));
            rig_rebuild(rig);
        }
    }
}

Test(lessons, dead_space_is_remembered_across_a_stop_and_a_rebuild)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY ",compaction_threshold=0.9", RIG_MANUAL);
    rig_fill(rig, "key", 200, 100, 'a');
    rig_fill(rig, "key", 120, 100, 'b');
    rig_unfill(rig, "key", 50);
    StoreStats before = rig_stats(rig);
    cr_assert_gt(before.dead_bytes, 170 * 100);
    void (*const restarts[])(Rig *) = {rig_reopen, rig_rebuild};
    for (gsize i = 0; i < G_N_ELEMENTS(restarts); i++) {
        restarts[i](rig);
        cr_assert_eq(rig_stats(rig).dead_bytes, before.dead_bytes);
        cr_assert_eq(rig_stats(rig).live_bytes, before.live_bytes);
    }
    MUST(store_maintain(rig->store, &error));
    cr_assert_lt(rig_stats(rig).dead_bytes, before.dead_bytes / 2);
}

Test(lessons, a_source_is_deleted_only_after_its_moves_are_applied)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY ",index_queue_length=4096", RIG_MANUAL);
    rig_fill(rig, "kept", 10, 100, 'a');
    rig_fill(rig, "churn", 10, 100, 'a');
    guint32 source = rig_position(rig, "kept00000").file;
    g_autoptr(StoreIterator) reader =
        store_iterate(rig->store, slice_of_string("kept"), STORE_VALUE);
    const StoreEntry *entry;
    MUST(store_iterator_next(reader, &entry, &error));

    /* With a long queue, these moves are still waiting when their own file is compacted. */
    for (guint round = 0; round < 3; round++) {
        rig_fill(rig, "churn", 10, 100, 'b');
        MUST(store_compact(rig->store, &error));
    }
    cr_assert_not(log_exists(rig, source));
    for (guint i = 1; i < 10; i++) {
        MUST(store_iterator_next(reader, &entry, &error));
        cr_assert(entry && entry->value.length == 100);
    }
    rig_expect_filled(rig, "kept", 10, 100, 'a');
}

static void expect_old_or_new_after_cuts(void *data, SimCall call, const char *path)
{
    for (guint32 seed = 0; (call & SIM_CHANGES) && seed < CUTS; seed++) {
        g_autoptr(Rig) after = rig_after_crash(data, SIM_POWER_CUT, seed);
        rig_expect_filled(after, "kept", 5, 100, 'a');
        g_autofree char *value = rig_get(after, "churn00000");
        cr_assert_not_null(value, "both values are lost before %s %s", sim_call_name(call), path);
    }
}

/* One key gets a successor that is still unsynced when the Compactor finds the old record dead. */
static void rewrite_as_the_merge_begins(void *data, SimCall call, const char *path)
{
    Rig *rig = data;
    expect_old_or_new_after_cuts(rig, call, path);
    if (call != SIM_READ || !strstr(path, "/" LAYOUT_DATA "/"))
        return;
    sim_disk_observe(rig->disk, expect_old_or_new_after_cuts, rig);
    rig_fill(rig, "kept", 1, 100, 'a');
}

Test(lessons, a_source_is_deleted_only_after_its_copies_and_its_successors_are_synced)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "kept", 5, 100, 'a');
    rig_fill(rig, "churn", 20, 100, 'a');
    guint32 source = rig_position(rig, "kept00000").file;
    rig_reopen(rig);
    rig_fill(rig, "churn", 20, 100, 'b');
    sim_disk_observe(rig->disk, rewrite_as_the_merge_begins, rig);
    MUST(store_maintain(rig->store, &error));
    sim_disk_observe(rig->disk, NULL, NULL);
    cr_assert_not(log_exists(rig, source));
    expect_old_or_new_after_cuts(rig, SIM_CHANGES, "the end");
}

static void expect_all_or_nothing_after_cuts(void *data, SimCall call, const char *path)
{
    for (guint32 seed = 0; (call & SIM_CHANGES) && seed < CUTS; seed++) {
        g_autoptr(Rig) after = rig_after_crash(data, SIM_POWER_CUT, seed);
        guint64 size;
        MUST(store_size(after->store, &size, &error));
        cr_assert(size == 0 || size == 200, "a part is cleared before %s", path);
    }
}

Test(lessons, stop_and_clear_do_not_overtake_queued_updates_in_threads)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY ",index_queue_length=4096", RIG_THREADS);
    rig_fill(rig, "key", 200, 20, 'a');
    rig_reopen(rig);
    cr_assert_eq(rig_stats(rig).index_rebuilds, 0);
    rig_expect_filled(rig, "key", 200, 20, 'a');
    rig_fill(rig, "queued", 200, 20, 'a');
    MUST(store_clear(rig->store, &error));
    rig_reopen(rig);
    cr_assert_eq(rig_stats(rig).entries_by_kind[0], 0);
}

Test(lessons, clear_is_atomic_across_a_crash)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 200, 50, 'a');
    MUST(store_sync(rig->store, &error));
    sim_disk_observe(rig->disk, expect_all_or_nothing_after_cuts, rig);
    MUST(store_clear(rig->store, &error));
    sim_disk_observe(rig->disk, NULL, NULL);
    rig_crash(rig, SIM_POWER_CUT, 1);
    rig_expect(rig, "key00000", NULL);
}

static void renew_second_key(void *rig, Slice key)
{
    rig_put(rig, "second", "renewed");
}

Test(lessons, expiry_does_not_overwrite_a_concurrent_write)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    Put put = {.key = slice_of_string("first"), .expires_ms = rig_now_ms(rig) + 1};
    MUST(store_write(rig->store, &put, &error));
    put.key = slice_of_string("second");
    MUST(store_write(rig->store, &put, &error));
    sim_disk_advance_ms(rig->disk, 1);
    MUST(store_purge(rig->store, renew_second_key, rig, &error));
    rig_expect(rig, "second", "renewed");
}

/* Holds up every call on the index's files until it is opened. */
typedef struct {
    Rig *rig;
    gint open;
    gint held;
    gint written;
} Gate;

enum {
    GATED_WRITES = 2000,
    GATED_QUEUE = 16
};

static void hold_at_gate(void *data, SimCall call, const char *path)
{
    Gate *gate = data;
    while (call == SIM_WRITE && strstr(path, "/segment.") && !g_atomic_int_get(&gate->open)) {
        g_atomic_int_set(&gate->held, TRUE);
        g_usleep(1000);
    }
}

static void *write_through_gate(void *data)
{
    Gate *gate = data;
    for (guint i = 0; i < GATED_WRITES; i++) {
        g_autofree char *key = g_strdup_printf("key%05u", i);
        rig_put(gate->rig, key, "a");
        g_atomic_int_inc(&gate->written);
    }
    return NULL;
}

Test(lessons, a_writer_thread_waits_while_the_update_queue_is_full)
{
    g_autoptr(Rig) rig = rig_new("node_size=128,cache_size=4K,index_segments=1,"
                                 "index_queue_length=16",
                                 RIG_THREADS);
    Gate gate = {.rig = rig};
    sim_disk_observe(rig->disk, hold_at_gate, &gate);
    GThread *writer = g_thread_new("writer", write_through_gate, &gate);
    while (!g_atomic_int_get(&gate.held))
        g_usleep(1000);
    int when_held = g_atomic_int_get(&gate.written);
    g_usleep(200 * G_TIME_SPAN_MILLISECOND);
    int since_held = g_atomic_int_get(&gate.written) - when_held;
    g_atomic_int_set(&gate.open, TRUE);
    g_thread_join(writer);
    cr_assert_leq(since_held, 2 * GATED_QUEUE + 1);
    rig_expect_filled(rig, "key", GATED_WRITES, 1, 'a');
    rig_close(rig);
}
