/* A snapshot is a new store that starts with the sealed log files of another. Sealed files never
 * change, so the two can share them by hard link and still go their own ways. */
#pragma once

#include "archive/pinned_log.h"

/* Makes a durable copy of `fs`, which may be in use, at `path`: an empty directory or none, named
 * without a trailing slash. Files that cannot be linked are copied, and then checked, with `meter`
 * following. store_maker.h tells what a failure or a crash leaves. */
gboolean snapshot_create(Fs *fs, const char *path, Meter *meter, GError **error);
