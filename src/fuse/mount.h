/* A store, mounted. This header shows no FUSE type. */
#pragma once

#include "fs/fs.h"

typedef struct Mount Mount;

/* Mounts at `mount_point`, with `store_path` shown as the source. Both are absolute. The Fs must
 * outlive the mount. Programs that use it wait until mount_serve runs. */
Mount *mount_new(Fs *fs, const char *store_path, const char *mount_point, GError **error);

/* Serves requests until the filesystem is unmounted or mount_stop is called. */
gboolean mount_serve(Mount *mount, GError **error);

/* May be called from a signal handler. */
void mount_stop(Mount *mount);

/* FALSE from the moment umount returns, though mount_serve may not have noticed yet. */
gboolean mount_is_connected(Mount *mount);

/* Returns once the kernel has dropped what the changes announced so far made stale, so that they
 * show on the mount. For any thread that is not serving a request. */
void mount_wait_for_kernel(Mount *mount);

/* Unmounts, if that has not happened yet. */
void mount_free(Mount *mount);

/* The recent operations, and their counts and latencies. */
typedef struct Activity Activity;
Activity *mount_activity(Mount *mount);
