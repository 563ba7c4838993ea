#include "base/disk.h"

#include "base/error.h"

struct DiskFile {
    const Disk *disk;
    int handle;
    char path[];
};

/* The value of a back-end call, made again while it is interrupted. */
#define UNINTERRUPTED(disk, call, ...)                                                             \
    G_GNUC_EXTENSION({                                                                             \
        gint64 result_;                                                                            \
        do                                                                                         \
            result_ = (disk)->ops->call((disk)->backend, __VA_ARGS__);                             \
        while (result_ == -EINTR);                                                                 \
        result_ == -EDQUOT ? -ENOSPC : result_;                                                    \
    })

static gboolean check(gint64 result, const char *action, const char *path, GError **error)
{
    return result >= 0 || fail_errno(error, (int)-result, "cannot %s %s", action, path);
}

static gboolean made_room(const Disk *disk, gint64 result, gsize wanted_bytes)
{
    return result == -ENOSPC && disk->make_room &&
           disk->make_room(disk->make_room_data, wanted_bytes);
}

DiskFile *disk_open(const Disk *disk, const char *path, DiskMode mode, GError **error)
{
    gint64 handle;
    do
        handle = UNINTERRUPTED(disk, open, path, mode);
    while (made_room(disk, handle, 0));
    if (!check(handle, "open", path, error))
        return NULL;

    gsize path_size = strlen(path) + 1;
    DiskFile *file = g_malloc(sizeof *file + path_size);
    file->disk = disk;
    file->handle = (int)handle;
    memcpy(file->path, path, path_size);
    return file;
}

void disk_close(DiskFile *file)
{
    file->disk->ops->close(file->disk->backend, file->handle);
    g_free(file);
}

const char *disk_path(const DiskFile *file)
{
    return file->path;
}

gssize disk_read_some(DiskFile *file, void *to, gsize length, guint64 offset, GError **error)
{
    gsize done = 0;
    while (done < length) {
        gint64 count = UNINTERRUPTED(file->disk, read, file->handle, (guint8 *)to + done,
                                     length - done, offset + done);
        if (count < 0) {
            fail_errno(error, (int)-count, "cannot read %s at offset %" G_GUINT64_FORMAT,
                       file->path, offset + done);
            return -1;
        }
        if (count == 0)
            break;
        done += (gsize)count;
    }
    return (gssize)done;
}

gboolean disk_read(DiskFile *file, void *to, gsize length, guint64 offset, GError **error)
{
    gssize count = disk_read_some(file, to, length, offset, error);
    if (count >= 0 && (gsize)count < length)
        return fail(error, ERROR_DAMAGED, "%s: cut short at offset %" G_GUINT64_FORMAT, file->path,
                    offset + (gsize)count);
    return count >= 0;
}

GByteArray *disk_read_all(DiskFile *file, gsize limit, GError **error)
{
    guint64 size;
    if (!disk_size(file, &size, error))
        return NULL;
    if (size > limit) {
        fail(error, ERROR_DAMAGED, "%s is too long to be valid", file->path);
        return NULL;
    }
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    if (!disk_read(file, append_room(bytes, (gsize)size), (gsize)size, 0, error))
        return NULL;
    return g_steal_pointer(&bytes);
}

static gboolean write_fully(DiskFile *file, Slice bytes, guint64 offset, gboolean may_make_room,
                            GError **error)
{
    while (bytes.length) {
        gint64 count =
            UNINTERRUPTED(file->disk, write, file->handle, bytes.data, bytes.length, offset);
        if (may_make_room && made_room(file->disk, count, bytes.length))
            continue;
        if (!check(count ? count : -EIO, "write", file->path, error))
            return FALSE;
        bytes = slice_after(bytes, (gsize)count);
        offset += (guint64)count;
    }
    return TRUE;
}

gboolean disk_write(DiskFile *file, Slice bytes, guint64 offset, GError **error)
{
    return write_fully(file, bytes, offset, TRUE, error);
}

gboolean disk_write_if_room(DiskFile *file, Slice bytes, guint64 offset, GError **error)
{
    return write_fully(file, bytes, offset, FALSE, error);
}

gboolean disk_sync(DiskFile *file, GError **error)
{
    return check(UNINTERRUPTED(file->disk, sync, file->handle), "sync", file->path, error);
}

gboolean disk_size(DiskFile *file, guint64 *size, GError **error)
{
    gint64 result = UNINTERRUPTED(file->disk, size, file->handle);
    *size = (guint64)MAX(result, 0);
    return check(result, "measure", file->path, error);
}

gboolean disk_truncate(DiskFile *file, guint64 length, GError **error)
{
    return check(UNINTERRUPTED(file->disk, truncate, file->handle, length), "truncate", file->path,
                 error);
}

gboolean disk_allocate(DiskFile *file, guint64 length, GError **error)
{
    return check(UNINTERRUPTED(file->disk, allocate, file->handle, length), "allocate", file->path,
                 error);
}

gboolean disk_lock(DiskFile *file, DiskLock lock, GError **error)
{
    return check(UNINTERRUPTED(file->disk, lock, file->handle, lock), "lock", file->path, error);
}

void disk_advise(DiskFile *file, DiskAdvice advice, guint64 offset, guint64 length)
{
    file->disk->ops->advise(file->disk->backend, file->handle, advice, offset, length);
}

gboolean disk_make_directory(const Disk *disk, const char *path, GError **error)
{
    gint64 result;
    do
        result = UNINTERRUPTED(disk, make_directory, path);
    while (made_room(disk, result, 0));
    return result == -EEXIST || check(result, "create", path, error);
}

gboolean disk_sync_directory(const Disk *disk, const char *path, GError **error)
{
    return check(UNINTERRUPTED(disk, sync_directory, path), "sync", path, error);
}

static int compare_names(const void *left, const void *right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

GPtrArray *disk_list(const Disk *disk, const char *path, GError **error)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    int result;
    do {
        g_ptr_array_set_size(names, 0);
        result = disk->ops->list(disk->backend, path, names);
    } while (result == -EINTR);
    if (!check(result, "list", path, error))
        return NULL;
    g_ptr_array_sort(names, compare_names);
    return g_steal_pointer(&names);
}

gboolean disk_remove(const Disk *disk, const char *path, GError **error)
{
    gint64 result = UNINTERRUPTED(disk, remove, path);
    return result == -ENOENT || check(result, "remove", path, error);
}

gboolean disk_rename(const Disk *disk, const char *from, const char *to, GError **error)
{
    return check(UNINTERRUPTED(disk, rename, from, to), "rename", from, error);
}

gboolean disk_link(const Disk *disk, const char *from, const char *to, GError **error)
{
    return check(UNINTERRUPTED(disk, link, from, to), "link", from, error);
}

gboolean disk_space(const Disk *disk, const char *path, DiskSpace *space, GError **error)
{
    return check(UNINTERRUPTED(disk, space, path, space), "measure the disk of", path, error);
}
