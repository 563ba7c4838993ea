#include "crash/sweep.h"

#include "crash/workload.h"

enum {
    KILL_ONE_IN = 3,
    STEPS_AFTER_FAULT = 6
};

#define READS (SIM_OPEN | SIM_READ | SIM_LIST | SIM_ASK)
#define SYNCS (SIM_SYNC | SIM_SYNC_DIRECTORY)
#define OPENS (SIM_OPEN | SIM_CREATE | SIM_LIST | SIM_SYNC_DIRECTORY)
#define TAKERS_OF_ROOM (SIM_CREATE | SIM_WRITE | SIM_ALLOCATE | SIM_NAME)

/* Their number shares no factor with WORKLOAD_KINDS, so that in time each meets every kind. */
static const SimFault faults[] = {
    {EIO, .only = SYNCS},
    {EIO, .only = SIM_CHANGES & ~SYNCS},
    {EIO, .only = READS},
    {ENOSPC, .only = TAKERS_OF_ROOM},
    {ENOSPC, .only = SIM_SYNC},
    {EMFILE, .only = OPENS},
    {EINTR, .only = READS | SIM_CHANGES},
    {SIM_SHORT, .only = SIM_READ | SIM_WRITE},
    {EIO, .only = READS | SIM_CHANGES},
};

/* One run of a workload. */
typedef struct {
    Sweep *sweep;
    Workload *workload;
    Program *program;
    GRand *random;
    GError *failure; /* found inside an I/O call */
    guint64 calls;

    SimFault fault;
    char *fault_call; /* set once the fault has struck */
    gboolean fault_lifted;
} Run;

static Run run_start(Sweep *sweep, guint32 seed)
{
    Workload *workload = workload_new(seed, sweep->verbose);
    return (Run){sweep, workload, workload->program, .random = g_rand_new_with_seed(~seed)};
}

static void run_clear(Run *run)
{
    workload_free(run->workload);
    g_rand_free(run->random);
    g_clear_error(&run->failure);
    g_free(run->fault_call);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Run, run_clear)

static gboolean check_crash(Run *run, SimCrash crash, GError **error)
{
    return recovery_check(run->program, crash, run->random, &run->sweep->crashes, error);
}

static gboolean is_full_disk(const Run *run, const GError *cause)
{
    return workload_fills_disk(run->workload) &&
           (error_is(cause, ENOSPC) || error_is(cause, ECANCELED));
}

/* Goes on, after a failure, from what the store shows. */
static gboolean resume(Run *run, GError **error)
{
    Program *program = run->program;
    return (program->fs || program_start(program, error)) &&
           program_look(program, program->model->acknowledged, error);
}

/* Crashes */

static void crash_here(void *data, SimCall call, const char *path)
{
    Run *run = data;
    if (!(call & SIM_CHANGES) || run->failure)
        return;
    if (run->sweep->verbose)
        g_print("    call %" G_GUINT64_FORMAT ": %s %s\n", run->calls, sim_call_name(call), path);
    gboolean kill_too = g_rand_int_range(run->random, 0, KILL_ONE_IN) == 0;
    if (!check_crash(run, SIM_POWER_CUT, &run->failure) ||
        (kill_too && !check_crash(run, SIM_KILL, &run->failure)))
        g_prefix_error(&run->failure, "before call %" G_GUINT64_FORMAT " (%s %s), ", run->calls,
                       sim_call_name(call), path);
    run->calls++;
}

static gboolean step_with_crashes(Run *run, GError **error)
{
    sim_disk_observe(run->program->disk, crash_here, run);
    g_autoptr(GError) cause = NULL;
    if (!workload_step(run->workload, &cause) && is_full_disk(run, cause)) {
        g_clear_error(&cause);
        program_give_up(run->program);
        resume(run, &cause);
    }
    if (run->failure || cause)
        return fail_with(error, run->failure ? run->failure : cause);
    return TRUE;
}

gboolean sweep_crashes(Sweep *sweep, guint32 seed, GError **error)
{
    g_auto(Run) run = run_start(sweep, seed);
    for (guint step = 0; step < workload_length(run.workload); step++) {
        if (!step_with_crashes(&run, error)) {
            g_prefix_error(error, "%s: ", workload_name(run.workload));
            return FALSE;
        }
    }
    return check_crash(&run, SIM_POWER_CUT, error) && check_crash(&run, SIM_KILL, error);
}

/* Faults */

/* The run counts the calls, because a workload that crashes goes through several disks. */
static void strike_here(void *data, SimCall call, const char *path)
{
    Run *run = data;
    if (run->sweep->verbose)
        g_print("    %s %s\n", sim_call_name(call), path);
    if (!(call & run->fault.only) || run->calls++ != run->fault.skip)
        return;
    if (run->sweep->verbose)
        g_print("    the fault strikes\n");
    run->fault_call = g_strdup_printf("%s %s", sim_call_name(call), path);
    SimFault now = run->fault;
    now.skip = 0;
    sim_disk_set_fault(run->program->disk, now);
}

static gboolean is_harmless(const SimFault *fault)
{
    return fault->code == EINTR || fault->code == SIM_SHORT;
}

static gboolean may_fail_a_sync(const SimFault *fault)
{
    return (fault->only & SIM_SYNC) && !is_harmless(fault);
}

