/* Files and directories, kept as keys in a Store. keys.h has the mapping.
 *
 * Files are named by inode number, as in FUSE, and numbers are never reused. A call that gives an
 * FsStat through a name takes a reference on that inode for the caller, who drops it with
 * fs_forget. An inode number may be used only while it is referenced, and a directory only while
 * its ancestors are too; FS_ROOT always is. path.h does this bookkeeping for callers with paths.
 *
 * Errors carry the errno that the system call would give. Permissions are the caller's to check.
 * Every call is thread-safe. A change is in the log when its call returns, except for what is
 * written through a handle: see fs_flush. No call syncs, sync_writes or not: the caller does, with
 * store_sync, so that it need not keep a thread waiting. */
#pragma once

#include <sys/stat.h>

#include "store/store.h"

#define FS_ROOT ((guint64)1)
#define FS_MAX_FILE_SIZE ((guint64)1 << 60)

enum {
    FS_NAME_MAX = 255,
    FS_SYMLINK_MAX = 4095,
    FS_LINK_MAX = 65000,
    FS_XATTR_BYTES_MAX = 128 * 1024, /* names and values of one file, together */
    FS_CHUNK_SIZE = 16 * 1024,
};

typedef struct Fs Fs;

typedef struct {
    struct stat st;
    gint64 ttl_ms;     /* a file's lifetime, or a directory's default for new files; 0 for none */
    gint64 expires_ms; /* since 1970; 0 for never */
    gboolean linked;   /* it has, or once had, several names */
    gboolean damaged;  /* its record is: only the type and number in `st` are true */
} FsStat;

/* Life cycle */

Fs *fs_open(const char *path, const StoreConfig *config, GError **error);

/* Logs what is still being written, frees the handles still open, and closes the store. */
gboolean fs_close(Fs *fs, GError **error);

Store *fs_store(Fs *fs);

/* Hears of changes that a cache of names or attributes cannot foresee: those made by the calls
 * marked "announced", and writes that had to be given up. It is called with the Fs locked, so it
 * may only take note. `name` is NULL if inode `ino` changed; otherwise that name in the directory
 * `ino` did. */
typedef void (*FsObserver)(void *data, guint64 ino, const char *name);
void fs_observe(Fs *fs, FsObserver observer, void *data);

/* Names */

/* ENOENT if the name is absent or has expired. */
gboolean fs_lookup(Fs *fs, guint64 parent, const char *name, FsStat *stat, GError **error);
void fs_forget(Fs *fs, guint64 ino, guint64 references);

typedef struct {
    mode_t mode; /* with the type */
    uid_t uid;
    gid_t gid; /* a setgid parent's overrides it */
    dev_t rdev;
    const char *target; /* of a symbolic link */
} FsNew;

/* mknod, mkdir and symlink. */
gboolean fs_make(Fs *fs, guint64 parent, const char *name, const FsNew *new, FsStat *stat,
                 GError **error);
gboolean fs_link(Fs *fs, guint64 ino, guint64 parent, const char *name, FsStat *stat,
                 GError **error);
gboolean fs_unlink(Fs *fs, guint64 parent, const char *name, GError **error);
gboolean fs_rmdir(Fs *fs, guint64 parent, const char *name, GError **error);

/* `flags` is 0, RENAME_NOREPLACE or RENAME_EXCHANGE. */
gboolean fs_rename(Fs *fs, guint64 parent, const char *name, guint64 new_parent,
                   const char *new_name, guint flags, GError **error);

/* Appends the path, with no leading slash, by which a referenced inode was last reached. Cheap, and
 * never reads the disk. FALSE if it is no longer known. */
gboolean fs_path_of(Fs *fs, guint64 ino, GString *path);

/* Attributes */

gboolean fs_getattr(Fs *fs, guint64 ino, FsStat *stat, GError **error);

typedef enum {
    FS_SET_MODE = 1 << 0,
    FS_SET_UID = 1 << 1,
    FS_SET_GID = 1 << 2,
    FS_SET_SIZE = 1 << 3,
    FS_SET_ATIME = 1 << 4, /* tv_nsec may be UTIME_NOW */
    FS_SET_MTIME = 1 << 5,
} FsSet;

/* `stat` may be NULL. */
gboolean fs_setattr(Fs *fs, guint64 ino, FsSet set, const struct stat *to, FsStat *stat,
                    GError **error);

/* The caller frees it. */
char *fs_readlink(Fs *fs, guint64 ino, GError **error);

/* Sets a file's lifetime, which counts from its last write, or a directory's default for new files
 * anywhere below it. 0 clears it. Announced. */
gboolean fs_set_ttl(Fs *fs, guint64 ino, gint64 ttl_ms, GError **error);

/* Reads and sets the lifetime as text. It is never listed. */
#define FS_TTL_XATTR "user.sifs.ttl"

/* These append to `to`: the value, or every name with a NUL after it. */
gboolean fs_get_xattr(Fs *fs, guint64 ino, const char *name, GByteArray *to, GError **error);
gboolean fs_list_xattrs(Fs *fs, guint64 ino, GByteArray *to, GError **error);

/* `flags` is 0, XATTR_CREATE or XATTR_REPLACE. */
gboolean fs_set_xattr(Fs *fs, guint64 ino, const char *name, Slice value, int flags,
                      GError **error);
gboolean fs_remove_xattr(Fs *fs, guint64 ino, const char *name, GError **error);

