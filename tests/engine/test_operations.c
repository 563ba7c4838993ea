/* Each operation of the store, as store.h describes it. */
#include "engine/rig.h"
#include "log/layout.h"

TestSuite(operations, .timeout = RIG_TIME_LIMIT_S);

static Slice text(const char *string)
{
    return slice_of_string(string);
}

static guint64 size_of(Rig *rig)
{
    guint64 size;
    MUST(store_size(rig->store, &size, &error));
    return size;
}

static gboolean contains(Rig *rig, const char *key)
{
    gboolean found;
    MUST(store_contains(rig->store, text(key), &found, &error));
    return found;
}

static void put_expiring(Rig *rig, const char *key, gint64 lifetime_ms)
{
    Put put = {.key = text(key), .value = text(key), .expires_ms = rig_now_ms(rig) + lifetime_ms};
    MUST(store_write(rig->store, &put, &error));
}

static void append_key(void *keys, Slice key)
{
    g_string_append_len(keys, (const char *)key.data, (gssize)key.length);
    g_string_append_c(keys, ' ');
}

/* Frees the iterator. */
static void expect_keys(StoreIterator *iterator, const char *expected)
{
    g_autoptr(GString) keys = g_string_new(NULL);
    for (;;) {
        const StoreEntry *entry;
        MUST(store_iterator_next(iterator, &entry, &error));
        if (!entry)
            break;
        append_key(keys, entry->key);
    }
    store_iterator_free(iterator);
    cr_assert_str_eq(g_strchomp(keys->str), expected);
}

static char *names_in(Rig *rig, const char *path)
{
    Env env = sim_disk_env(rig->disk);
    g_autoptr(GPtrArray) names = disk_list(&env.disk, path, NULL);
    if (!names)
        return NULL;
    g_ptr_array_add(names, NULL);
    return g_strjoinv(" ", (char **)names->pdata);
}

static void create_file(Rig *rig, const char *path)
{
    Env env = sim_disk_env(rig->disk);
    DiskFile *file;
    MUST(file = disk_open(&env.disk, path, DISK_CREATE_NEW, &error));
    disk_close(file);
}

/* Starting and stopping */

Test(operations, an_absent_store_is_made_only_when_asked)
{
    g_autoptr(Rig) rig = rig_prepare(RIG_TINY, RIG_MANUAL);
    StoreConfig config = rig_config(rig);
    config.create = FALSE;
    MUST_FAIL(store_open(RIG_STORE, &config, &error), ENOENT);
    cr_assert_null(names_in(rig, RIG_STORE));
}

Test(operations, a_directory_of_other_things_is_left_alone)
{
    g_autoptr(Rig) rig = rig_prepare(RIG_TINY, RIG_MANUAL);
    StoreConfig config = rig_config(rig);
    MUST(disk_make_directory(&config.env.disk, RIG_STORE, &error));
    create_file(rig, RIG_STORE "/letter");
    MUST_FAIL(store_open(RIG_STORE, &config, &error), ENOTEMPTY);
    MUST_FAIL(store_destroy(RIG_STORE, &config, &error), ENOTEMPTY);
    g_autofree char *names = names_in(rig, RIG_STORE);
    cr_assert_str_eq(names, "letter");
}

Test(operations, an_open_store_is_neither_opened_again_nor_destroyed)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_put(rig, "key", "value");
    StoreConfig config = rig_config(rig);
    MUST_FAIL(store_open(RIG_STORE, &config, &error), EBUSY);
    MUST_FAIL(store_destroy(RIG_STORE, &config, &error), EBUSY);
    rig_expect(rig, "key", "value");
}

typedef struct {
    Env env;
    DiskFile *lock;
    guint attempts;
} Holder;

static void remove_lock_once_awaited(void *data, SimCall call, const char *path)
{
    Holder *holder = data;
    if (call == SIM_ASK && g_str_equal(path, RIG_STORE "/" LAYOUT_LOCK) &&
        ++holder->attempts == 2) {
        MUST(disk_remove(&holder->env.disk, path, &error));
        disk_close(holder->lock);
    }
}

