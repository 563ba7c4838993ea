#include "fuse/activity_paths.h"

#include <limits.h>
#include <stdatomic.h>

enum {
    RECENT_SLOTS = 128,
    EXPECTED_SLOTS = 4096,
    SAVED_MAX_BYTES = 512 * 1024,
};

/* The path that an inode had at this point in the stream of requests. */
typedef struct {
    guint64 ino; /* 0 if the slot is empty */
    guint64 block;
    GString *path;
} Recent;

typedef struct {
    guint64 ino;
    guint64 sequence; /* no later request was waiting for it when it was saved */
    char path[];
} Saved;

struct ActivityPaths {
    Fs *fs;
    Recent recent[RECENT_SLOTS];
    guint64 block;

    /* For the inodes that share a slot, the last request that named one. */
    _Atomic guint64 expected[EXPECTED_SLOTS];
    _Atomic guint64 resolved;

    GMutex lock; /* for the rest */
    GHashTable *saved;
    gsize saved_bytes;
};

ActivityPaths *activity_paths_new(Fs *fs)
{
    ActivityPaths *paths = g_new0(ActivityPaths, 1);
    paths->fs = fs;
    for (guint i = 0; i < RECENT_SLOTS; i++)
        paths->recent[i].path = g_string_new(NULL);
    g_mutex_init(&paths->lock);
    paths->saved = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    return paths;
}

void activity_paths_free(ActivityPaths *paths)
{
    for (guint i = 0; i < RECENT_SLOTS; i++)
        g_string_free(paths->recent[i].path, TRUE);
    g_hash_table_unref(paths->saved);
    g_mutex_clear(&paths->lock);
    g_free(paths);
}

void activity_paths_expect(ActivityPaths *paths, guint64 ino, guint64 sequence)
{
    atomic_store_explicit(&paths->expected[ino % EXPECTED_SLOTS], sequence, memory_order_relaxed);
}

static gsize saved_size(const char *path)
{
    return sizeof(Saved) + strlen(path) + 1;
}

gboolean activity_paths_save(ActivityPaths *paths, guint64 ino)
{
    guint64 sequence = paths->expected[ino % EXPECTED_SLOTS];
    if (sequence <= paths->resolved)
        return FALSE;
    g_autoptr(GString) path = g_string_new(NULL);
    if (!fs_path_of(paths->fs, ino, path))
        return FALSE;

    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&paths->lock);
    Saved *saved = g_hash_table_lookup(paths->saved, &ino);
    gsize size = saved_size(path->str);
    if (!saved && paths->saved_bytes + size <= SAVED_MAX_BYTES) {
        saved = g_malloc(size);
        saved->ino = ino;
        memcpy(saved->path, path->str, path->len + 1);
        g_hash_table_add(paths->saved, saved);
        paths->saved_bytes += size;
    }
    if (saved)
        saved->sequence = sequence;
    return TRUE;
}

static gboolean find_saved(ActivityPaths *paths, guint64 ino, GString *path)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&paths->lock);
    const Saved *saved = g_hash_table_lookup(paths->saved, &ino);
    if (saved)
        g_string_assign(path, saved->path);
    return saved != NULL;
}

static void remember(ActivityPaths *paths, guint64 ino, const GString *path)
{
    Recent *recent = &paths->recent[ino % RECENT_SLOTS];
    recent->ino = ino;
    recent->block = paths->block;
    g_string_assign(recent->path, path->str);
}

/* Empty for the root. */
static void find(ActivityPaths *paths, guint64 ino, GString *path)
{
    g_string_truncate(path, 0);
    if (ino == FS_ROOT)
        return;
    /* A rename can be missed, in a block that was dropped, so nothing is believed for long. */
    const Recent *recent = &paths->recent[ino % RECENT_SLOTS];
    if (recent->ino == ino && paths->block - recent->block <= 1) {
        g_string_append_len(path, recent->path->str, (gssize)recent->path->len);
    } else if (fs_path_of(paths->fs, ino, path) || find_saved(paths, ino, path)) {
        g_string_truncate(path, PATH_MAX);
        remember(paths, ino, path);
    } else {
        g_string_printf(path, "<inode %" G_GUINT64_FORMAT ">", ino);
    }
}

static void resolve(ActivityPaths *paths, guint64 ino, const char *name, GString *path)
{
    find(paths, ino, path);
    if (name && path->len)
        g_string_append_c(path, '/');
    if (name || !path->len)
        g_string_append(path, name ? name : ".");
    g_string_truncate(path, PATH_MAX);
}

static gboolean is_within(const GString *path, const GString *top)
{
    return path->len >= top->len && (path->len == top->len || path->str[top->len] == '/') &&
           memcmp(path->str, top->str, top->len) == 0;
}

void activity_paths_resolve(ActivityPaths *paths, const ActivityEvent *event, GString *path,
                            GString *new_path)
{
    resolve(paths, event->ino, event->name, path);
    if (event->named_ino)
        remember(paths, event->named_ino, path);
    if (!event->new_name)
        return;

    resolve(paths, event->new_parent, event->new_name, new_path);
    for (guint i = 0; i < RECENT_SLOTS && !event->error_number; i++) {
        Recent *recent = &paths->recent[i];
        if (recent->ino && (is_within(recent->path, path) || is_within(recent->path, new_path)))
            recent->ino = 0;
    }
}

static gboolean drop_if_done(void *key, void *value, void *data)
{
    const Saved *saved = key;
    ActivityPaths *paths = data;
    if (saved->sequence > paths->resolved)
        return FALSE;
    paths->saved_bytes -= saved_size(saved->path);
    return TRUE;
}

void activity_paths_end_block(ActivityPaths *paths, guint64 last_sequence)
{
    /* A request is recorded after its reply, which the kernel's forget can overtake. So a saved
     * path stays for one block more than it seems to be needed. */
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&paths->lock);
    g_hash_table_foreach_remove(paths->saved, drop_if_done, paths);
    paths->resolved = last_sequence;
    paths->block++;
}
