#include "fs/inode.h"

#include <unistd.h>

#include "base/error.h"
#include "fs/content.h"

enum {
    LOG_DELAY_MS = 500,
    CACHE_SHARE = 8, /* of cache_size */
    MAX_CACHE_BYTES = 8 * 1024 * 1024,
    INODE_OVERHEAD_BYTES = 128, /* its name, and its place in the cache */
    DIRECTORY_SIZE = 4096,
};

/* How an inode that is being loaded was reached. */
typedef struct {
    Place place;
    mode_t type;
} Route;

void inode_state_assign(InodeState *to, const InodeState *from)
{
    InodeState old = *to;
    *to = *from;
    if (to->attributes.xattrs)
        g_bytes_ref(to->attributes.xattrs);
    if (to->place.name)
        g_ref_string_acquire(to->place.name);
    inode_state_clear(&old);
}

void inode_state_clear(InodeState *state)
{
    attributes_clear(&state->attributes);
    g_clear_pointer(&state->place.name, g_ref_string_release);
}

static Inode *allocate_inode(Fs *fs, guint64 ino)
{
    Inode *inode = g_new0(Inode, 1);
    inode->fs = fs;
    inode->ino = ino;
    g_mutex_init(&inode->open_lock);
    inode->item.cost = sizeof *inode + INODE_OVERHEAD_BYTES;
    return inode;
}

static gsize cost_of(const Inode *inode)
{
    return sizeof *inode + INODE_OVERHEAD_BYTES +
           attributes_xattrs(&inode->now.attributes).rest.length;
}

static void free_inode(void *owner, CacheItem *item)
{
    Inode *inode = (Inode *)item;
    g_assert(!inode->dirty && !inode->created_key);
    inode_state_clear(&inode->now);
    inode_state_clear(&inode->logged);
    g_mutex_clear(&inode->open_lock);
    g_free(inode);
}

/* Who may use a directory whose mode is lost is not known, so only the store's user may. */
static void make_up_attributes(Inode *inode, mode_t type, gint64 expires_ms)
{
    inode->damaged = TRUE;
    inode->now.attributes = (Attributes){
        .mode = type | (S_ISDIR(type) ? 0700 : 0600),
        .uid = geteuid(),
        .gid = getegid(),
        .links = inode->now.place.linked && !S_ISDIR(type) ? FS_LINK_MAX : 1,
        .ttl_ms = expires_ms,
    };
}

static gboolean read_record(Inode *inode, mode_t type, GError **error)
{
    Key key;
    inode_record_key(inode, &inode->now, &key);
    g_auto(StoreEntry) entry = {0};
    g_autoptr(GError) failure = NULL;
    if (!store_load(inode->fs->store, key_slice(&key), STORE_META | STORE_EXPIRED_TOO, &entry,
                    &failure) &&
        !error_is(failure, ERROR_DAMAGED))
        return fail_with(error, failure);

    EntryHint hint = hint_parse_file(&entry.info.hint);
    if (entry.found && hint.ino == inode->ino && !hint.linked)
        type = hint.type;
    else if (!type)
        return fail(error, ESTALE, "the file has been removed");
    if (!entry.found || failure || !attributes_decode(entry.meta, &inode->now.attributes))
        make_up_attributes(inode, type, entry.found ? entry.info.expires_ms : 0);
    return TRUE;
}

static CacheItem *load_inode(void *owner, guint64 ino, void *context, GError **error)
{
    Fs *fs = owner;
    const Route *route = context;
    Inode *inode = allocate_inode(fs, ino);
    Place *place = &inode->now.place;
    if (route)
        *place =
            (Place){route->place.parent, g_ref_string_new(route->place.name), route->place.linked};
    gboolean located =
        route || (nodes_locate(fs->nodes, ino, place) && (place->name || place->linked));
    mode_t type = route ? route->type : ino == FS_ROOT ? S_IFDIR : 0;
    if (!(located ? read_record(inode, type, error)
                  : fail(error, ESTALE, "the file has been removed"))) {
        free_inode(fs, &inode->item);
        return NULL;
    }
    inode->has_record = TRUE;
    inode->inline_value = INLINE_IN_RECORD;
    inode->item.cost = cost_of(inode);
    inode_state_assign(&inode->logged, &inode->now);
    return &inode->item;
}