Test(operations, a_lock_file_that_was_removed_during_the_wait_is_not_trusted)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_close(rig);
    Holder holder = {.env = sim_disk_env(rig->disk)};
    MUST(holder.lock = disk_open(&holder.env.disk, RIG_STORE "/" LAYOUT_LOCK, DISK_WRITE, &error));
    MUST(disk_lock(holder.lock, DISK_LOCK_TRY, &error));
    sim_disk_observe(rig->disk, remove_lock_once_awaited, &holder);

    StoreConfig config = rig_config(rig);
    config.lock_wait_ms = (gint64)RIG_TIME_LIMIT_S * 1000;
    MUST(rig->store = store_open(RIG_STORE, &config, &error));
    sim_disk_observe(rig->disk, NULL, NULL);
    config.lock_wait_ms = 0;
    MUST_FAIL(store_destroy(RIG_STORE, &config, &error), EBUSY);
}

Test(operations, destroy_removes_only_what_belongs_to_the_store)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    StoreConfig config = rig_config(rig);
    rig_fill(rig, "key", 100, 100, 'a');
    rig_close(rig);
    MUST(store_destroy(RIG_STORE, &config, &error));
    cr_assert_null(names_in(rig, RIG_STORE));

    rig_open(rig);
    rig_close(rig);
    create_file(rig, RIG_STORE "/letter");
    MUST(store_destroy(RIG_STORE, &config, &error));
    g_autofree char *names = names_in(rig, RIG_STORE);
    cr_assert_str_eq(names, "letter");
}

Test(operations, the_index_is_reused_after_a_stop_and_rebuilt_after_a_crash)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 300, 20, 'a');
    rig_reopen(rig);
    cr_assert_eq(rig_stats(rig).index_rebuilds, 0);
    rig_fill(rig, "key", 300, 20, 'b');
    rig_crash(rig, SIM_KILL, 1);
    cr_assert_eq(rig_stats(rig).index_rebuilds, 1);
    rig_expect_filled(rig, "key", 300, 20, 'b');
}

Test(operations, the_shape_of_the_index_may_change_between_runs)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY ",index_segments=3", RIG_MANUAL);
    rig_fill(rig, "key", 300, 20, 'a');
    rig_close(rig);
    MUST(options_parse(&rig->options, "index_segments=2,node_size=512", &error));
    rig_open(rig);
    rig_expect_filled(rig, "key", 300, 20, 'a');
}

/* It may open its lock, and scratch files. */
static void refuse_changes(void *data, SimCall call, const char *path)
{
    cr_assert_not(call & SIM_CHANGES & ~SIM_CREATE, "%s %s", sim_call_name(call), path);
}

Test(operations, a_read_only_store_writes_nothing)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 100, 100, 'a');
    rig_close(rig);
    rig->options.read_only = TRUE;
    sim_disk_observe(rig->disk, refuse_changes, NULL);
    rig_open(rig);
    rig_expect_filled(rig, "key", 100, 100, 'a');
    MUST_FAIL(store_write(rig->store, &(Put){.key = text("new")}, &error), EROFS);
    MUST_FAIL(store_delete(rig->store, text("key00000"), NULL, &error), EROFS);
    MUST_FAIL(store_clear(rig->store, &error), EROFS);
    cr_assert(rig_stats(rig).read_only);
    rig_close(rig);
}

/* Writing and loading */

Test(operations, write_load_contains_delete_and_size)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_expect(rig, "key", NULL);
    rig_put(rig, "key", "first");
    rig_put(rig, "key", "second");
    rig_put(rig, "other", "third");
    rig_expect(rig, "key", "second");
    cr_assert(contains(rig, "key") && !contains(rig, "ke"));
    cr_assert_eq(size_of(rig), 2);

    gboolean existed;
    MUST(store_delete(rig->store, text("key"), &existed, &error));
    cr_assert(existed);
    MUST(store_delete(rig->store, text("key"), &existed, &error));
    cr_assert_not(existed || contains(rig, "key"));
    cr_assert_eq(size_of(rig), 1);
}