static gboolean has_failed_a_sync(const Run *run)
{
    return may_fail_a_sync(&run->fault) && g_str_has_prefix(run->fault_call, "sync");
}

static gboolean names_the_fault(const Run *run, const GError *cause)
{
    return strstr(cause->message, g_strerror(run->fault.code)) || error_is(cause, run->fault.code);
}

/* While the fault is in force, nothing may hang, and a read that succeeds must be right. */
static gboolean check_during_fault(Run *run, GError **error)
{
    Program *program = run->program;
    g_autoptr(State) found = state_read(program->fs, NULL);
    if (found && !model_check(program->model, found, program->model->acknowledged,
                              program_now_ms(program), error))
        return FALSE;
    store_compact(fs_store(program->fs), NULL);
    return TRUE;
}

/* Sets `read_only`, and if it is, checks that writes are refused with the cause. */
static gboolean check_refusal(Run *run, gboolean *read_only, GError **error)
{
    g_autoptr(GError) refusal = NULL;
    store_check_writable(fs_store(run->program->fs), 0, &refusal);
    *read_only = error_is(refusal, EROFS);
    if (!*read_only)
        return !has_failed_a_sync(run) ||
               fail(error, BROKEN_PROMISE, "the store takes writes after a failed sync");
    /* A manifest that cannot be read may mean that another host has taken the store over. */
    if (!(run->fault.only & SIM_CHANGES) && !strstr(refusal->message, "manifest"))
        return fail(error, BROKEN_PROMISE, "a failed read made it read-only: %s", refusal->message);

    g_autofree char *reports = sim_disk_reports(run->program->disk);
    if (!names_the_fault(run, refusal) || !strstr(reports, g_strerror(run->fault.code)))
        return fail(error, BROKEN_PROMISE, "it does not say why it is read-only: %s",
                    refusal->message);
    FsStep put = {FS_STEP_PUT, .path = "refused"};
    return !fs_apply(run->program->fs, &put, 1, NULL) ||
           fail(error, BROKEN_PROMISE, "a read-only store took a write");
}

static gboolean outlive_fault(Run *run, GError **error)
{
    Program *program = run->program;
    program_give_up(program);
    if (program->fs && !check_during_fault(run, error))
        return FALSE;
    if (may_fail_a_sync(&run->fault))
        program->model->acknowledged = program->model->synced;
    if (run->fault.lasting && g_rand_boolean(run->random))
        program_abandon(program);

    sim_disk_set_fault(program->disk, (SimFault){0});
    run->fault_lifted = TRUE;
    gboolean read_only = FALSE;
    if (program->fs && !check_refusal(run, &read_only, error))
        return FALSE;
    if (read_only)
        program_abandon(program);
    return (g_rand_boolean(run->random) || check_crash(run, SIM_POWER_CUT, error)) &&
           resume(run, error);
}

static gboolean is_struck(const Run *run)
{
    return run->fault_call && !run->fault_lifted && !is_harmless(&run->fault);
}

static gboolean step_with_fault(Run *run, GError **error)
{
    sim_disk_observe(run->program->disk, strike_here, run);
    g_autoptr(GError) cause = NULL;
    if (!workload_step(run->workload, &cause) && is_full_disk(run, cause)) {
        program_give_up(run->program);
        if (is_struck(run))
            return outlive_fault(run, error);
        g_clear_error(&cause);
        resume(run, &cause);
    }
    if (!cause)
        return !is_struck(run) || !has_failed_a_sync(run) || outlive_fault(run, error);
    if (run->sweep->verbose)
        g_print("    failed: %s\n", cause->message);
    if (is_struck(run) && (names_the_fault(run, cause) || error_is(cause, ECANCELED)))
        return outlive_fault(run, error);
    return fail_with(error, cause);
}

static gboolean run_with_fault(Run *run, GError **error)
{
    guint steps_left = workload_length(run->workload) / 2;
    for (guint after_fault = 0; after_fault < STEPS_AFTER_FAULT;) {
        if (!run->fault_call && steps_left-- == 0)
            return TRUE;
        if (!step_with_fault(run, error))
            return FALSE;
        after_fault += run->fault_call != NULL;
    }
    if (is_struck(run) && !outlive_fault(run, error))
        return FALSE;
    return (!run->program->fs || program_sync(run->program, error)) &&
           check_crash(run, SIM_POWER_CUT, error);
}

gboolean sweep_faults(Sweep *sweep, guint32 seed, GError **error)
{
    SimFault fault = faults[seed % G_N_ELEMENTS(faults)];
    for (guint turn = 0;; turn++) {
        g_auto(Run) run = run_start(sweep, seed);
        g_rand_set_seed(run.random, seed + turn);
        run.fault = fault;
        run.fault.skip = turn / 2;
        run.fault.lasting = turn % 2 != 0;
        if (!run_with_fault(&run, error)) {
            g_prefix_error(error, "%s: with \"%s\" %s call %u (%s): ", workload_name(run.workload),
                           fault.code == SIM_SHORT ? "short" : g_strerror(fault.code),
                           run.fault.lasting ? "from" : "at", turn / 2,
                           run.fault_call ? run.fault_call : "not reached");
            return FALSE;
        }
        if (!run.fault_call)
            return TRUE;
        sweep->faults++;
    }
}
