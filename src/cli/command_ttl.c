/* sifs ttl. It goes through the attribute, so that the kernel decides who may, as for any change to
 * a file. Only a mount with noxattr leaves it to the control socket. */
#include <fcntl.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/units.h"
#include "cli/console.h"
#include "cli/mount_table.h"
#include "cli/paths.h"
#include "cli/target.h"
#include "fs/path.h"

enum {
    LONGEST_LIFETIME_TEXT = 64
};

/* The first operand is a key here. */
static gboolean ttl_by_key(Job *job, GError **error)
{
    g_autoptr(FsPath) path = fs_resolve(job->fs, call_operand(job->call, 0), error);
    if (!path)
        return FALSE;
    const FsStat *stat = fs_path_stat(path);
    const char *lifetime = call_operand(job->call, 1);
    gint64 ttl_ms = 0;
    if (lifetime)
        return lifetime_parse(lifetime, &ttl_ms, error) &&
               fs_set_ttl(job->fs, stat->st.st_ino, ttl_ms, error);
    g_autofree char *text = lifetime_format(stat->ttl_ms);
    return job_print(job, error, "%s\n", text);
}

static gboolean ask_daemon(const MountEntry *mount, const char *path, const char *lifetime,
                           GError **error)
{
    g_autoptr(Call) call = call_new(&command_ttl);
    g_ptr_array_add(call->operands,
                    g_build_filename(mount->root, path_below(path, mount->mount_point), NULL));
    if (lifetime)
        g_ptr_array_add(call->operands, g_strdup(lifetime));
    Target target = target_of(call, lifetime ? TARGET_WRITE : TARGET_MOUNTED);
    target.path = mount->store_path;
    return target_run(call, &target, error);
}

static gboolean show_attribute(const char *path, GError **error)
{
    char text[LONGEST_LIFETIME_TEXT + 1] = {0};
    if (getxattr(path, FS_TTL_XATTR, text, LONGEST_LIFETIME_TEXT) < 0 && errno != ENODATA)
        return fail_errno(error, errno, "%s", path);
    g_autofree char *line = g_strconcat(*text ? text : "none", "\n", NULL);
    return console_print(line, error);
}

/* Any directory of the mount will do: they share one log. The file may have expired by now. */
static gboolean sync_parent(const MountEntry *mount, const char *path, GError **error)
{
    g_autofree char *parent =
        g_str_equal(path, mount->mount_point) ? g_strdup(path) : g_path_get_dirname(path);
    int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return fail_errno(error, errno, "the lifetime is set, but %s cannot be synced", parent);
    gboolean synced = fsync(fd) == 0 || fail_errno(error, errno, "cannot sync %s", parent);
    close(fd);
    return synced;
}

static gboolean set_attribute(const MountEntry *mount, const char *path, const char *lifetime,
                              GError **error)
{
    if (setxattr(path, FS_TTL_XATTR, lifetime, strlen(lifetime), 0) != 0)
        return fail_errno(error, errno, "cannot set the lifetime of %s", path);
    return sync_parent(mount, path, error);
}

static gboolean run_ttl(const Call *call, GError **error)
{
    const char *lifetime = call_operand(call, 1);
    gint64 ttl_ms = 0;
    if (lifetime && !lifetime_parse(lifetime, &ttl_ms, error))
        return blame_usage(error);
    g_autofree char *path = path_resolve(call_operand(call, 0), error);
    g_autoptr(MountTable) table = path ? mount_table_read(error) : NULL;
    if (!table)
        return FALSE;
    const MountEntry *mount = mount_table_holding(table, path);
    if (!mount)
        return fail(error, EINVAL, "%s is not on a sifs mount; without one, use 'sifs put --ttl'",
                    path);
    g_autoptr(GError) cause = NULL;
    if (lifetime ? set_attribute(mount, path, lifetime, &cause) : show_attribute(path, &cause))
        return TRUE;
    return error_is(cause, EOPNOTSUPP) ? ask_daemon(mount, path, lifetime, error)
                                       : fail_with(error, cause);
}

const Command command_ttl = {
    .name = "ttl",
    .operands = "PATH [TIME]",
    .summary = "Show or set a lifetime",
    .description = "PATH is on a mount. A file's lifetime counts from its last write; that of a\n"
                   "directory is the default for new files anywhere below it. TIME reads as 90s,\n"
                   "1h30m or 7d, and none clears it.",
    .example = "sifs ttl ~/thumbnails/large 7d",
    .run = run_ttl,
    .body = ttl_by_key,
};
