/* Damage anywhere, and a repair that is cut short anywhere. SIFS_TEST_SEED replays a sweep, and
 * SIFS_TEST_SCALE makes it longer or shorter. */
#include "damage_model.h"

enum {
    ROUNDS = 6, /* of each harm to each file */
    SECTOR_BYTES = 512
};

static double scale(void)
{
    const char *text = g_getenv("SIFS_TEST_SCALE");
    return text ? g_ascii_strtod(text, NULL) : 1;
}

static GRand *seeded(World *world)
{
    const char *text = g_getenv("SIFS_TEST_SEED");
    guint32 seed = text ? (guint32)g_ascii_strtoull(text, NULL, 10) : 1;
    g_autofree char *event = g_strdup_printf("SIFS_TEST_SEED=%u", seed);
    world_tell(world, event);
    cr_log_info("%s", event);
    return g_rand_new_with_seed(seed);
}

/* Those with bytes in them. */
static GPtrArray *list_files(World *world)
{
    GPtrArray *paths = g_ptr_array_new_with_free_func(g_free);
    g_ptr_array_add(paths, g_strdup(STORE "/manifest.0"));
    g_ptr_array_add(paths, g_strdup(STORE "/manifest.1"));
    Env env = sim_disk_env(world->disk);
    for (guint i = 0; i < 2; i++) {
        const char *directory = i ? STORE "/index" : STORE "/data";
        g_autoptr(GPtrArray) names = disk_list(&env.disk, directory, NULL);
        for (guint at = 0; at < names->len; at++) {
            if (!g_str_equal(names->pdata[at], LAYOUT_LOCK))
                g_ptr_array_add(paths, g_build_filename(directory, names->pdata[at], NULL));
        }
    }
    return paths;
}

/* `store` is a view of the world from before the harm. Returns whether anything changed. */
static gboolean harm_at_random(World *world, Store *store, const char *path, Harm harm,
                               GRand *random)
{
    g_autoptr(GByteArray) bytes = world_read(world, path);
    if (!bytes)
        return FALSE;
    LogPosition range = {.offset = (guint32)g_rand_int_range(random, 0, (gint32)bytes->len)};
    range.length = harm == HARM_FLIP ? 1 : G_MAXINT32;
    if (harm == HARM_ZERO) {
        range.length = g_rand_boolean(random) ? SECTOR_BYTES : 8 * SECTOR_BYTES;
        range.offset -= range.offset % range.length;
    }
    if (harm == HARM_REMOVE)
        range.offset = 0;
    if (g_str_has_suffix(path, ".log") &&
        layout_parse_log_name(strrchr(path, '/') + 1, &range.file))
        world_expose(world, store, range);
    return harm_file(world, path, harm, range.offset, range.length);
}

typedef void (*Trial)(World *world, const char *path, Harm harm, GRand *random);

static void sweep(Stop stop, Trial trial)
{
    g_autoptr(World) start = world_new(stop);
    g_autoptr(GRand) random = seeded(start);
    g_autoptr(GPtrArray) paths = list_files(start);
    for (guint round = 0; round < ROUNDS * scale(); round++) {
        for (guint i = 0; i < paths->len * (round ? HARM_REMOVE : HARMS); i++) {
            g_autoptr(World) world = world_copy(start);
            trial(world, paths->pdata[i % paths->len], i / paths->len, random);
        }
    }
}

static gboolean harm_stopped(World *world, const char *path, Harm harm, GRand *random)
{
    g_autoptr(World) before = world_copy(world);
    Fs *fs = world_open(before, TRUE);
    gboolean changed = harm_at_random(world, fs_store(fs), path, harm, random);
    world_close(before, fs);
    return changed;
}

static void try_closed(World *world, const char *path, Harm harm, GRand *random)
{
    gboolean matters = harm_stopped(world, path, harm, random) && !strstr(path, "/index/");
    REQUIRE(world, world_check(world) == matters, "the verdict is wrong");
    world_survive(world);
}

static void try_killed(World *world, const char *path, Harm harm, GRand *random)
{
    harm_stopped(world, path, harm, random);
    world_survive(world);
}

