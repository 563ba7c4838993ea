#include "fs/txn.h"

#include "base/error.h"
#include "fs/content.h"

static guint hash_name(const void *data)
{
    const NameChange *change = data;
    return g_str_hash(change->name) + (guint)change->parent * 31;
}

static gboolean same_name(const void *left, const void *right)
{
    const NameChange *first = left;
    const NameChange *second = right;
    return first->parent == second->parent && g_str_equal(first->name, second->name);
}

static void free_name(void *data)
{
    NameChange *change = data;
    g_ref_string_release(change->name);
    g_free(change);
}

Txn txn_begin(Fs *fs)
{
    return (Txn){.fs = fs, .now = time_now(fs->env), .touched = g_ptr_array_new()};
}

/* The content id stays: a file that was given one for the commit has its first chunk there now. */
static void roll_back(Touch *touch)
{
    Inode *inode = touch->inode;
    touch->before.attributes.content_id = inode->now.attributes.content_id;
    inode_state_assign(&inode->now, &touch->before);
    inode->damaged = touch->was_damaged;
    if (touch->is_new)
        inode_bury(inode);
}

void txn_clear(Txn *txn)
{
    for (guint i = 0; i < txn->touched->len; i++) {
        Touch *touch = txn->touched->pdata[i];
        if (!txn->committed)
            roll_back(touch);
        touch->inode->touch = NULL;
        inode_unpin(touch->inode);
        inode_state_clear(&touch->before);
        g_free(touch);
    }
    g_ptr_array_unref(txn->touched);
    g_clear_pointer(&txn->names, g_hash_table_unref);
}

void txn_touch(Txn *txn, Inode *inode, LogLevel level)
{
    if (!inode->touch) {
        inode->touch = g_new(Touch, 1);
        *inode->touch = (Touch){.inode = inode, .was_damaged = inode->damaged};
        inode_state_assign(&inode->touch->before, &inode->now);
        inode_pin(inode);
        g_ptr_array_add(txn->touched, inode->touch);
    }
    inode->touch->level = MAX(inode->touch->level, level);
}

Inode *txn_get(Txn *txn, guint64 ino, GError **error)
{
    g_autoptr(Inode) inode = inode_get(txn->fs, ino, error);
    if (inode)
        txn_touch(txn, inode, LOG_NOTHING);
    return inode;
}

Inode *txn_get_directory(Txn *txn, guint64 ino, GError **error)
{
    Inode *directory = txn_get(txn, ino, error);
    if (!directory)
        return NULL;
    if (!inode_is_directory(directory))
        fail(error, ENOTDIR, "not a directory");
    else if (!directory->now.attributes.links)
        fail(error, ENOENT, "the directory has been removed");
    else
        return directory;
    return NULL;
}

static NameChange *find_change(Txn *txn, guint64 parent, const char *name)
{
    return txn->names ? g_hash_table_lookup(txn->names, &(NameChange){parent, (char *)name, NULL})
                      : NULL;
}

static NameChange *change_name(Txn *txn, guint64 parent, const char *name, Inode *inode)
{
    if (!txn->names)
        txn->names = g_hash_table_new_full(hash_name, same_name, free_name, NULL);
    NameChange *change = g_new(NameChange, 1);
    *change = (NameChange){parent, g_ref_string_new(name), inode};
    g_hash_table_add(txn->names, change);
    return change;
}

gboolean txn_find(Txn *txn, Inode *directory, const char *name, Inode **inode, GError **error)
{
    *inode = NULL;
    if (!fs_check_name(name, error))
        return FALSE;
    const NameChange *change = find_change(txn, directory->ino, name);
    if (change || directory->touch->is_new) {
        *inode = change ? change->inode : NULL;
        return TRUE;
    }
    g_autoptr(Inode) found = NULL;
    if (!inode_find(txn->fs, directory->ino, name, &found, error))
        return FALSE;
    if (found && inode_has_expired(found)) {
        txn_unbind(txn, directory, name, found);
    } else if (found) {
        txn_touch(txn, found, LOG_NOTHING);
        *inode = found;
    }
    return TRUE;
}

/* That of the nearest directory above that has one, or else the store's. */
static gboolean default_lifetime(Fs *fs, Inode *directory, gint64 *ttl_ms, GError **error)
{
    *ttl_ms = directory->now.attributes.ttl_ms;
    for (guint64 ino = directory->ino, parent = directory->now.place.parent;
         !*ttl_ms && ino != FS_ROOT;) {
        g_autoptr(Inode) above = inode_get(fs, parent, error);
        if (!above)
            return FALSE;
        *ttl_ms = above->now.attributes.ttl_ms;
        ino = above->ino;
        parent = above->now.place.parent;
    }
    if (!*ttl_ms)
        *ttl_ms = fs->options->ttl_ms;
    return TRUE;
}

static gboolean check_new(const FsNew *new, GError **error)
{
    if (S_ISLNK(new->mode)) {
        gsize length = new->target ? strlen(new->target) : 0;
        if (length > FS_SYMLINK_MAX)
            return fail(error, ENAMETOOLONG, "a link's target may have at most %d bytes",
                        FS_SYMLINK_MAX);
        return length || fail(error, ENOENT, "a link's target must not be empty");
    }
    return S_ISREG(new->mode) || S_ISDIR(new->mode) || S_ISCHR(new->mode) || S_ISBLK(new->mode) ||
           S_ISFIFO(new->mode) || S_ISSOCK(new->mode) ||
           fail(error, EINVAL, "unknown type of file");
}

