#include "api/library.h"

int library_result(GError *failure, char **message)
{
    if (!failure)
        return 0;
    int code = error_to_errno(failure);
    if (message)
        *message = g_strdup(failure->message);
    g_error_free(failure);
    return -code;
}

int library_key_result(const char *key, GError *failure, char **message)
{
    if (failure && message && key && *key)
        g_prefix_error(&failure, "%s: ", key);
    return library_result(failure, message);
}

gboolean library_fail_too_large(GError **error)
{
    return fail(error, ENOMEM, "the value does not fit in memory: use a reader");
}

gboolean library_check_key(const char *key, GError **error)
{
    for (const char *at = key; at && *at; at++) {
        gboolean is_dot_name =
            *at == '.' && (at[1] == '/' || at[1] == '\0') && (at == key || at[-1] == '/');
        if (*at != '/' && !is_dot_name)
            return TRUE;
    }
    return fail(error, EINVAL, "the key is empty: it names no file");
}

gboolean library_check_put(const char *key, const void *value, size_t size, int64_t ttl_ms,
                           GError **error)
{
    if (!library_check_key(key, error))
        return FALSE;
    if (!value && size)
        return fail(error, EINVAL, "the value is NULL, but its size is not 0");
    return ttl_ms >= 0 || fail(error, EINVAL, "the lifetime is negative");
}

gboolean library_honour_sync_writes(sifs_store *store, GError **error)
{
    return !store->sync_writes || store_sync(fs_store(store->fs), error);
}

FsPath *library_find_key(sifs_store *store, const char *key, GError **error)
{
    g_autoptr(FsPath) path =
        library_check_key(key, error) ? fs_resolve(store->fs, key, error) : NULL;
    if (!path)
        return NULL;
    FsStat stat = *fs_path_stat(path);
    /* A damaged record resolves, and tells what is wrong only when asked for its attributes. */
    if (stat.damaged && !fs_getattr(store->fs, stat.st.st_ino, &stat, error))
        return NULL;
    if (S_ISREG(stat.st.st_mode))
        return g_steal_pointer(&path);
    if (S_ISDIR(stat.st.st_mode))
        fail(error, EISDIR, "is a directory");
    else
        fail(error, EINVAL, "not a regular file");
    return NULL;
}

sifs_info library_info(const FsStat *stat)
{
    gint64 seconds = CLAMP(stat->st.st_mtim.tv_sec, G_MININT64 / 1000, G_MAXINT64 / 1000 - 1);
    return (sifs_info){
        .size = (uint64_t)stat->st.st_size,
        .modified_ms = seconds * 1000 + stat->st.st_mtim.tv_nsec / NS_PER_MS,
        .expires_ms = stat->expires_ms,
    };
}