Test(operations, a_load_fetches_as_much_as_is_asked)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    Put put = {slice_of("\0k\xff", 3), text("meta"), text("value"), .hint = {2, {7, 9}}};
    MUST(store_write(rig->store, &put, &error));
    g_auto(StoreEntry) entry = {0};
    MUST(store_load(rig->store, put.key, STORE_VALUE, &entry, &error));
    cr_assert(slice_equal(entry.meta, put.meta) && slice_equal(entry.value, put.value));
    MUST(store_load(rig->store, put.key, STORE_META, &entry, &error));
    cr_assert(slice_equal(entry.meta, put.meta) && entry.value.length == 0);
    MUST(store_load(rig->store, put.key, STORE_KEY_ONLY, &entry, &error));
    cr_assert(entry.found && entry.meta.length == 0);
    cr_assert(entry.info.hint.length == 2 && entry.info.hint.bytes[1] == 9);
    cr_assert_eq(rig_stats(rig).entries_by_kind[7], 1);
}

Test(operations, each_part_may_reach_its_limit_but_not_pass_it)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    g_autofree char *bytes = g_strnfill(VALUE_MAX_LENGTH + 1, 'x');
    const Put largest = {.key = slice_of(bytes, KEY_MAX_LENGTH),
                         .meta = slice_of(bytes, META_MAX_LENGTH),
                         .value = slice_of(bytes, VALUE_MAX_LENGTH)};
    Put refused[] = {largest, largest, largest, largest};
    refused[0].key.length = 0;
    refused[1].key.length++;
    refused[2].meta.length++;
    refused[3].value.length++;
    for (gsize i = 0; i < G_N_ELEMENTS(refused); i++)
        cr_assert_not(store_write(rig->store, &refused[i], NULL));
    cr_assert_eq(size_of(rig), 0);

    MUST(store_write(rig->store, &largest, &error));
    rig_crash(rig, SIM_KILL, 1);
    g_auto(StoreEntry) entry = {0};
    MUST(store_load(rig->store, largest.key, STORE_VALUE, &entry, &error));
    cr_assert(slice_equal(entry.meta, largest.meta) && slice_equal(entry.value, largest.value));
}

Test(operations, values_outlive_a_change_of_compression)
{
    g_autoptr(Rig) rig = rig_new("compress=lz4", RIG_MANUAL);
    rig_fill(rig, "lz4", 10, 10000, 'a');
    rig_close(rig);
    rig->options.compress = COMPRESSION_ZSTD;
    rig_open(rig);
    rig_fill(rig, "zstd", 10, 10000, 'b');
    cr_assert_lt(rig_stats(rig).live_bytes, 10000);
    rig_expect_filled(rig, "lz4", 10, 10000, 'a');
    rig_expect_filled(rig, "zstd", 10, 10000, 'b');
}

Test(operations, a_batch_applies_in_order_or_not_at_all)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    g_autoptr(Batch) batch = batch_new(COMPRESSION_NONE);
    batch_put(batch, &(Put){.key = text("gone"), .value = text("1")});
    batch_delete(batch, text("gone"));
    batch_delete(batch, text("kept"));
    batch_put(batch, &(Put){.key = text("kept"), .value = text("2")});
    MUST(store_apply(rig->store, batch, &error));
    rig_rebuild(rig);
    expect_keys(store_iterate(rig->store, text(""), STORE_KEY_ONLY), "kept");

    rig_delete(rig, "kept");
    batch_put(batch, &(Put){.key = text("")});
    cr_assert_not(store_apply(rig->store, batch, NULL));
    cr_assert_eq(size_of(rig), 0);
}

Test(operations, a_batch_with_a_requirement_applies_only_while_it_holds)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_put(rig, "key", "old");
    g_autoptr(Batch) batch = batch_new(COMPRESSION_NONE);
    batch_require(batch, text("key"), rig_position(rig, "key"));
    batch_put(batch, &(Put){.key = text("key"), .value = text("new")});
    MUST(store_apply(rig->store, batch, &error));
    MUST_FAIL(store_apply(rig->store, batch, &error), ECANCELED);
    rig_expect(rig, "key", "new");
}

Test(operations, a_lost_value_reads_as_damaged_and_keeps_its_metadata)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    g_autoptr(Batch) batch = batch_new(COMPRESSION_NONE);
    batch_put_lost(batch, &(Put){.key = text("key"), .meta = text("meta")});
    MUST(store_apply(rig->store, batch, &error));
    g_auto(StoreEntry) entry = {0};
    MUST_FAIL(store_load(rig->store, text("key"), STORE_VALUE, &entry, &error), ERROR_DAMAGED);
    MUST(store_load(rig->store, text("key"), STORE_META, &entry, &error));
    cr_assert(slice_equal(entry.meta, text("meta")));
    rig_delete(rig, "key");
}