static void try_open(World *world, const char *path, Harm harm, GRand *random)
{
    g_autoptr(World) before = world_copy(world);
    Fs *view = world_open(before, TRUE);
    Fs *fs = world_open(world, FALSE);
    world_tell(world, "opened");
    harm_at_random(world, fs_store(view), path, harm, random);
    world_close(before, view);
    world_verify_open(world, fs);
    world_churn(world, fs);
    world_verify_open(world, fs);
    world_close(world, fs);
    world_verify(world);
    world_repair(world);
    world_verify(world);
}

Test(sweep, after_a_clean_stop)
{
    sweep(STOP_CLEANLY, try_closed);
}

Test(sweep, after_a_kill)
{
    sweep(STOP_BY_KILL, try_killed);
}

Test(sweep, while_open)
{
    sweep(STOP_CLEANLY, try_open);
}

Test(sweep, every_byte_of_a_log_file_and_its_summary_is_checked)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    guint32 file = locate(world, "deleted").position.file;
    guint step = (guint)MAX(1, 1 / scale());
    for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
        g_autofree char *path = layout_log_path(STORE, file, part);
        g_autoptr(GByteArray) bytes = world_read(world, path);
        for (guint offset = 0; offset < bytes->len; offset += step) {
            g_autoptr(World) harmed = world_copy(world);
            harm_file(harmed, path, HARM_FLIP, offset, 1);
            REQUIRE(harmed, world_check(harmed), "it goes unnoticed");
        }
    }
}

/* Interrupted repairs */

typedef struct {
    World *world;
    GRand *random;
    gboolean opens; /* before the repair */
    char *damaged_name;
    GByteArray *damaged_bytes;
    guint unreadable; /* after a whole repair */
    guint points;
} Interruption;

static void require_original(Interruption *interruption, World *world, gboolean repaired)
{
    g_autofree char *in_data = g_build_filename(STORE "/data", interruption->damaged_name, NULL);
    g_autofree char *kept = g_build_filename(STORE "/damaged", interruption->damaged_name, NULL);
    g_autoptr(GByteArray) bytes = world_read(world, kept);
    if (!bytes && !repaired)
        bytes = world_read(world, in_data);
    REQUIRE(world,
            bytes &&
                slice_equal(slice_of_array(bytes), slice_of_array(interruption->damaged_bytes)),
            "the damaged original is gone");
}

static void judge_remains(Interruption *interruption, World *world)
{
    require_original(interruption, world, FALSE);
    g_autoptr(GError) error = NULL;
    Fs *fs = world_try_open(world, TRUE, &error);
    REQUIRE(world, fs || (!interruption->opens && error_is(error, ERROR_DAMAGED)), "open: %s",
            error->message);
    if (fs) {
        world_verify_open(world, fs);
        world_close(world, fs);
    }

    world_repair(world);
    require_original(interruption, world, TRUE);
    REQUIRE(world, world_verify(world) == interruption->unreadable, "the losses differ");
}

static void crash_here(void *data, SimCall call, const char *path)
{
    Interruption *interruption = data;
    if (!(call & SIM_CHANGES))
        return;
    interruption->points++;
    for (guint i = 0; i < 3; i++) {
        if (g_rand_double(interruption->random) > scale())
            continue;
        g_autoptr(World) world = world_after(interruption->world, i ? SIM_POWER_CUT : SIM_KILL,
                                             g_rand_int(interruption->random));
        g_autofree char *event = g_strdup_printf("%s before %s of %s, call %u", i ? "cut" : "kill",
                                                 sim_call_name(call), path, interruption->points);
        world_tell(world, event);
        judge_remains(interruption, world);
    }
}

static void fail_each_call(Interruption *interruption, World *start, int code)
{
    guint step = (guint)MAX(1, 1 / scale());
    for (guint64 skip = 0;; skip += step) {
        g_autoptr(World) world = world_copy(start);
        g_autofree char *event = g_strdup_printf("error %d at call %u", code, (guint)skip);
        world_tell(world, event);
        sim_disk_set_fault(world->disk, (SimFault){code, skip, .only = SIM_CHANGES});
        Findings findings;
        gboolean repaired = world_try_check(world, TRUE, &findings, NULL);
        if (sim_disk_faults_met(world->disk) == 0)
            return;
        sim_disk_set_fault(world->disk, (SimFault){0});
        REQUIRE(world, !repaired || !world_check(world), "it claims a repair");
        judge_remains(interruption, world);
    }
}

