/* Power cuts at moments that the random workloads of tests/crash do not reach. */
#include "base/checksum.h"
#include "engine/rig.h"
#include "fs/fs.h"
#include "log/layout.h"
#include "store/salvage.h"

TestSuite(power_cuts, .timeout = RIG_TIME_LIMIT_S);

enum {
    CUTS = 40,
    MANY_CUTS = 500,
    SECTOR = 512
};

static gboolean exists(SimDisk *disk, const char *path)
{
    Env env = sim_disk_env(disk);
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_READ, NULL);
    return file != NULL;
}

static Batch *pair_of(char letter)
{
    Batch *batch = batch_new(COMPRESSION_NONE);
    g_autofree char *value = g_strnfill(6 * SECTOR, '.');
    value[0] = letter;
    batch_put(batch, &(Put){slice_of_string("first"), .value = slice_of(value, 2 * SECTOR)});
    batch_put(batch, &(Put){slice_of_string("second"), .value = slice_of_string(value)});
    return batch;
}

/* Both batches lie at the same offsets, so a record of one could pass for part of the other. */
Test(power_cuts, a_batch_that_found_no_room_does_not_mix_with_the_next)
{
    g_autoptr(Rig) rig = rig_new("compress=none", RIG_MANUAL);
    rig_fill(rig, "filler", 1, 4 * SECTOR, 'a');
    MUST(store_sync(rig->store, &error));
    g_autoptr(Batch) refused = pair_of('r');
    g_autoptr(Batch) taken = pair_of('t');
    sim_disk_set_capacity(rig->disk, sim_disk_used_bytes(rig->disk));
    MUST_FAIL(store_apply(rig->store, refused, &error), ENOSPC);
    sim_disk_set_capacity(rig->disk, GIB);
    MUST(store_apply(rig->store, taken, &error));
    for (guint32 seed = 0; seed < rig_scaled(MANY_CUTS); seed++) {
        g_autoptr(Rig) after = rig_after_crash(rig, SIM_POWER_CUT, seed);
        g_autofree char *first = rig_get(after, "first");
        cr_assert(!first || *first == 't', "the refused batch shows after cut %u", seed);
    }
}

Test(power_cuts, a_damaged_original_is_kept_before_its_log_file_goes)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_put(rig, "damaged", "value");
    rig_fill(rig, "churn", 1, 100, 'a');
    rig_fill(rig, "churn", 1, 100, 'b');
    LogPosition damaged = rig_position(rig, "damaged");
    rig_reopen(rig);
    rig_overwrite_log(rig, damaged.file, damaged.offset + damaged.length - 1, slice_of_string("X"));
    MUST(store_compact(rig->store, &error));

    g_autofree char *log = layout_log_path(RIG_STORE, damaged.file, LOG_PART_RECORDS);
    g_autofree char *kept = g_build_filename(RIG_STORE, LAYOUT_DAMAGED, strrchr(log, '/'), NULL);
    for (guint32 seed = 0; seed < CUTS; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(rig->disk, SIM_POWER_CUT, seed);
        cr_assert(exists(image, kept), "the original is gone after cut %u", seed);
    }
}

Test(power_cuts, a_summary_that_recovery_made_anew_stays)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_put(rig, "key", "value");
    MUST(store_sync(rig->store, &error));
    Env env = sim_disk_env(rig->disk);
    g_autofree char *summary =
        layout_log_path(RIG_STORE, rig_position(rig, "key").file, LOG_PART_SUMMARY);
    MUST(disk_remove(&env.disk, summary, &error));
    MUST(disk_sync_directory(&env.disk, RIG_STORE "/" LAYOUT_DATA, &error));
    rig_crash(rig, SIM_KILL, 1);
    for (guint32 seed = 0; seed < CUTS; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(rig->disk, SIM_POWER_CUT, seed);
        cr_assert(exists(image, summary), "the summary is gone after cut %u", seed);
    }
}

static void expect_data_before_a_manifest(void *data, SimCall call, const char *path)
{
    for (guint32 seed = 0; (call & SIM_CHANGES) && seed < CUTS; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(data, SIM_POWER_CUT, seed);
        Env env = sim_disk_env(image);
        g_autoptr(GPtrArray) logs = disk_list(&env.disk, RIG_STORE "/" LAYOUT_DATA, NULL);
        cr_assert(logs || !exists(image, RIG_STORE "/" LAYOUT_MANIFEST_0),
                  "a manifest stands alone before %s %s", sim_call_name(call), path);
    }
}

