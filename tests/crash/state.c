#include "crash/state.h"

static int compare_paths(const void *left, const void *right, void *unused)
{
    return strcmp(left, right);
}

GTree *path_tree_new(GDestroyNotify free_value)
{
    return g_tree_new_full(compare_paths, NULL, g_free, free_value);
}

static void entry_free(void *data)
{
    Entry *entry = data;
    g_ptr_array_unref(entry->contents);
    g_free(entry);
}

State *state_new(void)
{
    State *state = g_new0(State, 1);
    state->entries = path_tree_new(entry_free);
    return state;
}

void state_free(State *state)
{
    g_tree_unref(state->entries);
    g_free(state);
}

void state_add(State *state, const char *path, Entry entry)
{
    g_tree_replace(state->entries, g_strdup(path), g_memdup2(&entry, sizeof entry));
}

/* Reading */

static GBytes *read_content(Fs *fs, const char *path, const struct stat *status, GError **error)
{
    if (S_ISDIR(status->st_mode))
        return g_bytes_new(NULL, 0);
    if (S_ISLNK(status->st_mode)) {
        char *target = fs_readlink(fs, status->st_ino, error);
        return target ? g_bytes_new_take(target, strlen(target)) : NULL;
    }
    guint8 *value;
    gsize length;
    return fs_get(fs, path, GIB, &value, &length, error) ? g_bytes_new_take(value, length) : NULL;
}

static gboolean read_entry(Fs *fs, const FsWalkEntry *listed, State *state, GError **error)
{
    g_autoptr(FsPath) resolved = fs_resolve(fs, listed->path, error);
    if (!resolved)
        return FALSE;
    FsStat stat;
    if (!fs_getattr(fs, fs_path_stat(resolved)->st.st_ino, &stat, error))
        return FALSE;
    if (listed->entry.ino != stat.st.st_ino || listed->entry.type != (stat.st.st_mode & S_IFMT))
        return fail(error, BROKEN_PROMISE, "the listing and the attributes of %s differ",
                    listed->path);
    GBytes *content = read_content(fs, listed->path, &stat.st, error);
    if (!content)
        return FALSE;
    Entry entry = {
        .mode = stat.st.st_mode,
        .links = S_ISDIR(stat.st.st_mode) ? 0 : (guint)stat.st.st_nlink,
        .expires_ms = stat.expires_ms,
        .ino = stat.st.st_ino,
        .contents = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
    };
    g_ptr_array_add(entry.contents, content);
    state_add(state, listed->path, entry);
    return TRUE;
}

State *state_read(Fs *fs, GError **error)
{
    g_autoptr(State) state = state_new();
    g_autoptr(FsWalk) walk = fs_walk(fs, "", error);
    const FsWalkEntry *listed;
    while (walk && fs_walk_next(walk, &listed, error)) {
        if (!listed)
            return g_steal_pointer(&state);
        if (!read_entry(fs, listed, state, error)) {
            g_prefix_error(error, "reading %s: ", listed->path);
            return NULL;
        }
    }
    return NULL;
}

/* Comparing */

static Slice content_at(const Entry *entry, guint index)
{
    GBytes *content = entry->contents->pdata[index];
    return slice_of(g_bytes_get_data(content, NULL), g_bytes_get_size(content));
}

static gboolean may_hold_byte(const Entry *allowed, gsize offset, guint8 byte)
{
    for (guint i = 0; i < allowed->contents->len; i++) {
        Slice content = content_at(allowed, i);
        if (offset < content.length && content.data[offset] == byte)
            return TRUE;
    }
    return FALSE;
}

static char *content_difference(const char *path, Slice found, const Entry *allowed)
{
    gsize shortest = G_MAXSIZE;
    gsize longest = 0;
    for (guint i = 0; i < allowed->contents->len; i++) {
        Slice content = content_at(allowed, i);
        if (slice_equal(content, found))
            return NULL;
        shortest = MIN(shortest, content.length);
        longest = MAX(longest, content.length);
    }
    if (found.length < shortest || found.length > longest)
        return g_strdup_printf("%s has %zu bytes, not %zu to %zu", path, found.length, shortest,
                               longest);
    for (gsize at = 0; at < found.length; at++)
        if (!may_hold_byte(allowed, at, found.data[at]))
            return g_strdup_printf("%s has a wrong byte (%u) at %zu of %zu", path, found.data[at],
                                   at, found.length);
    return NULL;
}

static char *path_difference(const char *path, const State *found_state, const State *allowed_state,
                             gint64 now_ms)
{
    const Entry *found = g_tree_lookup(found_state->entries, path);
    const Entry *allowed = g_tree_lookup(allowed_state->entries, path);
    if (allowed && allowed->expires_ms && allowed->expires_ms <= now_ms)
        allowed = NULL;
    if (!found && !allowed)
        return NULL;
    if (!found || !allowed)
        return g_strdup_printf("%s %s", path, found ? "should not exist" : "is missing");
    if (found->mode != allowed->mode)
        return g_strdup_printf("%s has mode %o, not %o", path, found->mode, allowed->mode);
    if (found->links != allowed->links)
        return g_strdup_printf("%s has %u links, not %u", path, found->links, allowed->links);
    if (found->expires_ms != allowed->expires_ms)
        return g_strdup_printf("%s expires at the wrong time", path);
    return content_difference(path, content_at(found, 0), allowed);
}

static gboolean is_as_in_any(const char *path, const State *found, State *const *allowed,
                             guint count, gint64 now_ms)
{
    for (guint i = count; i-- > 0;) {
        g_autofree char *difference = path_difference(path, found, allowed[i], now_ms);
        if (!difference)
            return TRUE;
    }
    return FALSE;
}

char *state_difference(const State *found, State *const *allowed, guint count, gint64 now_ms)
{
    const State *last = allowed[count - 1];
    GTree *trees[] = {found->entries, last->entries};
    for (gsize i = 0; i < G_N_ELEMENTS(trees); i++)
        for (GTreeNode *at = g_tree_node_first(trees[i]); at; at = g_tree_node_next(at))
            if (!is_as_in_any(g_tree_node_key(at), found, allowed, count, now_ms))
                return path_difference(g_tree_node_key(at), found, last, now_ms);
    return NULL;
}
