/* Snapshot, backup and restore on the simulated disk: a crash before every call, and a fault in
 * every call. The result is whole or plainly absent, and whole for good once it is reported. */
#include "unit/backup_model.h"

enum {
    CUTS_A_CALL = 8,
    CUTS_AT_THE_END = 40
};

typedef enum {
    SNAPSHOT_BY_LINK,
    SNAPSHOT_BY_COPY,
    FIRST_BACKUP,
    SECOND_BACKUP,
    RESTORE,
    OPERATIONS,
} Operation;

typedef struct {
    Operation operation;
    SimDisk *sim;
    DiskOps ops;
    Fs *source;
    guint64 old_digest; /* of generation 1, where there is one from the start */
    guint64 digest;
    guint32 crashes;
} Scene;

static void scene_init(Scene *scene, Operation operation)
{
    *scene = (Scene){.operation = operation, .sim = sim_disk_new(operation)};
    Env env = operation == SNAPSHOT_BY_COPY ? env_without_links(scene->sim, &scene->ops)
                                            : sim_disk_env(scene->sim);
    scene->source = open_fs_in(env, SOURCE, "max_file_size=16K", TRUE, NULL);
    put_files(scene->source, 24, 1000, 1);
    if (operation == SECOND_BACKUP || operation == RESTORE) {
        back_up(scene->source);
        scene->old_digest = digest_fs(scene->source);
    }
    if (operation != RESTORE)
        put_files(scene->source, 6, 1000, 2);
    scene->digest = digest_fs(scene->source);
}

static void scene_clear(Scene *scene)
{
    fs_close(scene->source, NULL);
    sim_disk_free(scene->sim);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Scene, scene_clear)

static gboolean is_backup(const Scene *scene)
{
    return scene->operation == FIRST_BACKUP || scene->operation == SECOND_BACKUP;
}

static gboolean operate(Scene *scene, GError **error)
{
    if (scene->operation == RESTORE)
        return restore(scene->sim, 1, COPY, error);
    if (is_backup(scene))
        return backup_create(scene->source, ARCHIVE, &(Meter){0}, &(BackupSummary){0}, error);
    return snapshot_create(scene->source, COPY, &(Meter){0}, error);
}

/* Whatever state it was left in, the archive takes the next backup. */
static void check_next_backup(SimDisk *image)
{
    Fs *fs = open_fs(image, SOURCE);
    put_files(fs, 1, 100, 3);
    g_assert_cmpuint(digest_generation(image, back_up(fs).generation), ==, digest_fs(fs));
    close_fs(fs);
}

/* What is left of an unfinished copy can be destroyed. */
static void check_destroy(SimDisk *image)
{
    g_auto(Options) options;
    options_init(&options);
    StoreConfig config = {.env = sim_disk_env(image), .options = &options};
    g_autoptr(GPtrArray) names = disk_list(&config.env.disk, COPY, NULL);
    g_autoptr(GError) error = NULL;
    if (names && names->len) {
        store_destroy(COPY, &config, &error);
        g_assert_no_error(error);
        g_assert_false(exists(image, COPY));
    }
}

static void crash_and_check(Scene *scene, guint cuts, gboolean reported)
{
    for (guint cut = 0; cut <= cuts; cut++) {
        guint32 seed = ++scene->crashes;
        g_autoptr(SimDisk) image = sim_disk_crash(scene->sim, cut ? SIM_POWER_CUT : SIM_KILL, seed);
        guint64 digest = is_backup(scene) ? digest_generation(image, scene->old_digest ? 2 : 1)
                                          : digest_store(image, COPY);
        if (digest != scene->digest && (digest || reported))
            cr_assert_fail("operation %d, crash %u: %s", scene->operation, seed,
                           digest ? "wrong content" : "lost");
        if (scene->old_digest)
            g_assert_cmpuint(digest_generation(image, 1), ==, scene->old_digest);
        if (cut == 1 && is_backup(scene))
            check_next_backup(image);
        else if (cut == 1)
            check_destroy(image);
    }
}

static void crash_before_call(void *scene, SimCall call, const char *path)
{
    if (call & SIM_CHANGES)
        crash_and_check(scene, CUTS_A_CALL, FALSE);
}

