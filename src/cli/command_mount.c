/* sifs mount: whatever can be known to be wrong is refused before anything is changed. */
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/command.h"
#include "cli/daemon.h"
#include "cli/mount_table.h"
#include "cli/paths.h"

#define FUSE_DEVICE "/dev/fuse"
#define FUSE_CONFIG "/etc/fuse.conf"

static gboolean check_apart(const DaemonConfig *config, GError **error)
{
    const char *store = config->store_path;
    const char *point = config->mount_point;
    if (g_str_equal(store, point))
        return fail(error, EINVAL, "the store and the mount point are the same directory, %s",
                    store);
    if (path_below(point, store))
        return fail(error, EINVAL, "the mount point %s is inside the store %s", point, store);
    if (path_below(store, point))
        return fail(error, EINVAL, "the store %s is inside the mount point %s, which would hide it",
                    store, point);
    return TRUE;
}

static gboolean check_index_directory(const DaemonConfig *config, GError **error)
{
    if (!config->options->index_dir)
        return TRUE;
    g_autofree char *index = path_resolve(config->options->index_dir, error);
    if (!index)
        return FALSE;
    if (path_below(index, config->mount_point))
        return fail(error, EINVAL, "index_dir %s is inside the mount point %s, which would hide it",
                    index, config->mount_point);
    if (config->options->read_only || path_below(index, config->store_path))
        return TRUE;
    g_autofree char *inside = g_strconcat(index, "/", NULL);
    g_autofree char *parent = g_path_get_dirname(index);
    return access(inside, W_OK) == 0 || (errno == ENOENT && access(parent, W_OK) == 0) ||
           fail_errno(error, errno, "cannot use index_dir %s", index);
}

static gboolean check_mount_point(const DaemonConfig *config, GError **error)
{
    const char *point = config->mount_point;
    struct stat status;
    if (stat(point, &status) != 0)
        return errno == ENOENT
                   ? fail(error, ENOENT, "the mount point %s does not exist; make it first", point)
                   : fail_errno(error, errno, "cannot use the mount point %s", point);
    if (!S_ISDIR(status.st_mode))
        return fail(error, ENOTDIR, "the mount point %s is not a directory", point);
    if (path_is_store(point) && path_is_store(config->store_path))
        return fail(error, EINVAL,
                    "the mount point %s holds a store of its own, as after a put or import while "
                    "it was not mounted; move that store away, or mount elsewhere",
                    point);
    if (path_is_store(point))
        return fail(error, EINVAL, "%s is a store, not a mount point; the order is STORE DIR",
                    point);
    /* fusermount3 asks this of all but root. */
    if (geteuid() != 0 && access(point, W_OK) != 0)
        return fail_errno(error, errno, "you need write access to the mount point %s", point);
    return TRUE;
}

static gboolean check_fuse_device(GError **error)
{
    int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);
    if (fd >= 0) {
        close(fd);
        return TRUE;
    }
    int cause = errno;
    return fail(error, cause, "cannot open " FUSE_DEVICE ": %s; %s", g_strerror(cause),
                cause == EACCES ? "it needs mode 0666, or mount as root"
                                : "load the fuse module, or give the container the device");
}

static gboolean check_sharing(const Options *options, GError **error)
{
    if (geteuid() == 0 || !options->kernel_options ||
        !g_regex_match_simple("(^|,)allow_(other|root)(,|$)", options->kernel_options, G_REGEX_RAW,
                              0))
        return TRUE;
    /* If the file cannot be read, fusermount3 is left to judge. */
    g_autofree char *settings = NULL;
    if (!g_file_get_contents(FUSE_CONFIG, &settings, NULL, NULL) ||
        g_regex_match_simple("^\\s*user_allow_other\\b", settings, G_REGEX_MULTILINE | G_REGEX_RAW,
                             0))
        return TRUE;
    return fail(error, EPERM,
                "allow_other and allow_root need root, or user_allow_other in " FUSE_CONFIG);
}

/* Ends by clearing the mounts that killed daemons have left at the mount point. */
static gboolean check_mounts(const DaemonConfig *config, GError **error)
{
    for (;;) {
        g_autoptr(MountTable) table = mount_table_read(error);
        if (!table)
            return FALSE;
        if (mount_table_at(table, config->store_path))
            return fail(error, EINVAL, "%s is a mount point, not a store; the order is STORE DIR",
                        config->store_path);
        const MountEntry *entry = mount_table_at(table, config->mount_point);
        if (!entry)
            return TRUE;
        if (!mount_entry_is_dead(entry))
            return fail(error, EBUSY, "%s is in use: the store %s is already mounted there",
                        entry->mount_point, entry->store_path);
        if (!mount_entry_unmount(entry, error))
            return FALSE;
    }
}

static gboolean run_mount(const Call *call, GError **error)
{
    g_auto(Options) options;
    options_init(&options);
    if (!call_options(call, &options, error))
        return FALSE;
    g_autofree char *store = path_resolve(call_operand(call, 0), error);
    g_autofree char *point = store ? path_resolve(call_operand(call, 1), error) : NULL;
    DaemonConfig config = {store, point, &options};
    if (!point || !check_apart(&config, error) || !check_index_directory(&config, error) ||
        !check_fuse_device(error) || !check_sharing(&options, error) ||
        !check_mounts(&config, error) || !check_mount_point(&config, error))
        return FALSE;
    return call_has(call, "foreground") ? daemon_run(&config, error) : daemon_start(&config, error);
}

const Command command_mount = {
    .name = "mount",
    .operands = "STORE DIR",
    .summary = "Mount a store as a directory",
    .description = "Creates the store if STORE is absent or empty. Returns once DIR is usable.\n"
                   "Sizes read as 64M or 1.5GiB, and times as 90s, 1h30m or 7d.",
    .example = "sifs mount ~/thumbnails.sifs ~/thumbnails -o ttl=7d,max_size=10G",
    .flags = (const Flag[]){{"foreground", 'f', NULL, "Stay until the store is unmounted"}, {0}},
    .takes_options = TRUE,
    .run = run_mount,
};