static void note_sync(void *outcome, const GError *failure)
{
    *(int *)outcome = failure ? failure->code : 0;
}

Test(operations, a_sync_tells_its_callback_how_it_went)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    int outcome = -1;
    rig_put(rig, "key", "synced");
    store_sync_async(rig->store, note_sync, &outcome);
    cr_assert_eq(outcome, 0);

    rig_put(rig, "other", "not synced");
    sim_disk_set_fault(rig->disk, (SimFault){EIO, .only = SIM_SYNC});
    store_sync_async(rig->store, note_sync, &outcome);
    cr_assert_gt(outcome, 0);
    cr_assert_not(store_sync(rig->store, NULL), "a second sync hid the failure of the first");
    MUST_FAIL(store_check_writable(rig->store, 1, &error), EROFS);
    rig_crash(rig, SIM_POWER_CUT, 1);
    rig_expect(rig, "key", "synced");
}

Test(operations, clear_empties_the_store_and_frees_its_files)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 200, 100, 'a');
    MUST(store_clear(rig->store, &error));
    cr_assert_eq(size_of(rig), 0);
    g_autofree char *names = names_in(rig, RIG_STORE "/" LAYOUT_DATA);
    cr_assert_str_eq(names, "");
    rig_put(rig, "after", "value");
    rig_rebuild(rig);
    expect_keys(store_iterate(rig->store, text(""), STORE_KEY_ONLY), "after");
}

Test(operations, debug_info_tells_where_a_record_lies_and_its_state)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_put(rig, "key", "value");
    g_autofree char *log = g_strdup_printf("%u.log", rig_position(rig, "key").file);
    g_autofree char *live = store_debug_info(rig->store, text("key"), NULL);
    cr_assert(strstr(live, "state: live") && strstr(live, log), "%s", live);
    rig_delete(rig, "key");
    g_autofree char *deleted = store_debug_info(rig->store, text("key"), NULL);
    cr_assert(strstr(deleted, "state: deleted"), "%s", deleted);
}

/* Iteration */

static gboolean ends_in_odd_digit(void *data, Slice key, const RecordInfo *info)
{
    return key.data[key.length - 1] % 2;
}

Test(operations, iteration_by_prefix_with_a_filter_and_a_seek)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY ",index_segments=3", RIG_MANUAL);
    const char *const keys[] = {"b3", "a", "b1", "c", "b", "b4", "b2"};
    for (gsize i = 0; i < G_N_ELEMENTS(keys); i++)
        rig_put(rig, keys[i], keys[i]);
    rig_delete(rig, "b4");
    expect_keys(store_iterate(rig->store, text(""), STORE_VALUE), "a b b1 b2 b3 c");
    expect_keys(store_iterate(rig->store, text("b"), STORE_META), "b b1 b2 b3");

    StoreIterator *iterator = store_iterate(rig->store, text("b"), STORE_KEY_ONLY);
    store_iterator_filter(iterator, ends_in_odd_digit, NULL);
    expect_keys(iterator, "b1 b3");
    iterator = store_iterate(rig->store, text("b"), STORE_KEY_ONLY);
    store_iterator_seek(iterator, text("b11"));
    expect_keys(iterator, "b2 b3");
}

Test(operations, iteration_sees_each_lasting_entry_once_while_all_else_changes)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 600, 30, 'a');
    g_autoptr(StoreIterator) iterator = store_iterate(rig->store, text("key"), STORE_VALUE);
    for (guint seen = 0; seen < 600; seen++) {
        const StoreEntry *entry;
        MUST(store_iterator_next(iterator, &entry, &error));
        g_autofree char *expected = g_strdup_printf("key%05u", seen);
        cr_assert(entry && slice_equal(entry->key, text(expected)), "%s was skipped", expected);
        cr_assert_eq(entry->value.length, 30);
        rig_delete(rig, expected);
        if (seen % 100 == 1)
            MUST(store_compact(rig->store, &error));
    }
}

/* Expiry */

