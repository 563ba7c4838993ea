/* Building a file out of sight, for fs_apply to put in place whole. */
#pragma once

#include "fs/fs.h"

/* fs_create_unnamed for a file that is to be at `path`. The nearest directory on the way there that
 * exists gives the default group and lifetime. A path that cannot be one fails as in fs_resolve. */
FsHandle *fs_create_for(Fs *fs, const char *path, const FsNew *new, GError **error);

/* A put of a value that comes in pieces: create the file, write it, put it, and release it. It gets
 * the mode and owner that fs_apply gives a value. A `ttl_ms` of 0 leaves the default. */
FsHandle *fs_create_value(Fs *fs, const char *path, GError **error);
gboolean fs_put_value(Fs *fs, FsHandle *value, const char *path, gint64 ttl_ms, GError **error);
