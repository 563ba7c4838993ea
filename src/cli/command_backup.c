/* sifs snapshot and backup: copies of a store that may be in use. */
#include <fcntl.h>
#include <unistd.h>

#include "archive/backup.h"
#include "archive/snapshot.h"
#include "base/units.h"
#include "cli/paths.h"
#include "cli/target.h"

enum {
    LOCK_POLL_MS = 100
};

static gboolean report_to_job(void *data, guint64 done_bytes, guint64 total_bytes, GError **error)
{
    Job *job = data;
    progress_update(&job->progress, done_bytes, total_bytes);
    return job_pause(job, 0, error);
}

/* The second operand, as an absolute path. */
static char *find_destination(Job *job, GError **error)
{
    const char *given = call_operand(job->call, 1);
    g_autofree char *path = job_path(job, given, error);
    if (path && path_below(path, store_path(fs_store(job->fs)))) {
        fail(error, EINVAL, "%s is within the store's own directory; choose a place outside it",
             given);
        return NULL;
    }
    return g_steal_pointer(&path);
}

/* Only a store that crashed is opened for writing, so others may lie on a read-only disk. */
static gboolean run_copy(const Call *call, GError **error)
{
    if (g_str_equal(call_operand(call, 1), "-"))
        return fail(error, ERROR_USAGE, "%s cannot write to a pipe; 'sifs export' can",
                    call->command->name);
    g_autoptr(GError) cause = NULL;
    if (target_read(call, &cause))
        return TRUE;
    return error_is(cause, ERROR_NOT_RECOVERED) ? target_write(call, error)
                                                : fail_with(error, cause);
}

static gboolean snapshot(Job *job, GError **error)
{
    g_autofree char *path = find_destination(job, error);
    return path && snapshot_create(job->fs, path, &(Meter){report_to_job, .data = job}, error);
}

const Command command_snapshot = {
    .name = "snapshot",
    .operands = "TARGET NEW_STORE",
    .summary = "Make an instant, independent, writable copy",
    .description = "NEW_STORE must be absent or empty. On the same filesystem it shares the log\n"
                   "files by hard link; elsewhere they are copied. The store may be in use.",
    .example = "sifs snapshot cache.sifs before-upgrade.sifs",
    .takes_options = TRUE,
    .run = run_copy,
    .body = snapshot,
};

/* J1 in journal.h. What keeps the file from opening is left for the backup to report. */
static gboolean is_being_written(const char *archive)
{
    int fd = open(archive, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0)
        return FALSE;
    struct flock lock = {
        .l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = G_MAXINT64, .l_len = 1};
    gboolean held = fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
    close(fd);
    return held;
}

/* The journal's own wait for the lock cannot be cut short, and would hold up an unmount. It is left
 * only for a backup that takes the lock just after this returns. */
static gboolean await_turn(Job *job, const char *archive, GError **error)
{
    for (gboolean told = FALSE; is_being_written(archive); told = TRUE) {
        if (!told)
            job_warn(job, "waiting for another backup to %s", archive);
        if (!job_pause(job, LOCK_POLL_MS, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean backup(Job *job, GError **error)
{
    g_autofree char *path = find_destination(job, error);
    BackupSummary summary;
    if (!path || !await_turn(job, path, error) ||
        !backup_create(job->fs, path, &(Meter){report_to_job, .data = job}, &summary, error))
        return FALSE;
    if (summary.follows_other_store)
        job_warn(job, "note: generation %u of %s is of another store; each restores as it was",
                 summary.generation - 1, path);
    g_autofree char *added = size_format(summary.added_bytes);
    g_autofree char *whole = size_format(summary.bytes);
    return job_print(job, error, "generation %u: added %s of %s\n", summary.generation, added,
                     whole);
}

const Command command_backup = {
    .name = "backup",
    .operands = "TARGET ARCHIVE",
    .summary = "Add a generation to an archive",
    .description = "Copies only the log files that ARCHIVE lacks, and creates it if it is absent.\n"
                   "The store may be in use. Waits while another backup writes to ARCHIVE.",
    .example = "sifs backup cache.sifs /backups/cache.archive",
    .takes_options = TRUE,
    .run = run_copy,
    .body = backup,
};
