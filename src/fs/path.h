/* Files by path, for the library and the commands.
 *
 * A path is relative to the root. Empty and "." parts are ignored; ".." is EINVAL and an overlong
 * name ENAMETOOLONG, with a message that says so. Symbolic links are never followed: one in the
 * middle of a path is ENOTDIR. Thread-safe, as fs.h is. */
#pragma once

#include "fs/fs.h"

/* The names in `path`, ended by NULL; none for the root. Free them with g_strfreev. */
char **fs_path_split(const char *path, GError **error);

/* A resolved path, which holds references on the inode and its ancestors. */
typedef struct FsPath FsPath;

FsPath *fs_resolve(Fs *fs, const char *path, GError **error);
const FsStat *fs_path_stat(const FsPath *path);
void fs_path_free(FsPath *path);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FsPath, fs_path_free)

/* Where the record of `path` lies and its state, as lines of "name: value". It also describes a
 * deleted, expired or damaged one; `found` tells whether there is a file to read. */
char *fs_inspect(Fs *fs, const char *path, gboolean *found, GError **error);

typedef enum {
    /* A regular file with `value`, or whatever `ino` is, takes the name from any file that has it;
     * EISDIR if a directory does. */
    FS_STEP_PUT,
    /* Makes a directory, unless one is there; ENOTDIR if something else is. */
    FS_STEP_DIRECTORY,
    /* Removes a file or an empty directory, if it is there. */
    FS_STEP_REMOVE,
} FsStepKind;

/* What a step sets beyond the defaults. For a directory that exists, it changes that one. */
typedef struct {
    FsSet set; /* of mode, owner, group and times */
    struct stat to;
    gint64 ttl_ms; /* 0 leaves the default of the directory or the store */
} FsStepAttributes;

typedef struct {
    FsStepKind kind;
    const char *path;
    Slice value;
    guint64 ino; /* if not 0: a referenced inode, unnamed or not, to link in place of `value` */
    FsStepAttributes attributes;
    gboolean existed; /* result: whether the name was taken before the step */
} FsStep;

/* Makes the steps, in order, as one atomic change, with any parents that are missing. New files get
 * mode 0644, new directories 0755, and both the owner of the root. The values may come to about
 * BATCH_MAX_BYTES; write larger ones with fs_create_unnamed. Announced. */
gboolean fs_apply(Fs *fs, FsStep *steps, gsize count, GError **error);

/* Sets `value` to the content of the regular file at `path`, as it was at one moment. EFBIG if it
 * is longer than `limit`. Free it with g_free; a NUL follows its `length` bytes. */
gboolean fs_get(Fs *fs, const char *path, gsize limit, guint8 **value, gsize *length,
                GError **error);

/* A walk over every path that starts with `prefix`, as text: depth first, a directory before what
 * it holds, and names in byte order. It holds no lock between calls. */
typedef struct FsWalk FsWalk;

typedef struct {
    const char *path;
    guint64 parent; /* referenced until the next call, for fs_lookup */
    FsDirEntry entry;
} FsWalkEntry;

FsWalk *fs_walk(Fs *fs, const char *prefix, GError **error);
void fs_walk_free(FsWalk *walk);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FsWalk, fs_walk_free)

/* Sets `entry` to the next one, valid until the next call, or to NULL at the end. */
gboolean fs_walk_next(FsWalk *walk, const FsWalkEntry **entry, GError **error);