Test(power_cuts, a_new_store_has_its_data_directory_before_its_manifest)
{
    g_autoptr(Rig) rig = rig_prepare(RIG_TINY, RIG_MANUAL);
    sim_disk_observe(rig->disk, expect_data_before_a_manifest, rig->disk);
    rig_open(rig);
    sim_disk_observe(rig->disk, NULL, NULL);
    cr_assert(exists(rig->disk, RIG_STORE "/" LAYOUT_MANIFEST_0));
}

static void expect_durable_writes_after_a_kill(void *data, SimCall call, const char *path)
{
    if (!(call & SIM_CHANGES))
        return;
    g_autoptr(Rig) rig = rig_after_crash(data, SIM_KILL, 1);
    rig_put(rig, "key", "value");
    MUST(store_sync(rig->store, &error));
    for (guint32 seed = 0; seed < CUTS; seed++) {
        g_autoptr(Rig) after = rig_after_crash(rig, SIM_POWER_CUT, seed);
        rig_expect(after, "key", "value");
    }
}

/* Some ways of copying a store leave out its empty directories. */
Test(power_cuts, a_data_directory_that_is_made_again_stays)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_close(rig);
    Env env = sim_disk_env(rig->disk);
    MUST(disk_remove(&env.disk, RIG_STORE "/" LAYOUT_DATA, &error));
    MUST(disk_sync_directory(&env.disk, RIG_STORE, &error));
    sim_disk_observe(rig->disk, expect_durable_writes_after_a_kill, rig);
    rig_open(rig);
    sim_disk_observe(rig->disk, NULL, NULL);
    expect_durable_writes_after_a_kill(rig, SIM_CHANGES, "the end");
}

/* Blocks of the index are used again, so one that missed the disk may hold a valid, older node. */
Test(power_cuts, an_index_that_is_reused_is_whole)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY ",index_segments=1", RIG_MANUAL);
    for (const char *letter = "abc"; *letter; letter++) {
        rig_fill(rig, "key", 30, 1, *letter);
        rig_close(rig);
        for (guint32 seed = 0; seed < CUTS; seed++) {
            g_autoptr(Rig) after = rig_after_crash(rig, SIM_POWER_CUT, seed);
            rig_verify(after);
            rig_expect_filled(after, "key", 30, 1, *letter);
        }
        rig_open(rig);
    }
}

Test(power_cuts, the_root_keeps_its_attributes_through_a_clear)
{
    g_autoptr(Rig) rig = rig_prepare(RIG_TINY, RIG_MANUAL);
    StoreConfig config = rig_config(rig);
    Fs *fs;
    MUST(fs = fs_open(RIG_STORE, &config, &error));
    MUST(fs_set_ttl(fs, FS_ROOT, 5000, &error));
    MUST(fs_clear(fs, &error));
    for (guint32 seed = 0; seed < CUTS; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(rig->disk, SIM_POWER_CUT, seed);
        config.env = sim_disk_env(image);
        Fs *after;
        FsStat root;
        MUST(after = fs_open(RIG_STORE, &config, &error));
        MUST(fs_getattr(after, FS_ROOT, &root, &error));
        MUST(fs_close(after, &error));
        cr_assert_eq(root.ttl_ms, 5000);
    }
    MUST(fs_close(fs, &error));
}

/* Its store is NULL if it refuses to open. */
static Rig *try_after_cut(const Rig *rig, guint32 seed, GError **refusal)
{
    Rig *after = rig_prepare(RIG_TINY, RIG_MANUAL);
    sim_disk_free(after->disk);
    after->disk = sim_disk_crash(rig->disk, SIM_POWER_CUT, seed);
    StoreConfig config = rig_config(after);
    config.create = FALSE;
    after->store = store_open(RIG_STORE, &config, refusal);
    return after;
}

