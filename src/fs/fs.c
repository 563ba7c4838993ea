/* Opening, closing and clearing, and what the other files of this layer all need. */
#include <unistd.h>

#include "base/error.h"
#include "fs/cleanup.h"
#include "fs/content.h"
#include "fs/txn.h"

/* A command that only opens the store to purge it gets there first, and so sees every path. */
enum {
    JANITOR_START_MS = 1000
};

gint64 fs_timer_ms(const Fs *fs)
{
    return fs->env->now_ns ? env_now_ms(fs->env) : g_get_monotonic_time() / 1000;
}

void fs_observe(Fs *fs, FsObserver observer, void *data)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    fs->observer = observer;
    fs->observer_data = data;
}

void fs_announce(Fs *fs, guint64 ino, const char *name)
{
    if (fs->observer && nodes_contain(fs->nodes, ino))
        fs->observer(fs->observer_data, ino, name);
}

/* Whether a call that failed is worth making again, since deleted content has now made room. */
static gboolean made_room(Fs *fs, const GError *failure, GError **error)
{
    return (error_is(failure, ENOSPC) && g_tree_nnodes(fs->cleanups) &&
            cleanup_finish_all(fs, NULL)) ||
           fail_with(error, failure);
}

gboolean fs_log(Fs *fs, const Batch *batch, GError **error)
{
    g_autoptr(GError) failure = NULL;
    return store_apply(fs->store, batch, &failure) ||
           (made_room(fs, failure, error) && store_apply(fs->store, batch, error));
}

gboolean fs_check_room(Fs *fs, gsize bytes, GError **error)
{
    g_autoptr(GError) failure = NULL;
    return store_check_writable(fs->store, bytes, &failure) ||
           (made_room(fs, failure, error) && store_check_writable(fs->store, bytes, error));
}

/* Until it is logged, it stays deferred, which keeps it in memory. */
static gboolean make_root(Fs *fs, GError **error)
{
    Attributes attributes = {
        .mode = S_IFDIR | 0755, .uid = geteuid(), .gid = getegid(), .links = 1};
    attributes.atime = attributes.mtime = attributes.ctime = time_now(fs->env);
    g_autoptr(Inode) root = inode_new(fs, FS_ROOT, &attributes);
    root->now.place = (Place){.parent = FS_ROOT, .linked = TRUE};
    inode_defer(root);
    g_auto(Txn) txn = txn_begin(fs);
    txn.frees_space = TRUE;
    txn_touch(&txn, root, LOG_ALL);
    return fs->options->read_only || txn_commit(&txn, error);
}

static gboolean start(Fs *fs, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    Key key;
    key_of_inode(&key, FS_ROOT);
    gboolean has_root;
    return store_contains(fs->store, key_slice(&key), &has_root, error) &&
           cleanups_load(fs, error) && (has_root || make_root(fs, error));
}

static int compare_keys(const void *left, const void *right)
{
    return slice_compare(key_slice(left), key_slice(right));
}

static void on_memory_pressure(void *data)
{
    soft_cache_shed(((Fs *)data)->inodes);
}

/* Forgets every file. Nothing is logged. */
static void bury_all(Fs *fs)
{
    g_autoptr(GPtrArray) orphans = nodes_take_orphans(fs->nodes);
    g_autoptr(GList) deferred = g_hash_table_get_keys(fs->deferred);
    for (const GList *link = deferred; link; link = link->next) {
        inode_pin(link->data);
        g_ptr_array_add(orphans, link->data);
    }
    for (guint i = 0; i < orphans->len; i++) {
        inode_bury(orphans->pdata[i]);
        inode_unpin(orphans->pdata[i]);
    }
    soft_cache_clear(fs->inodes);
}

static gboolean close_store(Fs *fs, GError **error)
{
    gboolean closed = store_close(fs->store, error);
    g_clear_pointer(&fs->flusher, worker_free);
    g_clear_pointer(&fs->janitor, worker_free);
    soft_cache_free(fs->inodes);
    nodes_free(fs->nodes);
    g_hash_table_unref(fs->deferred);
    g_tree_unref(fs->created);
    g_tree_unref(fs->cleanups);
    gate_clear(&fs->gate);
    g_mutex_clear(&fs->handles_lock);
    g_mutex_clear(&fs->purge_lock);
    g_free(fs);
    return closed;
}

