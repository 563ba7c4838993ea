#include "cli/paths.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "log/layout.h"

char *path_resolve(const char *path, GError **error)
{
    if (!*path) {
        fail(error, ENOENT, "an empty argument is not a path");
        return NULL;
    }
    g_autofree char *known = g_strdup(path);
    g_autofree char *rest = g_strdup(".");
    for (;;) {
        /* A trailing slash would make realpath look inside a mount that may be dead. */
        for (gsize length = strlen(known); length > 1 && known[length - 1] == '/'; length--)
            known[length - 1] = '\0';
        g_autofree char *real = realpath(known, NULL);
        if (real)
            return g_canonicalize_filename(rest, real);
        int cause = errno;
        g_autofree char *name = g_path_get_basename(known);
        if (g_str_equal(name, "..") || g_str_equal(known, ".") || g_str_equal(known, "/")) {
            fail_errno(error, cause, "cannot find %s", path);
            return NULL;
        }
        g_autofree char *old_known = known;
        g_autofree char *old_rest = rest;
        known = g_path_get_dirname(old_known);
        rest = g_build_filename(name, old_rest, NULL);
    }
}

const char *path_below(const char *path, const char *directory)
{
    if (!g_str_has_prefix(path, directory))
        return NULL;
    const char *rest = path + strlen(directory);
    if (*rest == '/')
        return rest + 1;
    return !*rest || g_str_equal(directory, "/") ? rest : NULL;
}

gboolean path_is_store(const char *path)
{
    g_autofree char *first = g_build_filename(path, LAYOUT_MANIFEST_0, NULL);
    g_autofree char *second = g_build_filename(path, LAYOUT_MANIFEST_1, NULL);
    return access(first, F_OK) == 0 || access(second, F_OK) == 0;
}
