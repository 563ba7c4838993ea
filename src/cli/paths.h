/* The user's paths. */
#pragma once

#include <glib.h>

/* The absolute path without symbolic links. What does not exist, or is behind a dead mount, is
 * taken as it is written. The caller frees it. */
char *path_resolve(const char *path, GError **error);

/* What follows `directory` in `path`, with no leading slash: "" if they are the same, and NULL if
 * `path` is not within it. Both are resolved. */
const char *path_below(const char *path, const char *directory);

/* Whether the directory has a store's manifest. */
gboolean path_is_store(const char *path);