SoftCache *inode_cache_new(Fs *fs)
{
    gsize capacity = MIN(fs->options->cache_size / CACHE_SHARE, MAX_CACHE_BYTES);
    return soft_cache_new(&(SoftCacheConfig){
        .soft_capacity = capacity,
        .strong_capacity = capacity / CACHE_SHARE,
        .load = load_inode,
        .retire = free_inode,
        .owner = fs,
    });
}

Inode *inode_get(Fs *fs, guint64 ino, GError **error)
{
    return (Inode *)soft_cache_get(fs->inodes, ino, NULL, error);
}

Inode *inode_new(Fs *fs, guint64 ino, const Attributes *attributes)
{
    Inode *inode = allocate_inode(fs, ino);
    inode_state_assign(&inode->now, &(InodeState){.attributes = *attributes});
    soft_cache_insert(fs->inodes, ino, &inode->item);
    return inode;
}

gboolean inode_find(Fs *fs, guint64 parent, const char *name, Inode **inode, GError **error)
{
    Key key;
    key_of_entry(&key, parent, name);
    *inode = g_tree_lookup(fs->created, &key);
    if (*inode) {
        inode_pin(*inode);
        return TRUE;
    }
    StoreEntry entry = {0};
    if (!store_load(fs->store, key_slice(&key), STORE_EXPIRED_TOO, &entry, error))
        return FALSE;
    if (!entry.found)
        return TRUE;
    EntryHint hint = hint_parse_file(&entry.info.hint);
    Route route = {{parent, (char *)name, hint.linked}, hint.type};
    *inode = (Inode *)soft_cache_get(fs->inodes, hint.ino, &route, error);
    return *inode != NULL;
}

void inode_pin(Inode *inode)
{
    soft_cache_pin(inode->fs->inodes, &inode->item);
}

void inode_unpin(Inode *inode)
{
    soft_cache_unpin(inode->fs->inodes, &inode->item);
}

void inode_record_key(const Inode *inode, const InodeState *state, Key *key)
{
    if (state->place.linked)
        key_of_inode(key, inode->ino);
    else
        key_of_entry(key, state->place.parent, state->place.name);
}

void inode_stat(const Inode *inode, FsStat *stat)
{
    const Attributes *attributes = &inode->now.attributes;
    gboolean directory = inode_is_directory(inode);
    guint64 links =
        directory && attributes->links ? 2 + attributes->subdirectories : attributes->links;
    *stat = (FsStat){
        .st.st_ino = inode->ino,
        .st.st_mode = attributes->mode,
        .st.st_nlink = inode->damaged ? 1 : (nlink_t)links,
        .st.st_uid = attributes->uid,
        .st.st_gid = attributes->gid,
        .st.st_rdev = attributes->rdev,
        .st.st_size = directory ? DIRECTORY_SIZE : (off_t)attributes->size,
        .st.st_blksize = FS_CHUNK_SIZE,
        .st.st_blocks = (blkcnt_t)attributes->blocks,
        .st.st_atim = attributes->atime,
        .st.st_mtim = attributes->mtime,
        .st.st_ctim = attributes->ctime,
        .ttl_ms = attributes->ttl_ms,
        .expires_ms = attributes_expiry_ms(attributes),
        .linked = inode->now.place.linked && !directory,
        .damaged = inode->damaged,
    };
}

void inode_reference(const Inode *inode, guint64 parent, const char *name)
{
    nodes_reference(inode->fs->nodes, inode->ino, parent, name, inode->now.place.linked);
}

gboolean inode_is_directory(const Inode *inode)
{
    return S_ISDIR(inode->now.attributes.mode);
}

gboolean inode_has_expired(const Inode *inode)
{
    gint64 expires_ms = attributes_expiry_ms(&inode->now.attributes);
    return expires_ms && expires_ms <= env_now_ms(inode->fs->env);
}

gboolean inode_is_held(const Inode *inode)
{
    return inode->replacers && fs_timer_ms(inode->fs) < inode->replace_until_ms;
}

