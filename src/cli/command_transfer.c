/* sifs import and export. The user's process opens the tar file, so it needs the
 * rights of the user alone, and may be a pipe. */
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

#include "archive/journal.h"
#include "archive/transfer.h"
#include "cli/console.h"
#include "cli/mount_table.h"
#include "cli/paths.h"
#include "cli/target.h"

static gssize read_input(void *job, void *to, gsize length, GError **error)
{
    return job_read(job, to, length, error);
}

static gboolean write_output(void *job, Slice bytes, GError **error)
{
    return job_write(job, bytes, error);
}

static void warn_user(void *job, const char *message)
{
    job_warn(job, "%s", message);
}

static gboolean proceed(void *job, GError **error)
{
    return !((Job *)job)->mount || job_pause(job, 0, error);
}

static Transfer transfer_of(Job *job)
{
    return (Transfer){read_input, write_output, warn_user, proceed, job, job->progress};
}

/* import */

/* Its second operand is not the user's: it is the absolute path of a directory, or else the size of
 * the tar file on its input, which is 0 if that is not known. */
static gboolean import(Job *job, GError **error)
{
    Transfer transfer = transfer_of(job);
    const char *source = call_operand(job->call, 1);
    if (!g_path_is_absolute(source))
        return import_tar(job->fs, &transfer, g_ascii_strtoull(source, NULL, 10), error);
    g_autofree char *directory = job_path(job, source, error);
    return directory &&
           import_directory(job->fs, &transfer, directory, job_mount_point(job), error);
}

static gboolean import_from(const Call *call, int fd, GError **error)
{
    const char *name = call_operand(call, 1);
    struct stat status;
    if (fstat(fd, &status) != 0)
        return fail_errno(error, errno, "cannot read %s", name);
    if (isatty(fd))
        return fail(error, ERROR_USAGE, "the input is a terminal, not a tar file");
    char *source =
        S_ISDIR(status.st_mode)
            ? path_resolve(name, error)
            : g_strdup_printf("%jd", S_ISREG(status.st_mode) ? (intmax_t)status.st_size : 0);
    if (!source)
        return FALSE;

    g_autoptr(Call) passed_on = call_new(call->command);
    g_ptr_array_add(passed_on->operands, g_strdup(call_operand(call, 0)));
    g_ptr_array_add(passed_on->operands, source);
    for (guint i = 0; i < call->flags->len; i++)
        g_ptr_array_add(passed_on->flags, g_strdup(call->flags->pdata[i]));
    Target target = target_of(passed_on, TARGET_CREATE);
    target.input_fd = fd;
    /* The input may come from a command that needs the store first. */
    console_await_input(&(Console){.input_fd = fd}, -1);
    return target_run(passed_on, &target, error);
}

static gboolean run_import(const Call *call, GError **error)
{
    const char *name = call_operand(call, 1);
    if (g_str_equal(name, "-"))
        return import_from(call, STDIN_FILENO, error);
    if (path_is_store(name)) {
        return fail(error, ERROR_USAGE, "%s is a store; the target comes first, then the source",
                    name);
    }
    int fd = open(name, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0)
        return fail_errno(error, errno, "cannot read %s", name);
    gboolean imported = import_from(call, fd, error);
    close(fd);
    return imported;
}

const Command command_import = {
    .name = "import",
    .operands = "TARGET SOURCE",
    .summary = "Copy in a directory or a tar file",
    .description =
        "SOURCE is a directory, a tar file (plain, gzip, xz, zstd, bzip2 or lz4), or - for\n"
        "a tar file on standard input. Modes, owners, times, links, extended attributes\n"
        "and holes are kept. Files of the same name are replaced, each whole or not at\n"
        "all. Creates the store if TARGET is absent or empty.",
    .example = "sifs import cache.sifs tiles.tar.zst",
    .takes_options = TRUE,
    .run = run_import,
    .body = import,
};

/* export */

static gboolean export(Job *job, GError **error)
{
    Transfer transfer = transfer_of(job);
    return export_tar(job->fs, &transfer, call_operand(job->call, 1), error);
}

static gboolean export_to(const Call *call, int fd, GError **error)
{
    if (isatty(fd))
        return fail(error, ERROR_USAGE,
                    "the output is a terminal, which is no place for a tar file");
    Target target = target_of(call, TARGET_READ);
    target.output_fd = fd;
    target.progress_unit = PROGRESS_ITEMS;
    return target_run(call, &target, error);
}

/* `path` may be `draft` itself. */
static gboolean put_in_place(int fd, const char *draft, const char *path, GError **error)
{
    if (fsync(fd) != 0)
        return fail_errno(error, errno, "cannot write %s", path);
    Env env = env_default();
    g_autofree char *directory = g_path_get_dirname(path);
    return disk_rename(&env.disk, draft, path, error) &&
           disk_sync_directory(&env.disk, directory, error);
}