Test(operations, what_has_expired_is_hidden_and_then_purged)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    cr_assert_eq(store_next_expiry_ms(rig->store), G_MAXINT64);
    put_expiring(rig, "soon", 1000);
    put_expiring(rig, "later", 5000);
    rig_put(rig, "never", "value");
    rig_reopen(rig);
    cr_assert_leq(store_next_expiry_ms(rig->store), rig_now_ms(rig) + 1000);

    sim_disk_advance_ms(rig->disk, 999);
    cr_assert(contains(rig, "soon"));
    sim_disk_advance_ms(rig->disk, 1);
    rig_expect(rig, "soon", NULL);
    cr_assert_eq(size_of(rig), 2);
    expect_keys(store_iterate(rig->store, text(""), STORE_KEY_ONLY), "later never");
    expect_keys(store_iterate(rig->store, text(""), STORE_EXPIRED_TOO), "later never soon");

    g_autoptr(GString) purged = g_string_new(NULL);
    MUST(store_purge(rig->store, append_key, purged, &error));
    cr_assert_str_eq(purged->str, "soon ");
    expect_keys(store_iterate(rig->store, text(""), STORE_EXPIRED_TOO), "later never");
    cr_assert_eq(store_next_expiry_ms(rig->store), rig_now_ms(rig) + 4000);
}

/* Upkeep */

Test(operations, compaction_merges_files_and_leaves_nothing_dead)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    for (guint i = 0; i < 20; i++) {
        g_autofree char *key = g_strdup_printf("kept%05u", i);
        rig_put(rig, key, "k");
        rig_fill(rig, "churn", 30, 100, 'a');
    }
    cr_assert_gt(rig_stats(rig).log_files, 15);
    MUST(store_compact(rig->store, &error));
    StoreStats stats = rig_stats(rig);
    cr_assert_eq(stats.dead_bytes, 0);
    cr_assert_leq(stats.log_files, 8);
    rig_expect_filled(rig, "kept", 20, 1, 'k');
}

Test(operations, compaction_goes_on_where_a_damaged_file_cannot_be_linked)
{
    g_autoptr(Rig) rig = rig_new("compress=none", RIG_MANUAL);
    rig_put(rig, "damaged", "value");
    LogPosition damaged = rig_position(rig, "damaged");
    rig_fill(rig, "a", 10, 100, 'x');
    rig_reopen(rig);
    rig_fill(rig, "a", 10, 100, 'y');
    rig_fill(rig, "a", 1, 100, 'y');
    guint32 sound_file = rig_position(rig, "a00001").file;
    rig_overwrite_log(rig, damaged.file, damaged.offset + damaged.length - 1, text("!"));

    sim_disk_set_fault(rig->disk, (SimFault){.code = EPERM, .lasting = TRUE, .only = SIM_NAME});
    MUST_FAIL(store_compact(rig->store, &error), EPERM);
    cr_assert_eq(rig_position(rig, "damaged").file, damaged.file);
    cr_assert_neq(rig_position(rig, "a00001").file, sound_file);
}

Test(operations, pinned_files_stay_until_the_pin_is_freed)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 100, 100, 'a');
    StorePin *pin;
    MUST(pin = store_pin(rig->store, &error));
    g_autofree char *pinned = names_in(rig, RIG_STORE "/" LAYOUT_DATA);
    MUST(store_clear(rig->store, &error));
    g_autofree char *after_clear = names_in(rig, RIG_STORE "/" LAYOUT_DATA);
    cr_assert_gt(store_pin_manifest(pin)->files->len, 1);
    cr_assert_str_eq(after_clear, pinned);
    store_pin_free(pin);
    g_autofree char *after_pin = names_in(rig, RIG_STORE "/" LAYOUT_DATA);
    cr_assert_str_eq(after_pin, "");
}

Test(operations, shedding_gives_cache_memory_back)
{
    g_autoptr(Rig) rig = rig_new("cache_size=1M", RIG_MANUAL);
    rig_fill(rig, "key", 20000, 1, 'a');
    guint64 before = rig_stats(rig).node_cache.cost;
    store_shed(rig->store);
    cr_assert_lt(rig_stats(rig).node_cache.cost, before);
    rig_expect_filled(rig, "key", 20000, 1, 'a');
}