gboolean inode_check_usable(const Inode *inode, GError **error)
{
    if (inode->is_gone)
        return fail(error, ESTALE, "the file has been removed");
    if (!inode->damaged || inode_is_directory(inode))
        return TRUE;
    /* The store names the log file and the offset. */
    Key key;
    inode_record_key(inode, &inode->logged, &key);
    g_auto(StoreEntry) entry = {0};
    return store_load(inode->fs->store, key_slice(&key), STORE_META | STORE_EXPIRED_TOO, &entry,
                      error) &&
           fail(error, ERROR_DAMAGED, "the record of inode %" G_GUINT64_FORMAT " is lost",
                inode->ino);
}

void inode_note_write(Inode *inode)
{
    Attributes *attributes = &inode->now.attributes;
    struct timespec now = time_now(inode->fs->env);
    /* Nothing that has expired comes back, even if an open descriptor writes to it. */
    if (!attributes->links || !inode_has_expired(inode))
        attributes->written_ms = time_to_ms(now);
    attributes->mtime = attributes->ctime = now;
}

gint64 inode_due_ms(const Inode *inode)
{
    if (!inode->now.attributes.links)
        return WORKER_NEVER;
    return inode->replacers && inode->replace_until_ms > inode->deferred_ms
               ? inode->replace_until_ms
               : inode->deferred_ms + LOG_DELAY_MS;
}

void inode_defer(Inode *inode)
{
    Fs *fs = inode->fs;
    gint64 now_ms = fs_timer_ms(fs);
    if (!inode->is_deferred) {
        inode->is_deferred = TRUE;
        inode->deferred_ms = now_ms;
        inode_pin(inode);
        g_hash_table_add(fs->deferred, inode);
    }
    if (inode_due_ms(inode) != WORKER_NEVER)
        worker_schedule(fs->flusher, inode_due_ms(inode) - now_ms);
}

void inode_note_created(Inode *inode)
{
    inode->created_key = g_new(Key, 1);
    inode_record_key(inode, &inode->now, inode->created_key);
    g_tree_insert(inode->fs->created, inode->created_key, inode);
}

static void leave_created(Inode *inode)
{
    if (inode->created_key)
        g_tree_remove(inode->fs->created, inode->created_key);
    g_clear_pointer(&inode->created_key, g_free);
}

/* The caller has a pin of its own. */
static void leave_deferred(Inode *inode)
{
    inode->was_written = FALSE;
    if (!inode->is_deferred)
        return;
    inode->is_deferred = FALSE;
    g_hash_table_remove(inode->fs->deferred, inode);
    inode_unpin(inode);
}

void inode_note_logged(Inode *inode)
{
    Fs *fs = inode->fs;
    if (inode->is_orphan) {
        inode->is_orphan = FALSE;
        nodes_keep_orphan(fs->nodes, inode->ino, NULL);
        inode_unpin(inode);
    }
    if (inode->item.cost != cost_of(inode))
        soft_cache_set_cost(fs->inodes, &inode->item, cost_of(inode));
    inode_state_assign(&inode->logged, &inode->now);
    inode->has_record = TRUE;
    inode->logged_ms = fs_timer_ms(fs);
    leave_created(inode);
    leave_deferred(inode);
    fs_schedule_purge(fs, attributes_expiry_ms(&inode->now.attributes));
}

void inode_orphan(Inode *inode)
{
    inode->has_record = FALSE;
    leave_created(inode);
    if (inode->is_orphan)
        return;
    inode->is_orphan = TRUE;
    inode_pin(inode);
    if (inode->dirty)
        inode_defer(inode);
    if (!nodes_keep_orphan(inode->fs->nodes, inode->ino, inode)) {
        inode_bury(inode);
        inode_unpin(inode);
    }
}

void inode_bury(Inode *inode)
{
    content_discard(inode);
    leave_created(inode);
    leave_deferred(inode);
    inode->is_gone = TRUE;
    inode->now.attributes.links = 0;
    soft_cache_remove(inode->fs->inodes, inode->ino);
}

void inode_revert(Inode *inode)
{
    Fs *fs = inode->fs;
    const Place *place = &inode->now.place;
    if (place->name)
        fs_announce(fs, place->parent, place->name);
    fs_announce(fs, inode->ino, NULL);
    if (!inode->has_record) {
        inode_bury(inode);
        return;
    }
    content_discard(inode);
    inode->inline_value = INLINE_IN_RECORD;
    inode_state_assign(&inode->now, &inode->logged);
    leave_deferred(inode);
}
