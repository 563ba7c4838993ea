/* libsifs: iterating and counting. */
#include <fcntl.h>

#include "api/library.h"

struct sifs_iterator {
    sifs_store *store;
    FsWalk *walk;
    unsigned fetch;
    sifs_filter filter;
    void *filter_data;
    sifs_entry entry;
    void *value;
};

int sifs_iterator_open(sifs_store *store, const char *prefix, unsigned fetch, sifs_filter filter,
                       void *data, sifs_iterator **iterator, char **message)
{
    GError *failure = NULL;
    if (fetch & ~(unsigned)(SIFS_FETCH_INFO | SIFS_FETCH_VALUE)) {
        fail(&failure, EINVAL, "unknown fetch flags %#x", fetch);
        return library_result(failure, message);
    }
    FsWalk *walk = fs_walk(store->fs, prefix ? prefix : "", &failure);
    if (walk) {
        *iterator = g_new(sifs_iterator, 1);
        **iterator = (sifs_iterator){
            .store = store, .walk = walk, .fetch = fetch, .filter = filter, .filter_data = data};
    }
    return library_result(failure, message);
}

static gboolean read_open_file(sifs_store *store, FsHandle *handle, void **value, sifs_info *info,
                               GError **error)
{
    FsStat stat;
    if (!fs_getattr(store->fs, fs_handle_ino(handle), &stat, error))
        return FALSE;
    guint64 size = (guint64)stat.st.st_size;
    g_autofree char *bytes = size <= store->memory_bytes ? g_try_malloc((gsize)size + 1) : NULL;
    if (!bytes)
        return library_fail_too_large(error);
    /* The library never changes a file in place, so the size holds. */
    if (size && fs_read(store->fs, handle, bytes, (gsize)size, 0, error) < 0)
        return FALSE;
    bytes[size] = '\0';
    *value = g_steal_pointer(&bytes);
    *info = library_info(&stat);
    return TRUE;
}

/* By inode rather than by path, so that the info is that of the value. */
static gboolean read_whole(sifs_store *store, guint64 ino, void **value, sifs_info *info,
                           GError **error)
{
    FsHandle *handle = fs_open_file(store->fs, ino, O_RDONLY, error);
    if (!handle)
        return FALSE;
    gboolean read = read_open_file(store, handle, value, info, error);
    fs_release(store->fs, handle);
    return read;
}

static gboolean fetch_referenced(sifs_iterator *iterator, FsStat *stat, GError **error)
{
    sifs_entry *entry = &iterator->entry;
    guint64 ino = stat->st.st_ino;
    if (!S_ISREG(stat->st.st_mode))
        return fail(error, ENOENT, "it is no longer a key");
    if (iterator->fetch & SIFS_FETCH_VALUE) {
        if (!read_whole(iterator->store, ino, &iterator->value, &entry->info, error))
            return FALSE;
        entry->value = iterator->value;
        return TRUE;
    }
    if (stat->damaged && !fs_getattr(iterator->store->fs, ino, stat, error))
        return FALSE;
    entry->info = library_info(stat);
    return TRUE;
}

/* ENOENT if the key has gone since it was listed. */
static gboolean fetch_entry(sifs_iterator *iterator, const FsWalkEntry *found, GError **error)
{
    iterator->entry = (sifs_entry){.key = found->path};
    if (!iterator->fetch)
        return TRUE;
    Fs *fs = iterator->store->fs;
    FsStat stat;
    if (!fs_lookup(fs, found->parent, found->entry.name, &stat, error))
        return FALSE;
    guint64 ino = stat.st.st_ino;
    gboolean fetched = fetch_referenced(iterator, &stat, error);
    fs_forget(fs, ino, 1);
    return fetched;
}

static gboolean advance(sifs_iterator *iterator, const sifs_entry **entry, GError **error)
{
    g_clear_pointer(&iterator->value, g_free);
    for (;;) {
        const FsWalkEntry *found;
        if (!fs_walk_next(iterator->walk, &found, error))
            return FALSE;
        if (!found) {
            *entry = NULL;
            return TRUE;
        }
        if (!S_ISREG(found->entry.type) ||
            (iterator->filter && !iterator->filter(iterator->filter_data, found->path)))
            continue;
        g_autoptr(GError) failure = NULL;
        if (fetch_entry(iterator, found, &failure)) {
            *entry = &iterator->entry;
            return TRUE;
        }
        if (!error_is(failure, ENOENT) && !error_is(failure, ESTALE))
            return fail(error, failure->code, "%s: %s", found->path, failure->message);
    }
}

int sifs_iterator_next(sifs_iterator *iterator, const sifs_entry **entry, char **message)
{
    GError *failure = NULL;
    advance(iterator, entry, &failure);
    return library_result(failure, message);
}

void sifs_iterator_close(sifs_iterator *iterator)
{
    if (!iterator)
        return;
    fs_walk_free(iterator->walk);
    g_free(iterator->value);
    g_free(iterator);
}

int sifs_count(sifs_store *store, const char *prefix, uint64_t *count, char **message)
{
    GError *failure = NULL;
    g_autoptr(FsWalk) walk = fs_walk(store->fs, prefix ? prefix : "", &failure);
    uint64_t keys = 0;
    for (const FsWalkEntry *found; walk && fs_walk_next(walk, &found, &failure) && found;)
        keys += S_ISREG(found->entry.type);
    if (!failure)
        *count = keys;
    return library_result(failure, message);
}
