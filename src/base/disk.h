/* The one interface for disk I/O. Tests replace its back end with a faulty disk.
 *
 * The disk_* functions retry on EINTR, finish short reads and writes, and name the path in their
 * errors. Any thread may call them. Nothing is durable until it is synced: a file's bytes and
 * length by disk_sync, its name by disk_sync_directory. */
#pragma once

#include "base/bytes.h"

typedef enum {
    DISK_READ,       /* an existing file, to read */
    DISK_WRITE,      /* an existing file, to read and write */
    DISK_CREATE,     /* the same, created with mode 0600 if it is absent */
    DISK_CREATE_NEW, /* a file that must not exist yet */
    DISK_SCRATCH,    /* a file with no name, in the directory `path` */
} DiskMode;

typedef enum {
    DISK_LOCK_TRY,            /* the whole file, until it is closed; EAGAIN if another holds it */
    DISK_LOCK_LAST_BYTE,      /* byte 2^63 - 1, owned by this open file; waits for it */
    DISK_LOCK_DROP_LAST_BYTE, /* lets go of that byte */
} DiskLock;

typedef enum {
    DISK_WILL_READ,       /* start reading a range into the page cache */
    DISK_START_WRITEBACK, /* start writing a range out; this promises nothing */
} DiskAdvice;

typedef struct {
    guint64 total_bytes;
    guint64 free_bytes;
} DiskSpace;

/* A back end. Each call acts as the system call it is named after, and returns a count, a handle
 * or zero, or else a negated errno value. Paths are as the caller gave them. */
typedef struct {
    int (*open)(void *backend, const char *path, DiskMode mode);
    void (*close)(void *backend, int handle);
    gssize (*read)(void *backend, int handle, void *to, gsize length, guint64 offset);
    gssize (*write)(void *backend, int handle, const void *from, gsize length, guint64 offset);
    int (*sync)(void *backend, int handle);
    gint64 (*size)(void *backend, int handle);
    int (*truncate)(void *backend, int handle, guint64 length);
    int (*allocate)(void *backend, int handle, guint64 length);
    int (*lock)(void *backend, int handle, DiskLock lock);
    void (*advise)(void *backend, int handle, DiskAdvice advice, guint64 offset, guint64 length);
    int (*make_directory)(void *backend, const char *path);
    int (*sync_directory)(void *backend, const char *path);
    int (*list)(void *backend, const char *path, GPtrArray *names); /* adds g_strdup'd names */
    int (*remove)(void *backend, const char *path);                 /* a file or empty directory */
    int (*rename)(void *backend, const char *from, const char *to);
    int (*link)(void *backend, const char *from, const char *to);
    int (*space)(void *backend, const char *path, DiskSpace *space);
} DiskOps;

typedef struct {
    const DiskOps *ops;
    void *backend;
    /* Optional. Called when a write or a create meets a full disk; it is tried again for as long
     * as this frees some room and returns TRUE. */
    gboolean (*make_room)(void *data, gsize wanted_bytes);
    void *make_room_data;
} Disk;

/* The operating system's. */
extern const DiskOps disk_posix_ops;

typedef struct DiskFile DiskFile;

/* `disk` must outlive the file. */
DiskFile *disk_open(const Disk *disk, const char *path, DiskMode mode, GError **error);
void disk_close(DiskFile *file);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(DiskFile, disk_close)

const char *disk_path(const DiskFile *file);

/* Reads `length` bytes, or fewer only at the end of the file. Returns the count, or -1. */
gssize disk_read_some(DiskFile *file, void *to, gsize length, guint64 offset, GError **error);

/* Reads exactly `length` bytes. A file that ends before them is ERROR_DAMAGED. */
gboolean disk_read(DiskFile *file, void *to, gsize length, guint64 offset, GError **error);

/* The whole file; ERROR_DAMAGED if it is longer than `limit`. */
GByteArray *disk_read_all(DiskFile *file, gsize limit, GError **error);

/* After a failure, any part of the bytes may have been written. An exceeded quota is ENOSPC. */
gboolean disk_write(DiskFile *file, Slice bytes, guint64 offset, GError **error);

/* The same, but without calling make_room. */
gboolean disk_write_if_room(DiskFile *file, Slice bytes, guint64 offset, GError **error);

/* A failure may have dropped unsynced bytes, and a second call may then succeed without them. */
gboolean disk_sync(DiskFile *file, GError **error);

gboolean disk_size(DiskFile *file, guint64 *size, GError **error);
gboolean disk_truncate(DiskFile *file, guint64 length, GError **error);

/* Makes the first `length` bytes occupy disk space. EOPNOTSUPP where that cannot be done. */
gboolean disk_allocate(DiskFile *file, guint64 length, GError **error);

gboolean disk_lock(DiskFile *file, DiskLock lock, GError **error);
void disk_advise(DiskFile *file, DiskAdvice advice, guint64 offset, guint64 length);

/* Makes a directory with mode 0700, unless the name exists. An empty one that is there is closed to
 * other users, as far as that is allowed. */
gboolean disk_make_directory(const Disk *disk, const char *path, GError **error);
gboolean disk_sync_directory(const Disk *disk, const char *path, GError **error);

/* The names in a directory, sorted, without "." and "..". */
GPtrArray *disk_list(const Disk *disk, const char *path, GError **error);

/* Removes a file or an empty directory, unless it is already absent. */
gboolean disk_remove(const Disk *disk, const char *path, GError **error);
gboolean disk_rename(const Disk *disk, const char *from, const char *to, GError **error);
gboolean disk_link(const Disk *disk, const char *from, const char *to, GError **error);
gboolean disk_space(const Disk *disk, const char *path, DiskSpace *space, GError **error);