/* An earlier export of the same name stays until this one is whole: it may have the only copy of an
 * entry that was left out. `earlier` may be NULL. */
static gboolean export_to_file(const Call *call, const struct stat *earlier, GError **error)
{
    const char *name = call_operand(call, 1);
    g_autofree char *path = path_resolve(name, error);
    if (!path)
        return FALSE;
    g_autofree char *draft = g_strconcat(path, ".partial-XXXXXX", NULL);
    int fd = g_mkstemp_full(draft, O_WRONLY | O_CLOEXEC,
                            earlier ? (int)(earlier->st_mode & 0777) : 0666);
    if (fd < 0)
        return fail_errno(error, errno, "cannot write %s", name);

    g_autoptr(GError) failure = NULL;
    gboolean whole = export_to(call, fd, &failure) || error_is(failure, ERROR_ENTRIES_LEFT_OUT);
    gboolean aside = failure && earlier && earlier->st_size > 0;
    gboolean placed = whole && put_in_place(fd, draft, aside ? draft : path, error);
    close(fd);
    if (!placed)
        unlink(draft);
    if (whole && !placed)
        return FALSE;
    if (placed && aside)
        return fail(error, failure->code, "%s, to %s; %s is as it was", failure->message, draft,
                    name);
    return !failure || fail_with(error, failure);
}

/* Inside a store the file could replace one of the store's own, and on its mount it would be
 * exported into itself. */
static gboolean check_outside(const Call *call, GError **error)
{
    const char *name = call_operand(call, 1);
    g_autofree char *path = path_resolve(name, error);
    g_autofree char *target = path ? path_resolve(call_operand(call, 0), error) : NULL;
    g_autoptr(MountTable) table = target ? mount_table_read(error) : NULL;
    if (!table)
        return FALSE;
    const MountEntry *mounted = mount_table_at(table, target);
    const char *store = mounted ? mounted->store_path : target;
    const MountEntry *holding = mount_table_holding(table, path);
    if ((path_is_store(store) && path_below(path, store)) ||
        (holding && g_str_equal(holding->store_path, store)))
        return fail(error, EINVAL, "%s is inside the store; choose a place outside it", name);
    return TRUE;
}

/* Typing export for backup must not cost every generation. */
static gboolean check_not_backup(const char *name, GError **error)
{
    Env env = env_default();
    g_autoptr(GError) cause = NULL;
    g_autoptr(Journal) archive = journal_open(&env.disk, name, JOURNAL_SALVAGE, &cause);
    if (archive ? journal_count(archive) == 0 : !error_is(cause, ERROR_TOO_NEW))
        return TRUE;
    return fail(error, EEXIST,
                "%s is a backup archive; add to it with sifs backup, or choose another name", name);
}

/* A device may hold the bytes back, and report a failure only at the sync or the close. */
static gboolean export_to_special(const Call *call, GError **error)
{
    const char *name = call_operand(call, 1);
    int fd = open(name, O_WRONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0)
        return fail_errno(error, errno, "cannot write %s", name);
    g_autoptr(GError) failure = NULL;
    export_to(call, fd, &failure);
    int cause = fsync(fd) == 0 || errno == EINVAL || errno == EROFS ? 0 : errno;
    if (close(fd) != 0)
        cause = errno;
    if (cause)
        return fail_errno(error, cause, "cannot write %s", name);
    return !failure || fail_with(error, failure);
}

static gboolean run_export(const Call *call, GError **error)
{
    const char *name = call_operand(call, 1);
    if (g_str_equal(name, "-"))
        return export_to(call, STDOUT_FILENO, error);
    struct stat earlier;
    gboolean exists = stat(name, &earlier) == 0;
    if (!exists)
        return check_outside(call, error) && export_to_file(call, NULL, error);
    if (!S_ISREG(earlier.st_mode))
        return export_to_special(call, error);
    /* A rename asks no leave of the file that it replaces. */
    if (access(name, W_OK) != 0)
        return fail_errno(error, errno, "cannot write %s", name);
    return check_outside(call, error) && check_not_backup(name, error) &&
           export_to_file(call, &earlier, error);
}

const Command command_export = {
    .name = "export",
    .operands = "TARGET FILE",
    .summary = "Copy everything out as a tar file",
    .description =
        "FILE is - for standard output. One that ends in .gz, .xz, .zst, .bz2 or .lz4 is\n"
        "compressed. A damaged file is named and left out, and the exit status is 1.",
    .example = "sifs export cache.sifs tiles.tar.zst",
    .takes_options = TRUE,
    .run = run_export,
    .body = export,
};
