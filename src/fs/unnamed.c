#include "fs/unnamed.h"

#include "base/error.h"
#include "fs/path.h"

static FsPath *resolve_nearest_parent(Fs *fs, const char *path, GError **error)
{
    g_auto(GStrv) names = fs_path_split(path, error);
    if (!names)
        return NULL;
    for (guint count = g_strv_length(names); count > 1; count--) {
        g_clear_pointer(&names[count - 1], g_free);
        g_autofree char *parent = g_strjoinv("/", names);
        g_autoptr(GError) failure = NULL;
        g_autoptr(FsPath) found = fs_resolve(fs, parent, &failure);
        if (found && S_ISDIR(fs_path_stat(found)->st.st_mode))
            return g_steal_pointer(&found);
        /* What is in the way now is for fs_apply to judge, as it may be gone by then. */
        if (!found && !error_is(failure, ENOENT) && !error_is(failure, ENOTDIR)) {
            fail_with(error, failure);
            return NULL;
        }
    }
    return fs_resolve(fs, "", error);
}

FsHandle *fs_create_for(Fs *fs, const char *path, const FsNew *new, GError **error)
{
    g_autoptr(FsPath) parent = resolve_nearest_parent(fs, path, error);
    FsStat stat;
    FsHandle *handle =
        parent ? fs_create_unnamed(fs, fs_path_stat(parent)->st.st_ino, new, &stat, error) : NULL;
    /* The handle has a reference of its own. One more would keep the content past its removal. */
    if (handle)
        fs_forget(fs, stat.st.st_ino, 1);
    return handle;
}

FsHandle *fs_create_value(Fs *fs, const char *path, GError **error)
{
    FsStat root;
    if (!fs_getattr(fs, FS_ROOT, &root, error))
        return NULL;
    FsNew new = {.mode = S_IFREG | 0644, .uid = root.st.st_uid, .gid = root.st.st_gid};
    return fs_create_for(fs, path, &new, error);
}

gboolean fs_put_value(Fs *fs, FsHandle *value, const char *path, gint64 ttl_ms, GError **error)
{
    FsStep step = {
        .kind = FS_STEP_PUT,
        .path = path,
        .ino = fs_handle_ino(value),
        /* The lifetime counts from now, however long ago the last piece came. */
        .attributes = {.set = FS_SET_MTIME, .to.st_mtim.tv_nsec = UTIME_NOW, .ttl_ms = ttl_ms},
    };
    return fs_apply(fs, &step, 1, error);
}