Fs *fs_open(const char *path, const StoreConfig *config, GError **error)
{
    Store *store = store_open(path, config, error);
    if (!store)
        return NULL;
    Fs *fs = g_new0(Fs, 1);
    fs->store = store;
    fs->env = store_env(store);
    fs->options = store_options(store);
    fs->nodes = nodes_new();
    fs->inodes = inode_cache_new(fs);
    fs->deferred = g_hash_table_new(NULL, NULL);
    fs->created = g_tree_new(compare_keys);
    fs->cleanups = cleanups_new();
    gate_init(&fs->gate);
    g_mutex_init(&fs->handles_lock);
    g_mutex_init(&fs->purge_lock);
    if (!start(fs, error)) {
        bury_all(fs);
        close_store(fs, NULL);
        return NULL;
    }
    if (fs->env->manual)
        return fs;

    fs->memory_pressure = memory_pressure_watch(on_memory_pressure, fs);
    if (!fs->options->read_only) {
        fs->flusher = worker_new("sifs-flush", fs_run_flusher, fs);
        fs->janitor = worker_new("sifs-janitor", fs_run_janitor, fs);
        worker_schedule(fs->janitor, JANITOR_START_MS);
    }
    return fs;
}

gboolean fs_close(Fs *fs, GError **error)
{
    fs->closing = TRUE;
    g_clear_pointer(&fs->memory_pressure, memory_pressure_stop);
    if (fs->flusher) {
        worker_stop(fs->flusher);
        worker_stop(fs->janitor);
    }
    fs->observer = NULL;
    gboolean writable = !fs->options->read_only;
    gboolean logged = fs_release_all(fs, error);
    logged = (!writable || fs_log_deferred(fs, logged ? error : NULL)) && logged;
    bury_all(fs);
    /* What this leaves undone, the next open takes up. */
    if (writable)
        cleanup_finish_all(fs, NULL);
    return close_store(fs, logged ? error : NULL) && logged;
}

Store *fs_store(Fs *fs)
{
    return fs->store;
}

gboolean fs_clear(Fs *fs, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_autoptr(Inode) root = inode_get(fs, FS_ROOT, error);
    if (!root)
        return FALSE;
    InodeState emptied = root->now;
    emptied.attributes.subdirectories = 0;
    emptied.attributes.mtime = emptied.attributes.ctime = time_now(fs->env);
    g_autoptr(Batch) batch = batch_new(COMPRESSION_NONE);
    if ((!root->damaged && !content_stage_unchanged(root, &emptied, batch, error)) ||
        !store_clear_and_apply(fs->store, batch, error))
        return FALSE;

    if (fs->observer)
        nodes_announce_children(fs->nodes, FS_ROOT, fs->observer, fs->observer_data);
    fs_announce(fs, FS_ROOT, NULL);
    fs_cut_off_handles(fs);
    bury_all(fs);
    g_tree_remove_all(fs->cleanups);
    return !root->damaged || make_root(fs, error);
}

gboolean fs_stats(Fs *fs, FsStats *stats, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    *stats = (FsStats){
        .files = (guint64)g_tree_nnodes(fs->created),
        .referenced_inodes = nodes_count(fs->nodes),
        .unlogged_bytes = fs->dirty_bytes,
        .inode_cache = soft_cache_stats(fs->inodes),
    };
    if (!store_stats(fs->store, &stats->store, error))
        return FALSE;
    for (guint kind = 1; kind < HINT_INODE; kind++) {
        mode_t type = hint_parse_file(&(Hint){1, {(guint8)kind}}).type;
        *(S_ISDIR(type) ? &stats->directories : &stats->files) +=
            stats->store.entries_by_kind[kind];
    }
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&fs->handles_lock);
    stats->open_files = fs->handles.length;
    return TRUE;
}
