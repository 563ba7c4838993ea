/* Building a file out of sight, for fs_apply to put in place whole. */
#pragma once

#include "fs/fs.h"

/* fs_create_unnamed for a file that is to be at `path`. The nearest directory on the way there that
 * exists gives the default group and lifetime. A path that cannot be one fails as in fs_resolve. */
FsHandle *fs_create_for(Fs *fs, const char *path, const FsNew *new, GError **error);