Test(backup_crash, a_crash_leaves_all_or_nothing)
{
    for (Operation operation = 0; operation < OPERATIONS; operation++) {
        g_auto(Scene) scene;
        scene_init(&scene, operation);
        sim_disk_observe(scene.sim, crash_before_call, &scene);
        cr_assert(operate(&scene, NULL));
        sim_disk_observe(scene.sim, NULL, NULL);
        cr_assert_gt(scene.crashes, 10 * CUTS_A_CALL);
        crash_and_check(&scene, CUTS_AT_THE_END, TRUE);
    }
}

/* A last step that fails leaves the most to clear away, with a manifest among it. */
static void fail_last_sync_and_crash(void *data, SimCall call, const char *path)
{
    Scene *scene = data;
    if (call == SIM_SYNC_DIRECTORY && g_str_equal(path, "/"))
        sim_disk_set_fault(scene->sim, (SimFault){.code = EIO, .only = SIM_SYNC_DIRECTORY});
    crash_before_call(scene, call, path);
}

Test(backup_crash, so_does_a_crash_while_a_failed_copy_is_cleared_away)
{
    g_auto(Scene) scene;
    scene_init(&scene, RESTORE);
    Env env = sim_disk_env(scene.sim);
    cr_assert(disk_make_directory(&env.disk, COPY, NULL) &&
              disk_sync_directory(&env.disk, "/", NULL));
    sim_disk_observe(scene.sim, fail_last_sync_and_crash, &scene);
    cr_assert_not(operate(&scene, NULL));
    sim_disk_observe(scene.sim, NULL, NULL);
    crash_and_check(&scene, CUTS_AT_THE_END, FALSE);
    g_autoptr(GPtrArray) names = disk_list(&env.disk, COPY, NULL);
    cr_assert(names && names->len == 0);
}

Test(backup_crash, a_store_that_lost_power_has_no_damage_to_refuse)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    Fs *fs = open_fs_in(sim_disk_env(sim), SOURCE, "max_file_size=64M", TRUE, NULL);
    for (guint version = 0; version < 8; version++) {
        put_files(fs, 30, 10, version);
        cr_assert(store_sync(fs_store(fs), NULL));
    }
    for (guint32 seed = 0; seed < CUTS_AT_THE_END; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(sim, SIM_POWER_CUT, seed);
        check_next_backup(image);
    }
    close_fs(fs);
}

/* Returns whether the fault was met. */
static gboolean operate_through(Operation operation, SimFault fault)
{
    g_auto(Scene) scene;
    scene_init(&scene, operation);
    /* A failed sync may take what is unsynced in the source with it. */
    cr_assert(store_sync(fs_store(scene.source), NULL));
    sim_disk_set_fault(scene.sim, fault);
    g_autoptr(GError) error = NULL;
    gboolean done = operate(&scene, &error);
    gboolean met = sim_disk_faults_met(scene.sim) > 0;
    sim_disk_set_fault(scene.sim, (SimFault){0});
    cr_assert_eq(done, error == NULL);
    cr_assert(done || (met && fault.code != EINTR && fault.code != SIM_SHORT), "%s",
              error ? error->message : "");
    crash_and_check(&scene, 1, done);
    cr_assert_eq(digest_fs(scene.source), scene.digest);
    return met;
}

Test(backup_crash, a_failing_call_is_reported_and_harms_nothing)
{
    static const SimFault faults[] = {
        {.code = EIO},    {.code = EIO, .lasting = TRUE},    {.code = EMFILE},
        {.code = ENOSPC}, {.code = ENOSPC, .lasting = TRUE},
    };
    for (Operation operation = 0; operation < OPERATIONS; operation++) {
        for (guint i = 0; i < G_N_ELEMENTS(faults); i++) {
            SimFault fault = faults[i];
            while (operate_through(operation, fault))
                fault.skip++;
            cr_assert_gt(fault.skip, 0);
        }
        cr_assert(operate_through(operation, (SimFault){.code = EINTR, .lasting = TRUE}));
        cr_assert(operate_through(operation, (SimFault){.code = SIM_SHORT, .lasting = TRUE}));
    }
}
