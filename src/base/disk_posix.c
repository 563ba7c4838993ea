/* The back end that reaches the operating system. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/disk.h"

static int status_of(int result)
{
    return result < 0 ? -errno : result;
}

/* Not every filesystem has O_TMPFILE, so the file has a name for a moment. */
static int open_scratch(const char *directory)
{
    g_autofree char *path = g_build_filename(directory, "scratch.XXXXXX", NULL);
    int handle = status_of(g_mkstemp_full(path, O_RDWR | O_CLOEXEC, 0600));
    if (handle >= 0)
        unlink(path);
    return handle;
}

/* A file that root adds to a user's store must stay usable by that user. */
static void adopt_owner_of_parent(const char *path, int handle)
{
    if (geteuid() != 0)
        return;
    g_autofree char *directory = g_path_get_dirname(path);
    struct stat parent;
    if (stat(directory, &parent) == 0 && parent.st_uid != 0 && (parent.st_mode & 0777) == 0700) {
        int ignored G_GNUC_UNUSED = fchown(handle, parent.st_uid, parent.st_gid);
    }
}

static int open_new(const char *path)
{
    int handle = status_of(open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (handle >= 0)
        adopt_owner_of_parent(path, handle);
    return handle;
}

static int posix_open(void *backend, const char *path, DiskMode mode)
{
    if (mode == DISK_SCRATCH)
        return open_scratch(path);
    if (mode == DISK_CREATE || mode == DISK_CREATE_NEW) {
        int handle = open_new(path);
        if (handle != -EEXIST || mode == DISK_CREATE_NEW)
            return handle;
    }
    int flags = (mode == DISK_READ ? O_RDONLY : O_RDWR) | O_CLOEXEC;
    int handle = status_of(open(path, flags | O_NOATIME));
    return handle == -EPERM ? status_of(open(path, flags)) : handle;
}

static void posix_close_handle(void *backend, int handle)
{
    close(handle);
}

static gssize posix_read(void *backend, int handle, void *to, gsize length, guint64 offset)
{
    gssize count = pread(handle, to, length, (off_t)offset);
    return count < 0 ? -errno : count;
}

static gssize posix_write(void *backend, int handle, const void *from, gsize length, guint64 offset)
{
    gssize count = pwrite(handle, from, length, (off_t)offset);
    return count < 0 ? -errno : count;
}

static int posix_sync(void *backend, int handle)
{
    return status_of(fdatasync(handle));
}

static gint64 posix_size(void *backend, int handle)
{
    struct stat status;
    return fstat(handle, &status) < 0 ? -errno : status.st_size;
}

static int posix_truncate(void *backend, int handle, guint64 length)
{
    return status_of(ftruncate(handle, (off_t)length));
}

static int posix_allocate(void *backend, int handle, guint64 length)
{
    return status_of(fallocate(handle, 0, 0, (off_t)length));
}

static int posix_lock(void *backend, int handle, DiskLock lock)
{
    if (lock == DISK_LOCK_TRY)
        return status_of(flock(handle, LOCK_EX | LOCK_NB));
    struct flock range = {
        .l_type = lock == DISK_LOCK_LAST_BYTE ? F_WRLCK : F_UNLCK,
        .l_whence = SEEK_SET,
        .l_start = G_MAXINT64,
        .l_len = 1,
    };
    return status_of(fcntl(handle, F_OFD_SETLKW, &range));
}

static void posix_advise(void *backend, int handle, DiskAdvice advice, guint64 offset,
                         guint64 length)
{
    if (advice == DISK_WILL_READ)
        posix_fadvise(handle, (off_t)offset, (off_t)length, POSIX_FADV_WILLNEED);
    else
        sync_file_range(handle, (off_t)offset, (off_t)length, SYNC_FILE_RANGE_WRITE);
}

static int posix_sync_directory(void *backend, const char *path)
{
    int handle = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (handle < 0)
        return -errno;
    int status = status_of(fsync(handle));
    close(handle);
    return status;
}

static int posix_list(void *backend, const char *path, GPtrArray *names)
{
    DIR *directory = opendir(path);
    if (!directory)
        return -errno;
    for (;;) {
        errno = 0;
        const struct dirent *entry = readdir(directory);
        if (!entry)
            break;
        if (!g_str_equal(entry->d_name, ".") && !g_str_equal(entry->d_name, ".."))
            g_ptr_array_add(names, g_strdup(entry->d_name));
    }
    int status = -errno;
    closedir(directory);
    return status;
}

static gboolean is_unused(const char *directory)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    return posix_list(NULL, directory, names) == 0 &&
           (names->len == 0 || (names->len == 1 && g_str_equal(names->pdata[0], "lost+found")));
}

static int posix_make_directory(void *backend, const char *path)
{
    int status = status_of(mkdir(path, 0700));
    int handle = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (handle < 0)
        return status;
    struct stat found;
    if (status == 0)
        adopt_owner_of_parent(path, handle);
    else if (fstat(handle, &found) == 0 && found.st_mode & (S_IRWXG | S_IRWXO) && is_unused(path))
        fchmod(handle, found.st_mode & (S_ISGID | S_IRWXU));
    close(handle);
    return status;
}

static int posix_remove(void *backend, const char *path)
{
    return status_of(remove(path));
}

static int posix_rename(void *backend, const char *from, const char *to)
{
    return status_of(rename(from, to));
}

static int posix_link(void *backend, const char *from, const char *to)
{
    return status_of(link(from, to));
}

static int posix_space(void *backend, const char *path, DiskSpace *space)
{
    struct statvfs status;
    if (statvfs(path, &status) < 0)
        return -errno;
    space->total_bytes = (guint64)status.f_blocks * status.f_frsize;
    space->free_bytes = (guint64)status.f_bavail * status.f_frsize;
    return 0;
}

const DiskOps disk_posix_ops = {
    .open = posix_open,
    .close = posix_close_handle,
    .read = posix_read,
    .write = posix_write,
    .sync = posix_sync,
    .size = posix_size,
    .truncate = posix_truncate,
    .allocate = posix_allocate,
    .lock = posix_lock,
    .advise = posix_advise,
    .make_directory = posix_make_directory,
    .sync_directory = posix_sync_directory,
    .list = posix_list,
    .remove = posix_remove,
    .rename = posix_rename,
    .link = posix_link,
    .space = posix_space,
};
