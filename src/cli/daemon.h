/* The process that serves a mount. */
#pragma once

#include "base/options.h"

typedef struct {
    const char *store_path; /* resolved, like the next */
    const char *mount_point;
    const Options *options;
} DaemonConfig;

/* Opens the store, serves it until it is unmounted or a signal asks, and closes it. If it cannot
 * mount, a store that it has created is removed. No thread may be running yet. */
gboolean daemon_run(const DaemonConfig *config, GError **error);

/* The same in a new process. Returns once the mount is usable. */
gboolean daemon_start(const DaemonConfig *config, GError **error);