Inode *txn_new_inode(Txn *txn, Inode *directory, const FsNew *new, GError **error)
{
    const Attributes *above = &directory->now.attributes;
    gboolean inherits_group = (above->mode & S_ISGID) != 0;
    Attributes attributes = {
        .mode =
            (new->mode &(S_IFMT | ALLPERMS)) | (inherits_group && S_ISDIR(new->mode) ? S_ISGID : 0),
        .uid = new->uid,
        .gid = inherits_group ? above->gid : new->gid,
        .rdev = S_ISCHR(new->mode) || S_ISBLK(new->mode) ? new->rdev : 0,
        .atime = txn->now,
        .mtime = txn->now,
        .ctime = txn->now,
        .written_ms = time_to_ms(txn->now),
    };
    gboolean may_expire = S_ISREG(new->mode) || S_ISLNK(new->mode);
    if (!check_new(new, error) ||
        (may_expire && !default_lifetime(txn->fs, directory, &attributes.ttl_ms, error)))
        return NULL;

    g_autoptr(Inode) inode = inode_new(txn->fs, store_unique_id(txn->fs->store), &attributes);
    txn_touch(txn, inode, LOG_NOTHING);
    inode->touch->is_new = TRUE;
    if (S_ISLNK(new->mode) && !content_write(inode, slice_of_string(new->target), 0, error))
        return NULL;
    return inode;
}

static void change_directory(Txn *txn, Inode *directory, const Inode *child, int subdirectories)
{
    Attributes *attributes = &directory->now.attributes;
    txn_touch(txn, directory, inode_is_directory(child) ? LOG_ATTRIBUTES : LOG_TIMES);
    attributes->mtime = attributes->ctime = txn->now;
    if (inode_is_directory(child) && (subdirectories > 0 || attributes->subdirectories))
        attributes->subdirectories += (guint64)subdirectories;
}

void txn_bind(Txn *txn, Inode *directory, const char *name, Inode *inode)
{
    txn_touch(txn, inode, LOG_ALL);
    change_directory(txn, directory, inode, +1);
    Place *place = &inode->now.place;
    if (inode->now.attributes.links++ && !place->linked) {
        place->linked = TRUE;
        change_name(txn, place->parent, place->name, inode);
    }
    inode->now.attributes.ctime = txn->now;
    g_clear_pointer(&place->name, g_ref_string_release);
    place->name = g_ref_string_acquire(change_name(txn, directory->ino, name, inode)->name);
    place->parent = directory->ino;
}

void txn_unbind(Txn *txn, Inode *directory, const char *name, Inode *inode)
{
    txn_touch(txn, inode, LOG_LINKS);
    change_directory(txn, directory, inode, -1);
    inode->now.attributes.links--;
    inode->now.attributes.ctime = txn->now;
    change_name(txn, directory->ino, name, NULL);
}

static gboolean gains_name(Txn *txn, const Inode *directory)
{
    GHashTableIter iterator;
    if (!txn->names)
        return FALSE;
    g_hash_table_iter_init(&iterator, txn->names);
    for (const NameChange *change; g_hash_table_iter_next(&iterator, (void **)&change, NULL);) {
        if (change->parent == directory->ino && change->inode)
            return TRUE;
    }
    return FALSE;
}

/* Looking at each name takes those away that have expired. */
static gboolean check_empty(Txn *txn, Inode *directory, GError **error)
{
    g_autoptr(FsListing) listing = fs_list(txn->fs, directory->ino);
    fs_listing_show_expired(listing);
    Inode *child = NULL;
    for (const FsDirEntry *entry; !child;) {
        if (!fs_listing_advance(listing, &entry, error) ||
            (entry && !txn_find(txn, directory, entry->name, &child, error)))
            return FALSE;
        if (!entry)
            break;
    }
    return (!child && (directory->touch->level == LOG_NOTHING || !gains_name(txn, directory))) ||
           fail(error, ENOTEMPTY, "the directory is not empty");
}

gboolean txn_remove(Txn *txn, Inode *directory, const char *name, Inode *inode, GError **error)
{
    if (inode_is_directory(inode) && !check_empty(txn, inode, error))
        return FALSE;
    txn_unbind(txn, directory, name, inode);
    return TRUE;
}

static struct timespec time_or_now(const Txn *txn, struct timespec time)
{
    if (time.tv_nsec == UTIME_NOW)
        return txn->now;
    return (struct timespec){time.tv_sec, CLAMP(time.tv_nsec, 0, NS_PER_SECOND - 1)};
}

void txn_set_attributes(Txn *txn, Inode *inode, FsSet set, const struct stat *to)
{
    txn_touch(txn, inode, LOG_ATTRIBUTES);
    Attributes *attributes = &inode->now.attributes;
    if (set & FS_SET_MODE)
        attributes->mode = (attributes->mode & S_IFMT) | (to->st_mode & ALLPERMS);
    if (set & FS_SET_UID)
        attributes->uid = to->st_uid;
    if (set & FS_SET_GID)
        attributes->gid = to->st_gid;
    if (set & FS_SET_ATIME)
        attributes->atime = time_or_now(txn, to->st_atim);
    if (set & FS_SET_MTIME)
        attributes->mtime = time_or_now(txn, to->st_mtim);
    attributes->ctime = txn->now;
    /* This is how a directory whose record was damaged gets a new one. */
    inode->damaged = FALSE;
}
