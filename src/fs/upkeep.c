/* The work that nobody asks for: logging what has waited long enough, cleanups, and purging. */
#include "base/error.h"
#include "fs/cleanup.h"
#include "fs/txn.h"

enum {
    RETRY_MS = 500,
    JANITOR_RETRY_MS = 10 * 1000,
    MIN_PURGE_PAUSE_MS = 1000,
    PURGE_PAUSE_FACTOR = 20, /* a purge walks the whole tree, so it gets 5% of the time at most */
};

static int compare_by_age(const void *left, const void *right)
{
    const Inode *first = *(Inode *const *)left;
    const Inode *second = *(Inode *const *)right;
    if (first->deferred_ms != second->deferred_ms)
        return first->deferred_ms > second->deferred_ms ? 1 : -1;
    return (first->ino > second->ino) - (first->ino < second->ino);
}

/* The deferred inodes, pinned, oldest first. */
static GPtrArray *list_deferred(Fs *fs)
{
    GPtrArray *inodes = g_ptr_array_new_with_free_func((GDestroyNotify)inode_unpin);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, fs->deferred);
    for (Inode *inode; g_hash_table_iter_next(&iterator, (void **)&inode, NULL);) {
        inode_pin(inode);
        g_ptr_array_add(inodes, inode);
    }
    g_ptr_array_sort(inodes, compare_by_age);
    return inodes;
}

/* Logs the inodes that are due by `until_ms` and are not being replaced. Gives when the next is
 * due. One that fails stays as it is, and its writer hears of that at close. */
static gboolean log_due(Fs *fs, gint64 until_ms, gint64 *next_ms, GError **error)
{
    g_autoptr(GPtrArray) inodes = list_deferred(fs);
    gboolean all = TRUE;
    *next_ms = WORKER_NEVER;
    for (guint i = 0; i < inodes->len; i++) {
        Inode *inode = inodes->pdata[i];
        if (!inode->is_deferred || !inode->now.attributes.links)
            continue;
        if (inode_due_ms(inode) <= until_ms && !inode_is_held(inode))
            all = txn_log_inode(inode, all ? error : NULL) && all;
        else
            *next_ms = MIN(*next_ms, inode_due_ms(inode));
    }
    return all;
}

gboolean fs_log_deferred(Fs *fs, GError **error)
{
    gint64 next_ms;
    return log_due(fs, WORKER_NEVER, &next_ms, error);
}

gint64 fs_run_flusher(void *data)
{
    Fs *fs = data;
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    gint64 next_ms;
    if (!log_due(fs, fs_timer_ms(fs), &next_ms, NULL))
        return store_check_not_read_only(fs->store, NULL) ? RETRY_MS : WORKER_NEVER;
    return next_ms == WORKER_NEVER ? next_ms : next_ms - fs_timer_ms(fs);
}

/* Leaves the gate between steps, so that requests get their turn. */
static gboolean clean_up(Fs *fs, GError **error)
{
    while (!fs->closing) {
        g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
        if (g_tree_nnodes(fs->cleanups) == 0)
            break;
        if (!cleanup_step(fs, error))
            return FALSE;
    }
    return TRUE;
}

/* Looks again inside the gate: a write may have given the file more time, or its name to another.
 */
static gboolean purge_entry(Fs *fs, const FsWalkEntry *entry, gboolean *removed, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_auto(Txn) txn = txn_begin(fs);
    txn.announced = txn.frees_space = TRUE;
    g_autoptr(GError) failure = NULL;
    Inode *directory = txn_get_directory(&txn, entry->parent, &failure);
    if (!directory)
        return error_is(failure, ENOENT) || error_is(failure, ESTALE) || fail_with(error, failure);
    Inode *alive;
    if (!txn_find(&txn, directory, entry->entry.name, &alive, error))
        return FALSE;
    if (alive)
        store_note_expiry(fs->store, attributes_expiry_ms(&alive->now.attributes));
    *removed = txn.names != NULL;
    return txn_commit(&txn, error);
}

