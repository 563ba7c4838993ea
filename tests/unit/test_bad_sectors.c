/* A sector that the disk refuses to read must hold up only what needs it. */
#include <criterion/criterion.h>

#include "base/error.h"
#include "fs/check.h"
#include "fs/path.h"
#include "log/layout.h"
#include "support/sim_disk.h"

enum {
    VALUE_BYTES = 8000,
    LIFETIME_MS = 1000,
    SECTOR_BYTES = 512
};

static SimDisk *disk;
static Options options;
static Fs *fs;
static char *bad_path;
static guint64 bad_sector; /* its offset */
static gboolean reads_bad_path;
static DiskOps ops;

static void note_path(void *data, SimCall call, const char *path)
{
    reads_bad_path = g_str_equal(path, bad_path);
}

/* As Linux does, it gives what lies before the sector first. */
static gssize read_up_to_bad_sector(void *backend, int handle, void *to, gsize length,
                                    guint64 offset)
{
    reads_bad_path = FALSE;
    gssize count = sim_disk_env(disk).disk.ops->read(backend, handle, to, length, offset);
    if (count <= 0 || !reads_bad_path || offset >= bad_sector + SECTOR_BYTES)
        return count;
    return offset < bad_sector ? MIN(count, (gssize)(bad_sector - offset)) : -EIO;
}

static void spoil_sector(guint64 offset)
{
    bad_sector = offset - offset % SECTOR_BYTES;
    sim_disk_observe(disk, note_path, NULL);
}

static StoreConfig config(void)
{
    Env env = sim_disk_env(disk);
    ops = *env.disk.ops;
    ops.read = read_up_to_bad_sector;
    env.disk.ops = &ops;
    return (StoreConfig){env, &options, .create = TRUE};
}

static void open_fs(void)
{
    StoreConfig opening = config();
    fs = fs_open("/store", &opening, NULL);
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

/* 0, or the error that reading the file gives. */
static int get(const char *path)
{
    g_autofree guint8 *value = NULL;
    gsize length;
    g_autoptr(GError) error = NULL;
    return fs_get(fs, path, G_MAXSIZE, &value, &length, &error) ? 0 : error->code;
}

Test(bad_sectors, in_a_file_header_leaves_the_other_files_readable)
{
    put("a", 0);
    put("b", 0);
    spoil_sector(0);
    reopen();
    cr_assert_eq(get("a"), EIO);
    cr_assert_eq(get("b"), 0);
    g_autofree char *reports = sim_disk_reports(disk);
    cr_assert(strstr(reports, bad_path), "%s", reports);
}

Test(bad_sectors, in_a_dead_record_goes_with_the_next_compaction)
{
    put("a", 0);
    put("b", 0);
    put("b", 0);
    spoil_sector(VALUE_BYTES * 3 / 2);
    cr_assert(store_compact(fs_store(fs), NULL));
    cr_assert_eq(stats().store.dead_bytes, 0);
    cr_assert(get("a") == 0 && get("b") == 0);
}

static void hear_damage(void *lines, FindingKind kind, const char *line)
{
    if (kind != FINDING_NOTE)
        g_string_append_printf(lines, "\n%s", line);
}

Test(bad_sectors, a_check_names_the_file_and_a_repair_does_not_give_it_up)
{
    put("a", 0);
    put("b", 0);
    put("c", 0);
    cr_assert(fs_close(fs, NULL));
    spoil_sector(VALUE_BYTES * 3 / 2);

    StoreConfig checking = config();
    g_autoptr(GString) lines = g_string_new(NULL);
    Findings findings = {.hear = hear_damage, .data = lines};
    g_autoptr(GError) error = NULL;
    cr_assert(fs_check("/store", &checking, FALSE, &findings, &error), "%s", error->message);
    cr_assert(findings.counts[FINDING_DAMAGE] == 2 && strstr(lines->str, "cannot read") &&
                  strstr(lines->str, "\nb: "),
              "%s", lines->str);

    cr_assert_not(fs_check("/store", &checking, TRUE, &findings, &error));
    cr_assert(error_is(error, EIO));
    cr_assert_eq(findings.counts[FINDING_REPAIR] + findings.counts[FINDING_LOSS], 0);
    sim_disk_observe(disk, NULL, NULL);
    open_fs();
    cr_assert_eq(get("b"), 0);
}
