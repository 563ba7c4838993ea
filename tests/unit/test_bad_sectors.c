/* A log file that the disk refuses to read must not hold up the upkeep of the others. */
#include <criterion/criterion.h>

#include "base/error.h"
#include "fs/path.h"
#include "log/layout.h"
#include "support/sim_disk.h"

enum {
    VALUE_BYTES = 8000,
    LIFETIME_MS = 1000
};

static SimDisk *disk;
static Options options;
static Fs *fs;
static char *bad_path;

static void open_fs(void)
{
    fs = fs_open("/store", &(StoreConfig){sim_disk_env(disk), &options, .create = TRUE}, NULL);
    cr_assert(fs);
}

static void set_up(void)
{
    disk = sim_disk_new(1);
    options_init(&options);
    options.compress = COMPRESSION_NONE;
    bad_path = layout_log_path("/store", 1, LOG_PART_RECORDS);
    open_fs();
}

static void tear_down(void)
{
    cr_assert(fs_close(fs, NULL));
    g_free(bad_path);
    options_clear(&options);
    sim_disk_free(disk);
}

TestSuite(bad_sectors, .init = set_up, .fini = tear_down, .timeout = 120);

/* This also begins another log file. */
static void reopen(void)
{
    cr_assert(fs_close(fs, NULL));
    open_fs();
}

static void put(const char *path, gint64 ttl_ms)
{
    static const guint8 value[VALUE_BYTES];
    FsStep step = {.kind = FS_STEP_PUT,
                   .path = path,
                   .value = slice_of(value, sizeof value),
                   .attributes.ttl_ms = ttl_ms};
    cr_assert(fs_apply(fs, &step, 1, NULL));
}

static void refuse_bad_reads(void *data, SimCall call, const char *path)
{
    if (call == SIM_READ && g_str_equal(path, bad_path))
        sim_disk_set_fault(disk, (SimFault){.code = EIO, .only = SIM_READ});
}

static FsStats stats(void)
{
    FsStats found;
    cr_assert(fs_stats(fs, &found, NULL));
    return found;
}

Test(bad_sectors, compaction_goes_on_with_the_other_files)
{
    for (guint i = 0; i < 20; i++)
        put("a", 0);
    reopen();
    for (guint i = 0; i < 10; i++)
        put("b", 0);
    reopen();
    sim_disk_observe(disk, refuse_bad_reads, NULL);

    g_autoptr(GError) error = NULL;
    cr_assert_not(store_compact(fs_store(fs), &error));
    cr_assert(error_is(error, EIO) && strstr(error->message, bad_path), "%s", error->message);
    cr_assert_lt(stats().store.dead_bytes, 20 * VALUE_BYTES);

    sim_disk_observe(disk, NULL, NULL);
    cr_assert(store_compact(fs_store(fs), NULL));
    cr_assert_eq(stats().store.dead_bytes, 0);
}

Test(bad_sectors, a_purge_goes_on_with_the_other_files)
{
    put("a", LIFETIME_MS);
    reopen();
    put("b", LIFETIME_MS);
    sim_disk_advance_ms(disk, LIFETIME_MS);
    sim_disk_observe(disk, refuse_bad_reads, NULL);

    g_autoptr(GError) error = NULL;
    cr_assert_not(fs_purge(fs, NULL, NULL, &error));
    cr_assert(error_is(error, EIO));
    cr_assert_eq(stats().files, 1);

    sim_disk_observe(disk, NULL, NULL);
    cr_assert(fs_maintain(fs, NULL));
    cr_assert_eq(stats().files, 0);
}