/* A record that the disk refuses to read fails the purge only once the others are done. */
static gboolean purge_tree(Fs *fs, FsPurgeListener listener, void *data, GError **error)
{
    g_autoptr(FsWalk) walk = fs_walk_with_expired(fs);
    g_autoptr(GError) refusal = NULL;
    for (const FsWalkEntry *entry; fs_walk_next(walk, &entry, error);) {
        if (!entry)
            return !refusal || fail_with(error, refusal);
        if (fs->closing)
            return fail(error, ECANCELED, "the store is being closed");
        gint64 expires_ms = entry->entry.expires_ms;
        gboolean removed = FALSE;
        g_autoptr(GError) failure = NULL;
        if (!expires_ms || expires_ms > env_now_ms(fs->env))
            store_note_expiry(fs->store, expires_ms);
        else if (!purge_entry(fs, entry, &removed, &failure) && !error_is(failure, EIO))
            return fail_with(error, failure);
        if (failure && !refusal)
            refusal = g_steal_pointer(&failure);
        else if (!failure && removed && listener)
            listener(data, entry->path);
    }
    return FALSE;
}

static guint64 count_directory_moves(Fs *fs)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    return fs->directory_moves;
}

gboolean fs_purge(Fs *fs, FsPurgeListener listener, void *data, GError **error)
{
    if (!store_check_not_read_only(fs->store, error))
        return FALSE;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&fs->purge_lock);
    gint64 started_ms = fs_timer_ms(fs);
    guint64 moves = count_directory_moves(fs);
    gint64 earliest_ms = store_next_expiry_ms(fs->store);
    store_forget_expiry(fs->store);
    gboolean walked = purge_tree(fs, listener, data, error);
    /* A directory that moved may have slipped past the walk. */
    if (!walked || count_directory_moves(fs) != moves)
        store_note_expiry(fs->store, earliest_ms);

    gint64 now_ms = fs_timer_ms(fs);
    fs->purge_not_before_ms =
        now_ms + MAX(MIN_PURGE_PAUSE_MS, PURGE_PAUSE_FACTOR * (now_ms - started_ms));
    fs_schedule_purge(fs, store_next_expiry_ms(fs->store));
    return walked && clean_up(fs, error);
}

/* A short wait past the time lets one purge take all the files that were written together. */
static gint64 purge_delay_ms(Fs *fs, gint64 expires_ms)
{
    if (expires_ms == 0 || expires_ms == G_MAXINT64)
        return WORKER_NEVER;
    return MAX(expires_ms - (env_now_ms(fs->env) - MIN_PURGE_PAUSE_MS),
               fs->purge_not_before_ms - fs_timer_ms(fs));
}

void fs_schedule_purge(Fs *fs, gint64 expires_ms)
{
    worker_schedule(fs->janitor, purge_delay_ms(fs, expires_ms));
}

gint64 fs_run_janitor(void *data)
{
    Fs *fs = data;
    g_autoptr(GError) failure = NULL;
    if (clean_up(fs, &failure) && (purge_delay_ms(fs, store_next_expiry_ms(fs->store)) > 0 ||
                                   fs_purge(fs, NULL, NULL, &failure)))
        return purge_delay_ms(fs, store_next_expiry_ms(fs->store));
    if (error_is(failure, EROFS) || error_is(failure, ECANCELED))
        return WORKER_NEVER;
    env_report(fs->env, G_LOG_LEVEL_WARNING, "cannot free the space of removed files: %s",
               failure->message);
    return JANITOR_RETRY_MS;
}

gboolean fs_settle(Fs *fs, GError **error)
{
    if (fs->options->read_only)
        return TRUE;
    GatePass *pass = gate_enter_alone(&fs->gate);
    gboolean logged = fs_log_deferred(fs, error);
    gate_leave(pass);
    return logged && clean_up(fs, error);
}

gboolean fs_maintain(Fs *fs, GError **error)
{
    if (fs->options->read_only)
        return TRUE;
    gint64 next_ms;
    GatePass *pass = gate_enter_alone(&fs->gate);
    gboolean logged = log_due(fs, fs_timer_ms(fs), &next_ms, error);
    gate_leave(pass);
    return logged && clean_up(fs, error) &&
           (store_next_expiry_ms(fs->store) > env_now_ms(fs->env) ||
            fs_purge(fs, NULL, NULL, error));
}
