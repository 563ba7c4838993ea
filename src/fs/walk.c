/* A depth-first walk: a stack of listings, each with a reference on its directory. */
#include "base/error.h"
#include "fs/fs_private.h"

typedef struct {
    guint64 directory;
    FsListing *listing;
    gsize path_length; /* of the directory, with its slash */
} Level;

struct FsWalk {
    Fs *fs;
    gboolean shows_expired;
    FsPath *start;
    char *name_prefix; /* of the entries in the first directory */
    GArray *levels;
    GString *path;
    FsWalkEntry current;
    gboolean must_descend;
};

static void push_level(FsWalk *walk, guint64 directory)
{
    if (walk->path->len)
        g_string_append_c(walk->path, '/');
    Level level = {directory, fs_list(walk->fs, directory), walk->path->len};
    if (walk->shows_expired)
        fs_listing_show_expired(level.listing);
    if (walk->levels->len == 0)
        fs_listing_seek(level.listing, walk->name_prefix, FALSE);
    g_array_append_val(walk->levels, level);
}

static void pop_level(FsWalk *walk)
{
    const Level *level = &g_array_index(walk->levels, Level, walk->levels->len - 1);
    fs_listing_free(level->listing);
    if (walk->levels->len > 1)
        fs_forget(walk->fs, level->directory, 1);
    g_array_set_size(walk->levels, walk->levels->len - 1);
}

static FsWalk *walk_new(Fs *fs, const char *name_prefix)
{
    FsWalk *walk = g_new0(FsWalk, 1);
    walk->fs = fs;
    walk->name_prefix = g_strdup(name_prefix);
    walk->levels = g_array_new(FALSE, FALSE, sizeof(Level));
    walk->path = g_string_new(NULL);
    return walk;
}

FsWalk *fs_walk_with_expired(Fs *fs)
{
    FsWalk *walk = walk_new(fs, "");
    walk->shows_expired = TRUE;
    push_level(walk, FS_ROOT);
    return walk;
}

FsWalk *fs_walk(Fs *fs, const char *prefix, GError **error)
{
    const char *slash = strrchr(prefix, '/');
    const char *name_prefix = slash ? slash + 1 : prefix;
    g_autofree char *directory = g_strndup(prefix, (gsize)(name_prefix - prefix));
    g_auto(GStrv) names = fs_path_split(directory, error);
    if (!names)
        return NULL;

    g_autoptr(FsWalk) walk = walk_new(fs, name_prefix);
    g_autoptr(GError) failure = NULL;
    walk->start = fs_resolve(fs, directory, &failure);
    if (failure && !error_is(failure, ENOENT) && !error_is(failure, ENOTDIR)) {
        fail_with(error, failure);
        return NULL;
    }
    if (walk->start && S_ISDIR(fs_path_stat(walk->start)->st.st_mode)) {
        g_autofree char *path = g_strjoinv("/", names);
        g_string_assign(walk->path, path);
        push_level(walk, fs_path_stat(walk->start)->st.st_ino);
    }
    return g_steal_pointer(&walk);
}

void fs_walk_free(FsWalk *walk)
{
    while (walk->levels->len)
        pop_level(walk);
    g_clear_pointer(&walk->start, fs_path_free);
    g_array_unref(walk->levels);
    g_string_free(walk->path, TRUE);
    g_free(walk->name_prefix);
    g_free(walk);
}

/* The directory may have gone, or become a file, since it was listed. */
static gboolean descend(FsWalk *walk, GError **error)
{
    walk->must_descend = FALSE;
    FsStat stat;
    g_autoptr(GError) failure = NULL;
    if (!fs_lookup(walk->fs, walk->current.parent, walk->current.entry.name, &stat, &failure))
        return error_is(failure, ENOENT) || fail_with(error, failure);
    if (S_ISDIR(stat.st.st_mode))
        push_level(walk, stat.st.st_ino);
    else
        fs_forget(walk->fs, stat.st.st_ino, 1);
    return TRUE;
}

gboolean fs_walk_next(FsWalk *walk, const FsWalkEntry **entry, GError **error)
{
    *entry = NULL;
    if (walk->must_descend && !descend(walk, error))
        return FALSE;
    for (; walk->levels->len; pop_level(walk)) {
        const Level *level = &g_array_index(walk->levels, Level, walk->levels->len - 1);
        const FsDirEntry *found;
        if (!fs_listing_next(level->listing, &found, error))
            return FALSE;
        if (!found || (walk->levels->len == 1 && !g_str_has_prefix(found->name, walk->name_prefix)))
            continue;
        g_string_append(g_string_truncate(walk->path, level->path_length), found->name);
        walk->current = (FsWalkEntry){walk->path->str, level->directory, *found};
        walk->must_descend = S_ISDIR(found->type);
        *entry = &walk->current;
        break;
    }
    return TRUE;
}
