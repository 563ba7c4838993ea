#include "fuse/mount.h"

#include <stdio.h>
#include <sys/mman.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/error.h"
#include "fuse/call.h"

enum {
    MAX_BACKGROUND_REQUESTS = 64,
    READ_AHEAD_BYTES = 1024 * 1024,
    COMPLAINT_MAX_LENGTH = 512
};

static void want(struct fuse_conn_info *connection, guint32 feature, gboolean wanted)
{
#if HAVE_LIBFUSE_3_17
    if (wanted)
        fuse_set_feature_flag(connection, feature);
    else
        fuse_unset_feature_flag(connection, feature);
#else
    connection->want = (connection->want & ~feature) | (wanted ? connection->capable & feature : 0);
#endif
}

/* The kernel's 128 KiB make a long read pay for eight times as many requests. Only root may change
 * that, and the reply to INIT can only lower it again. */
static void widen_read_ahead(const Mount *mount, struct fuse_conn_info *connection)
{
    g_autofree char *path = g_strdup_printf("/sys/class/bdi/%u:%u/read_ahead_kb",
                                            major(mount->device), minor(mount->device));
    int setting = open(path, O_WRONLY | O_CLOEXEC);
    if (setting < 0)
        return;
    if (dprintf(setting, "%d", READ_AHEAD_BYTES / 1024) > 0)
        connection->max_readahead = READ_AHEAD_BYTES;
    close(setting);
}

static void on_init(void *data, struct fuse_conn_info *connection)
{
    /* Promise 3 needs to see O_TRUNC as part of the open. */
    want(connection, FUSE_CAP_ATOMIC_O_TRUNC, TRUE);
    want(connection, FUSE_CAP_PARALLEL_DIROPS, TRUE);
    want(connection, FUSE_CAP_CACHE_SYMLINKS, TRUE);
    /* Content changes only through the kernel, or is announced. */
    want(connection, FUSE_CAP_AUTO_INVAL_DATA, FALSE);
    want(connection, FUSE_CAP_HANDLE_KILLPRIV, FALSE);
    connection->max_write = LOOP_MAX_WRITE_BYTES;
    connection->max_background = MAX_BACKGROUND_REQUESTS;
    widen_read_ahead(data, connection);
}

static struct fuse_session *new_session(Mount *mount, const char *store_path)
{
    const Options *options = store_options(fs_store(mount->fs));
    struct fuse_lowlevel_ops handlers = {.init = on_init};
    name_handlers_install(&handlers);
    file_handlers_install(&handlers);
    directory_handlers_install(&handlers);
    if (!options->noxattr)
        xattr_handlers_install(&handlers);

    g_autofree char *source = g_strconcat("fsname=", store_path, NULL);
    g_autofree char *words = NULL;
    fuse_opt_add_opt_escaped(&words, source);
    fuse_opt_add_opt(&words, "subtype=sifs,default_permissions");
    if (options->kernel_options)
        fuse_opt_add_opt(&words, options->kernel_options);
    if (options->read_only)
        fuse_opt_add_opt(&words, "ro");

    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    fuse_opt_add_arg(&arguments, "sifs");
    fuse_opt_add_arg(&arguments, "-o");
    fuse_opt_add_arg(&arguments, words);
    struct fuse_session *session = fuse_session_new(&arguments, &handlers, sizeof handlers, mount);
    fuse_opt_free_args(&arguments);
    return session;
}

/* The filesystem that is on top at `path`, or 0. It sends no request, as nobody may be serving. */
static dev_t device_at(const char *path)
{
    struct statx status;
    if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0, &status) != 0)
        return 0;
    return makedev(status.stx_dev_major, status.stx_dev_minor);
}

/* libfuse and fusermount3 say why they fail only on standard error, so that is borrowed. */
static gboolean attach(Mount *mount, const char *store_path, const char *mount_point,
                       GError **error)
{
    int complaints = memfd_create("complaints", MFD_CLOEXEC);
    int terminal = complaints >= 0 ? fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0) : -1;
    if (terminal >= 0)
        dup2(complaints, STDERR_FILENO);
    mount->session = new_session(mount, store_path);
    gboolean mounted = mount->session && fuse_session_mount(mount->session, mount_point) == 0;
    mount->device = device_at(mount_point);

    char complaint[COMPLAINT_MAX_LENGTH] = "";
    if (terminal >= 0) {
        dup2(terminal, STDERR_FILENO);
        close(terminal);
        complaint[MAX(pread(complaints, complaint, sizeof complaint - 1, 0), 0)] = '\0';
    }
    if (complaints >= 0)
        close(complaints);
    complaint[strcspn(complaint, "\n")] = '\0';
    return mounted || fail(error, EPERM, "cannot mount at %s: %s", mount_point,
                           *complaint ? complaint : "FUSE refused");
}

/* libfuse unmounts by path unless its descriptor polls as broken. A mount that was detached lazily,
 * or that lives on in another namespace, is still connected while its path leads to some other
 * filesystem, which must stay. A pipe with no reader polls as broken. */
static void unmount(Mount *mount)
{
    int ends[2];
    if (device_at(mount->point) != mount->device && pipe2(ends, O_CLOEXEC) == 0) {
        dup3(ends[1], fuse_session_fd(mount->session), O_CLOEXEC);
        close(ends[0]);
        close(ends[1]);
    }
    fuse_session_unmount(mount->session);
}

Mount *mount_new(Fs *fs, const char *store_path, const char *mount_point, GError **error)
{
    Mount *mount = g_new0(Mount, 1);
    mount->fs = fs;
    mount->point = g_strdup(mount_point);
    g_mutex_init(&mount->lock);
    g_cond_init(&mount->syncs_ended);
    if (!attach(mount, store_path, mount_point, error) ||
        !(mount->loop = loop_new(mount->session, calls_start_syncs, mount, error))) {
        mount_free(mount);
        return NULL;
    }
    mount->activity = activity_new(fs);
    mount->notifier = notifier_new(mount->session);
    fs_observe(fs, notifier_add, mount->notifier);
    return mount;
}

gboolean mount_serve(Mount *mount, GError **error)
{
    gboolean served = loop_run(mount->loop, error);
    notifier_stop(mount->notifier);
    loop_finish(mount->loop);
    calls_wait_for_syncs(mount);
    /* After an unmount no file is open, though some releases were dropped. Otherwise the programs
     * that have files open are about to be cut off, or were by `umount -f`, which leaves a busy
     * mount in place. One that is lazy too looks like any other unmount. */
    if (loop_is_connected(mount->loop) || device_at(mount->point) == mount->device)
        fs_abandon_replacements(mount->fs);
    else
        fs_abandon_unflushed_replacements(mount->fs);
    return served;
}

void mount_stop(Mount *mount)
{
    loop_interrupt(mount->loop);
}

gboolean mount_is_connected(Mount *mount)
{
    return loop_is_connected(mount->loop);
}

void mount_wait_for_kernel(Mount *mount)
{
    notifier_wait(mount->notifier);
}

void mount_free(Mount *mount)
{
    fs_observe(mount->fs, NULL, NULL);
    g_clear_pointer(&mount->notifier, notifier_free);
    if (mount->session) {
        unmount(mount);
        fuse_session_destroy(mount->session);
    }
    directory_handlers_release_all(mount);
    g_clear_pointer(&mount->activity, activity_free);
    g_clear_pointer(&mount->loop, loop_free);
    g_cond_clear(&mount->syncs_ended);
    g_mutex_clear(&mount->lock);
    g_free(mount->point);
    g_free(mount);
}

Activity *mount_activity(Mount *mount)
{
    return mount->activity;
}
