/* The journal on the simulated disk: a crash before every call, and a fault in every call. */
#include "archive/journal_format.h"
#include "support/sim_disk.h"
#include "unit/journal_model.h"

#define PATH "/journal"

enum {
    RECORDS_A_COMMIT = 5,
    CUTS_A_CALL = 12
};

/* A run of commits, with a crash before each of its calls. After each crash comes a run of its
 * own, until `depth` is 0, because a kill leaves unsynced writes for a later power cut to lose. */
typedef struct {
    SimDisk *sim;
    guint depth;
    guint64 durable; /* records that no crash may lose */
    guint64 written; /* records that it may leave */
    guint32 *crashes;
} Run;

static void run_commits(Run *run, guint commits);

/* Checks all of the journal. */
static guint64 count_records(SimDisk *sim)
{
    Env env = sim_disk_env(sim);
    g_autoptr(GError) error = NULL;
    g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_READ, &error);
    if (error_is(error, ENOENT))
        return 0;
    g_assert_no_error(error);
    model_check(journal, 0, &error);
    g_assert_no_error(error);
    g_assert_cmpuint(journal_count(journal) % RECORDS_A_COMMIT, ==, 0);
    return journal_count(journal);
}

static void crash_now(void *data, SimCall call, const char *path)
{
    const Run *run = data;
    for (guint cut = 0; (call & SIM_CHANGES) && cut <= CUTS_A_CALL; cut++) {
        guint32 seed = ++*run->crashes;
        g_autoptr(SimDisk) image = sim_disk_crash(run->sim, cut ? SIM_POWER_CUT : SIM_KILL, seed);
        guint64 count = count_records(image);
        if (count < run->durable || count > run->written)
            cr_assert_fail("crash %u, before %s, left %" G_GUINT64_FORMAT " records", seed,
                           sim_call_name(call), count);
        if (run->depth && cut < 4)
            run_commits(
                &(Run){image, run->depth - 1, cut ? count : run->durable, count, run->crashes}, 1);
    }
}

static void run_commits(Run *run, guint commits)
{
    Env env = sim_disk_env(run->sim);
    sim_disk_observe(run->sim, crash_now, run);
    g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_WRITE, NULL);
    for (guint commit = 0; commit < commits; commit++) {
        run->written += RECORDS_A_COMMIT;
        g_assert_true(model_commit(journal, RECORDS_A_COMMIT, NULL));
        run->durable = run->written;
    }
    sim_disk_observe(run->sim, NULL, NULL);
    run->depth = 0;
    crash_now(run, SIM_WRITE, PATH);
}

Test(journal_crash, leaves_the_last_commit_or_the_next)
{
    g_autoptr(SimDisk) sim = sim_disk_new(1);
    guint32 crashes = 0;
    run_commits(&(Run){.sim = sim, .crashes = &crashes}, JOURNAL_FAN_OUT + 2);
    cr_assert_gt(crashes, 3000);
}

Test(journal_crash, so_does_a_second_crash)
{
    g_autoptr(SimDisk) sim = sim_disk_new(2);
    guint32 crashes = 0;
    run_commits(&(Run){.sim = sim, .depth = 1, .crashes = &crashes}, 2);
    cr_assert_gt(crashes, 10000);
}

static void zero_slot(SimDisk *sim, guint index)
{
    static const guint8 zeros[JOURNAL_SLOT_LENGTH];
    Env env = sim_disk_env(sim);
    g_autoptr(DiskFile) file = disk_open(&env.disk, PATH, DISK_WRITE, NULL);
    cr_assert(disk_write(file, slice_of(zeros, sizeof zeros), index * JOURNAL_SLOT_SPACING, NULL));
}

Test(journal_crash, a_commit_outlives_a_power_cut_and_then_either_slot)
{
    g_autoptr(SimDisk) sim = sim_disk_new(3);
    Env env = sim_disk_env(sim);
    g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_WRITE, NULL);
    cr_assert(model_commit(journal, RECORDS_A_COMMIT, NULL));
    for (guint32 seed = 0; seed < 40; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(sim, SIM_POWER_CUT, seed);
        zero_slot(image, seed % 2);
        cr_assert_eq(count_records(image), RECORDS_A_COMMIT);
    }
}

/* The simulated disk writes a sector whole or not at all. A worse one may garble the slot that is
 * being written, so before each write the slot that it would change is spoilt in an image. */
typedef struct {
    DiskOps ops;
    Disk real;
    SimDisk *sim;
    guint slot_writes;
} Garbler;

static Garbler garbler;

static gssize garble_and_write(void *backend, int handle, const void *from, gsize length,
                               guint64 offset)
{
    if (length == JOURNAL_SLOT_LENGTH && offset < JOURNAL_FIRST_BLOCK) {
        for (guint32 seed = 0; seed < CUTS_A_CALL; seed++) {
            g_autoptr(SimDisk) image = sim_disk_crash(garbler.sim, SIM_POWER_CUT, seed);
            zero_slot(image, (guint)(offset / JOURNAL_SLOT_SPACING));
            cr_assert_geq(count_records(image), RECORDS_A_COMMIT);
        }
        garbler.slot_writes++;
    }
    return garbler.real.ops->write(backend, handle, from, length, offset);
}

Test(journal_crash, never_writes_the_only_valid_slot)
{
    for (guint damaged = 0; damaged < 2; damaged++) {
        g_autoptr(SimDisk) sim = sim_disk_new(4);
        Env env = sim_disk_env(sim);
        g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_WRITE, NULL);
        cr_assert(model_commit(journal, RECORDS_A_COMMIT, NULL));
        zero_slot(sim, damaged);

        garbler = (Garbler){.ops = *env.disk.ops, .real = env.disk, .sim = sim};
        garbler.ops.write = garble_and_write;
        env.disk.ops = &garbler.ops;
        cr_assert(model_commit(journal, RECORDS_A_COMMIT, NULL));
        cr_assert_eq(garbler.slot_writes, 2);
    }
}

/* Returns whether the fault was met. */
static gboolean commit_through(SimFault fault)
{
    g_autoptr(SimDisk) sim = sim_disk_new((guint32)fault.skip);
    Env env = sim_disk_env(sim);
    g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_WRITE, NULL);
    sim_disk_set_fault(sim, fault);
    guint64 acknowledged = 0;
    for (guint commit = 0; commit < 3; commit++) {
        g_autoptr(GError) error = NULL;
        if (model_commit(journal, RECORDS_A_COMMIT, &error))
            acknowledged = journal_count(journal);
        else
            cr_assert(error_is(error, fault.code) && fault.code != EINTR, "%s", error->message);
    }
    gboolean met = sim_disk_faults_met(sim) > 0;
    sim_disk_set_fault(sim, (SimFault){0});
    for (guint32 seed = 0; seed < CUTS_A_CALL; seed++) {
        g_autoptr(SimDisk) image = sim_disk_crash(sim, SIM_POWER_CUT, seed);
        cr_assert_geq(count_records(image), acknowledged);
    }
    cr_assert(model_commit(journal, RECORDS_A_COMMIT, NULL));
    cr_assert_gt(count_records(sim), acknowledged);
    return met;
}

Test(journal_crash, a_failing_call_is_reported_and_loses_no_commit)
{
    static const int codes[] = {EIO, ENOSPC, EMFILE, EINTR, SIM_SHORT};
    for (guint i = 0; i < 2 * G_N_ELEMENTS(codes); i++) {
        SimFault fault = {.code = codes[i / 2], .lasting = i % 2 == 1};
        while (commit_through(fault))
            fault.skip++;
        cr_assert_gt(fault.skip, 0);
    }
}
