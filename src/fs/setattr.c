/* The calls that read and change a file's attributes, its size among them. */
#include <fcntl.h>

#include "base/error.h"
#include "fs/cleanup.h"
#include "fs/content.h"
#include "fs/txn.h"

gboolean fs_getattr(Fs *fs, guint64 ino, FsStat *stat, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    g_autoptr(Inode) inode = inode_get(fs, ino, error);
    if (!inode || !inode_check_usable(inode, error))
        return FALSE;
    inode_stat(inode, stat);
    return TRUE;
}

char *fs_readlink(Fs *fs, guint64 ino, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    g_autoptr(Inode) inode = inode_get(fs, ino, error);
    if (!inode || !inode_check_usable(inode, error))
        return NULL;
    if (!S_ISLNK(inode->now.attributes.mode)) {
        fail(error, EINVAL, "not a symbolic link");
        return NULL;
    }
    gsize length = MIN(inode->now.attributes.size, FS_SYMLINK_MAX);
    g_autofree char *target = g_malloc0(length + 1);
    return content_read(inode, (guint8 *)target, length, 0, error) ? g_steal_pointer(&target)
                                                                   : NULL;
}

/* A hole from `start` up to `end`, then a new size, then other attributes. */
typedef struct {
    guint64 start;
    guint64 end;
    guint64 size;
    FsSet set;
    const struct stat *to;
} Reshape;

static gboolean apply_reshape(Inode *inode, const Reshape *reshape, gboolean at_once,
                              GError **error)
{
    Cleanup cut = {0};
    gboolean frees_space = reshape->start < MIN(reshape->end, inode->now.attributes.size);
    inode_defer(inode);
    if (reshape->size == 0)
        content_reset(inode);
    else if (!content_punch(inode, reshape->start, reshape->end, at_once ? &cut : NULL, error))
        return FALSE;
    inode->now.attributes.size = reshape->size;
    inode->was_written |= reshape->size > 0;
    inode_note_write(inode);

    g_auto(Txn) txn = txn_begin(inode->fs);
    txn.cut = cut;
    txn.frees_space = frees_space;
    txn_set_attributes(&txn, inode, reshape->set, reshape->to);
    if (at_once)
        txn_touch(&txn, inode, LOG_ALL);
    return txn_commit(&txn, error);
}

/* A change that is logged at once starts from a file with nothing else waiting, so that it can be
 * taken back whole if the log refuses it. */
static gboolean reshape_file(Inode *inode, const Reshape *reshape, GError **error)
{
    if (!S_ISREG(inode->now.attributes.mode))
        return fail(error, inode_is_directory(inode) ? EISDIR : EINVAL, "not a regular file");
    if (reshape->size > FS_MAX_FILE_SIZE)
        return fail(error, EFBIG, "a file may have at most 2^60 bytes");
    if (!store_check_not_read_only(inode->fs->store, error))
        return FALSE;
    gboolean at_once = inode->now.attributes.links && !inode_is_held(inode);
    gboolean drops_what_waits = reshape->size == 0 && inode->has_record;
    if (at_once && inode->is_deferred && !drops_what_waits && !txn_log_inode(inode, error))
        return FALSE;
    gboolean had_writes = inode->was_written;
    if (apply_reshape(inode, reshape, at_once, error))
        return TRUE;
    if (at_once) {
        inode->lost_writes |= had_writes && inode->writers;
        inode_revert(inode);
    }
    return FALSE;
}

static gboolean set_attributes(Inode *inode, FsSet set, const struct stat *to, GError **error)
{
    if (set & FS_SET_SIZE) {
        guint64 size = (guint64)to->st_size;
        if (to->st_size < 0)
            return fail(error, EINVAL, "a size must not be negative");
        return reshape_file(inode, &(Reshape){size, G_MAXUINT64, size, set, to}, error);
    }
    g_auto(Txn) txn = txn_begin(inode->fs);
    txn.frees_space = !inode->dirty_bytes;
    txn_set_attributes(&txn, inode, set, to);
    return txn_commit(&txn, error);
}

gboolean fs_setattr(Fs *fs, guint64 ino, FsSet set, const struct stat *to, FsStat *stat,
                    GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_autoptr(Inode) inode = inode_get(fs, ino, error);
    if (!inode || !inode_check_usable(inode, error) || !set_attributes(inode, set, to, error))
        return FALSE;
    if (stat)
        inode_stat(inode, stat);
    return TRUE;
}

gboolean fs_allocate(Fs *fs, FsHandle *handle, int mode, guint64 offset, guint64 length,
                     GError **error)
{
    int action = mode & ~FALLOC_FL_KEEP_SIZE;
    gboolean keeps_size = (mode & FALLOC_FL_KEEP_SIZE) != 0;
    if (action && action != FALLOC_FL_ZERO_RANGE && (action != FALLOC_FL_PUNCH_HOLE || !keeps_size))
        return fail(error, EOPNOTSUPP, "unsupported mode for fallocate");
    if (length == 0)
        return fail(error, EINVAL, "the range is empty");
    if (offset > FS_MAX_FILE_SIZE || length > FS_MAX_FILE_SIZE - offset)
        return fail(error, EFBIG, "a file may have at most 2^60 bytes");

    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    Inode *inode = fs_handle_for_writing(handle, error);
    if (!inode)
        return FALSE;
    guint64 size = inode->now.attributes.size;
    Reshape reshape = {
        .start = offset,
        .end = action ? offset + length : offset,
        .size = keeps_size ? size : MAX(size, offset + length),
    };
    return (!action && reshape.size == size) || reshape_file(inode, &reshape, error);
}

gboolean fs_set_ttl(Fs *fs, guint64 ino, gint64 ttl_ms, GError **error)
{
    if (ttl_ms < 0)
        return fail(error, EINVAL, "a lifetime must not be negative");
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_auto(Txn) txn = txn_begin(fs);
    txn.announced = TRUE;
    Inode *inode = txn_get(&txn, ino, error);
    if (!inode || !inode_check_usable(inode, error))
        return FALSE;
    if (inode->now.attributes.links && inode_has_expired(inode))
        return fail(error, ENOENT, "the file has expired");
    txn_set_attributes(&txn, inode, 0, NULL);
    inode->now.attributes.ttl_ms = ttl_ms;
    if (!txn_commit(&txn, error))
        return FALSE;
    /* Its name may be cached for longer than it now has to live. */
    const Place *place = &inode->now.place;
    if (ttl_ms && place->name && !inode_is_directory(inode))
        fs_announce(fs, place->parent, place->name);
    if (ttl_ms && fs->observer)
        nodes_announce_first_name(fs->nodes, ino, fs->observer, fs->observer_data);
    return TRUE;
}