/* Content. A file that is created or opened with O_TRUNC is being replaced: until its handle is
 * released or replace_window has passed, the log shows it only as it was before, or at an fs_flush
 * or fs_commit. Other writes are logged within a second. */

typedef struct FsHandle FsHandle;

/* Of `flags`, the access mode and O_TRUNC count. The handle holds a reference of its own. */
FsHandle *fs_open_file(Fs *fs, guint64 ino, int flags, GError **error);

/* Makes and opens a regular file; EEXIST if the name is taken. */
FsHandle *fs_create(Fs *fs, guint64 parent, const char *name, const FsNew *new, FsStat *stat,
                    GError **error);

/* Makes and opens a file with no name, of any type but a directory, which fs_link or fs_apply can
 * give one. Until then its content, attributes and lifetime may be set, and nothing of it outlives
 * a crash. `parent` gives it a default group and lifetime. */
FsHandle *fs_create_unnamed(Fs *fs, guint64 parent, const FsNew *new, FsStat *stat, GError **error);

guint64 fs_handle_ino(const FsHandle *handle);

/* Returns the count, which is short only at the end of the file, or -1. */
gssize fs_read(Fs *fs, FsHandle *handle, void *to, gsize length, guint64 offset, GError **error);
gboolean fs_write(Fs *fs, FsHandle *handle, Slice bytes, guint64 offset, GError **error);

/* For a cache of content. Shows `take` the whole of a file of one chunk, if `handle` is its only
 * one, and then not again until it has been opened for writing or has lost its references. While
 * `take` runs, the file can neither change nor be opened. */
typedef void (*FsContentTaker)(void *data, Slice content);
void fs_offer_content(Fs *fs, FsHandle *handle, FsContentTaker take, void *data);

/* As fallocate(2), but that no room is set aside: a log cannot promise any. */
gboolean fs_allocate(Fs *fs, FsHandle *handle, int mode, guint64 offset, guint64 length,
                     GError **error);

/* `whence` is SEEK_DATA or SEEK_HOLE; ENXIO as in lseek(2). */
gboolean fs_seek(Fs *fs, FsHandle *handle, int whence, guint64 *offset, GError **error);

/* A descriptor was closed: logs the file, if it has been written. Sets `written` to whether it was,
 * and so whether sync_writes owes a sync. */
gboolean fs_flush(Fs *fs, FsHandle *handle, gboolean *written, GError **error);

/* The first half of fsync: logs a file or directory as it is now. */
gboolean fs_commit(Fs *fs, guint64 ino, GError **error);

/* Frees the handle, and returns whether that logged the file. If the file cannot be logged, it goes
 * back to what the log holds. */
gboolean fs_release(Fs *fs, FsHandle *handle);

/* Puts every file that is being replaced back to what the log holds. For a stop that cuts programs
 * off, after which fs_close would log their files half-written. */
void fs_abandon_replacements(Fs *fs);

/* The same, when it is not known whether programs were cut off: only for a file that was written
 * through a handle and not flushed after. A mapped one need not be, and does not count. */
void fs_abandon_unflushed_replacements(Fs *fs);
void fs_handle_note_mapped(FsHandle *handle);

/* Listings, in byte order of the names and without "." and "..". A name that is there throughout
 * is seen exactly once. A listing holds no lock between calls, and belongs to one thread at a
 * time. */

typedef struct FsListing FsListing;

typedef struct {
    const char *name;
    guint64 ino;
    mode_t type;
    gint64 expires_ms; /* since 1970; 0 for never */
} FsDirEntry;

FsListing *fs_list(Fs *fs, guint64 directory);
void fs_listing_free(FsListing *listing);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FsListing, fs_listing_free)

/* Goes on from the first name that is not below `name`, or with `after`, is above it. */
void fs_listing_seek(FsListing *listing, const char *name, gboolean after);

/* Sets `entry` to the next one, valid until the next call, or to NULL at the end. */
gboolean fs_listing_next(FsListing *listing, const FsDirEntry **entry, GError **error);

/* The inode number of a referenced directory's parent. */
guint64 fs_parent_of(Fs *fs, guint64 directory);

/* The whole tree */

/* Removes what has expired, and returns when its content is deleted too. `listener`, which may be
 * NULL, hears each path, with no lock held. Announced. */
typedef void (*FsPurgeListener)(void *data, const char *path);
gboolean fs_purge(Fs *fs, FsPurgeListener listener, void *data, GError **error);

/* Removes all but the root, as one durable step. Files that are open give ESTALE. Announced. */
gboolean fs_clear(Fs *fs, GError **error);

/* Logs the writes that are waiting, but for files being replaced, and deletes abandoned content.
 * Call it before store_pin or store_compact. */
gboolean fs_settle(Fs *fs, GError **error);

/* Does at once the timed work that is due: logging writes, ending replacements, deleting abandoned
 * content and purging. The Fs has a thread that calls it, unless its Env is manual. */
gboolean fs_maintain(Fs *fs, GError **error);

typedef struct {
    guint64 files; /* names of all but directories */
    guint64 directories;
    guint64 open_files;
    guint64 referenced_inodes;
    guint64 unlogged_bytes;
    SoftCacheStats inode_cache;
    StoreStats store;
} FsStats;

gboolean fs_stats(Fs *fs, FsStats *stats, GError **error);