/* Summaries and the checkpoint are not synced, but the kernel writes them in time. */
static void write_back(World *world)
{
    Env env = sim_disk_env(world->disk);
    g_autoptr(GPtrArray) paths = list_files(world);
    for (guint i = 0; i < paths->len; i++) {
        g_autoptr(DiskFile) file = disk_open(&env.disk, paths->pdata[i], DISK_READ, NULL);
        cr_assert(!file || disk_sync(file, NULL));
    }
    cr_assert(disk_sync_directory(&env.disk, STORE "/index", NULL));
    cr_assert(disk_sync_directory(&env.disk, STORE, NULL));
}

/* `file` is a log file that is damaged, but there. */
static void interrupt_everywhere(World *start, guint32 file)
{
    write_back(start);
    g_autoptr(GRand) random = seeded(start);
    g_autofree char *path = layout_log_path(STORE, file, LOG_PART_RECORDS);
    g_autoptr(GByteArray) bytes = world_read(start, path);
    g_autoptr(World) world = world_copy(start);
    Interruption interruption = {world, random, .damaged_name = strrchr(path, '/'),
                                 .damaged_bytes = bytes};
    g_autoptr(World) whole = world_copy(start);
    Fs *fs = world_try_open(whole, TRUE, NULL);
    interruption.opens = fs != NULL;
    if (fs)
        world_close(whole, fs);
    world_repair(whole);
    interruption.unreadable = world_verify(whole);

    sim_disk_observe(world->disk, crash_here, &interruption);
    Findings findings;
    cr_assert(world_try_check(world, TRUE, &findings, NULL));
    cr_assert_gt(interruption.points, 30);
    g_autoptr(World) afterwards = world_after(world, SIM_POWER_CUT, g_rand_int(random));
    REQUIRE(afterwards, !world_check(afterwards), "the repair was not durable");
    fail_each_call(&interruption, start, EIO);
    fail_each_call(&interruption, start, ENOSPC);
}

static guint32 harm_much(World *world)
{
    LogPosition record = locate(world, "rewritten").position;
    harm_head(world, locate(world, "deleted").position);
    harm_head(world, locate(world, "outer").position);
    harm_head(world, locate(world, "large alias").position);
    harm_value(world, locate_chunk(world, "large", 2));
    harm_value(world, record);
    return record.file;
}

Test(interrupted_repair, of_records_and_a_manifest)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    guint32 file = harm_much(world);
    harm_file(world, STORE "/manifest.1", HARM_FLIP, 30, 1);
    interrupt_everywhere(world, file);
}

Test(interrupted_repair, after_a_kill)
{
    g_autoptr(World) world = world_new(STOP_BY_KILL);
    interrupt_everywhere(world, harm_much(world));
}

Test(interrupted_repair, of_both_manifests)
{
    g_autoptr(World) world = world_new(STOP_BY_KILL);
    LogPosition chunk = locate_chunk(world, "large", 2);
    harm_value(world, chunk);
    harm_file(world, STORE "/manifest.0", HARM_FLIP, 30, 1);
    harm_file(world, STORE "/manifest.1", HARM_REMOVE, 0, 0);
    interrupt_everywhere(world, chunk.file);
}

Test(interrupted_repair, of_a_gap_that_the_index_can_fill)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    guint32 file = harm_much(world);
    harm_summary(world, file, HARM_REMOVE, 0);
    interrupt_everywhere(world, file);
}

Test(interrupted_repair, of_a_gap_with_no_index)
{
    g_autoptr(World) world = world_new(STOP_BY_KILL);
    LogPosition chunk = locate_chunk(world, "large", 2);
    harm_head(world, chunk);
    harm_summary(world, chunk.file, HARM_REMOVE, 0);
    interrupt_everywhere(world, chunk.file);
}