static void expect_whole_or_refused(void *data, SimCall call, const char *path)
{
    const Rig *rig = data;
    for (guint32 seed = 0; (call & SIM_CHANGES) && seed < CUTS; seed++) {
        g_autoptr(GError) refusal = NULL;
        g_autoptr(Rig) after = try_after_cut(rig, seed, &refusal);
        StoreConfig config = rig_config(after);
        if (after->store) {
            rig_expect_filled(after, "key", 60, 100, 'a');
        } else if (!error_is(refusal, ENOENT)) {
            cr_assert(strstr(refusal->message, "incomplete"), "%s", refusal->message);
            MUST(store_destroy(RIG_STORE, &config, &error));
        }
    }
}

Test(power_cuts, a_store_that_is_half_destroyed_is_refused_and_can_be_destroyed)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 60, 100, 'a');
    rig_close(rig);
    StoreConfig config = rig_config(rig);
    sim_disk_observe(rig->disk, expect_whole_or_refused, rig);
    MUST(store_destroy(RIG_STORE, &config, &error));
    expect_whole_or_refused(rig, SIM_CHANGES, "the end");
}

#define GARBAGE "no manifest"

static gboolean holds_garbage(SimDisk *disk, const char *path)
{
    Env env = sim_disk_env(disk);
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_READ, NULL);
    g_autoptr(GByteArray) bytes = file ? disk_read_all(file, MIB, NULL) : NULL;
    return bytes && slice_equal(slice_of_array(bytes), slice_of_string(GARBAGE));
}

static void expect_repaired_or_refused(void *data, SimCall call, const char *path)
{
    g_autofree char *kept = g_strdup_printf(RIG_STORE "/" LAYOUT_DAMAGED "/manifest.0.%08x",
                                            checksum32(slice_of_string(GARBAGE), 0));
    for (guint32 seed = 0; (call & SIM_CHANGES) && seed < CUTS; seed++) {
        g_autoptr(Rig) after = try_after_cut(data, seed, NULL);
        cr_assert(holds_garbage(after->disk, RIG_STORE "/" LAYOUT_MANIFEST_0) ||
                      holds_garbage(after->disk, kept),
                  "the damaged manifest is lost before %s %s", sim_call_name(call), path);
        if (after->store)
            rig_expect_filled(after, "key", 10, 100, 'a');
    }
}

static void ignore_finding(void *data, FindingKind kind, const char *line)
{
}

/* As if data/ had just been copied from somewhere: neither its bytes nor its names are synced. */
Test(power_cuts, a_manifest_made_by_a_repair_lists_only_what_is_durable)
{
    g_autoptr(Rig) rig = rig_new(RIG_TINY, RIG_MANUAL);
    rig_fill(rig, "key", 10, 100, 'a');
    g_autofree char *log =
        layout_log_path(RIG_STORE, rig_position(rig, "key00000").file, LOG_PART_RECORDS);
    rig_close(rig);
    StoreConfig config = rig_config(rig);
    const Disk *disk = &config.env.disk;
    g_autoptr(DiskFile) original = disk_open(disk, log, DISK_READ, NULL);
    g_autoptr(GByteArray) records = disk_read_all(original, MIB, NULL);
    MUST(disk_remove(disk, log, &error) &&
         disk_sync_directory(disk, RIG_STORE "/" LAYOUT_DATA, &error));
    g_autoptr(DiskFile) copy = disk_open(disk, log, DISK_CREATE_NEW, NULL);
    MUST(disk_write(copy, slice_of_array(records), 0, &error));

    g_autoptr(DiskFile) manifest =
        disk_open(disk, RIG_STORE "/" LAYOUT_MANIFEST_0, DISK_WRITE, NULL);
    MUST(disk_truncate(manifest, 0, &error) &&
         disk_write(manifest, slice_of_string(GARBAGE), 0, &error) && disk_sync(manifest, &error));
    MUST(disk_remove(disk, RIG_STORE "/" LAYOUT_MANIFEST_1, &error) &&
         disk_sync_directory(disk, RIG_STORE, &error));

    sim_disk_observe(rig->disk, expect_repaired_or_refused, rig);
    Findings findings = {.hear = ignore_finding};
    g_autoptr(StoreCheck) check = NULL;
    MUST(check = store_check(RIG_STORE, &config, &findings, &error));
    MUST(rig->store = store_salvage(check, &config, &error));
    sim_disk_observe(rig->disk, NULL, NULL);
    g_autoptr(Rig) after = rig_after_crash(rig, SIM_POWER_CUT, 1);
    rig_expect_filled(after, "key", 10, 100, 'a');
}
