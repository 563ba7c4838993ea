/* For a store that has lost both copies of its manifest. */
#pragma once

#include "log/manifest.h"

/* Lists every log file in data/, as not sealed, for log_recover to measure. The store gets a new
 * id. It only reads. */
Manifest *manifest_guess(const Disk *disk, const char *store_path, GError **error);
