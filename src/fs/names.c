/* The calls that look up, make, move and remove names. */
#include <stdio.h>

#include "base/error.h"
#include "fs/txn.h"

gboolean fs_fail_absent(GError **error)
{
    g_set_error_literal(error, ERROR_DOMAIN, ENOENT, "no such file or directory");
    return FALSE;
}

gboolean fs_check_name(const char *name, GError **error)
{
    gsize length = strcspn(name, "/");
    if (length > FS_NAME_MAX)
        return fail(error, ENAMETOOLONG, "a name may have at most %d bytes", FS_NAME_MAX);
    if (length == 0 || name[length] || g_str_equal(name, ".") || g_str_equal(name, ".."))
        return fail(error, EINVAL, "a name must not be empty, \".\" or \"..\", or hold a slash");
    return TRUE;
}

gboolean fs_lookup(Fs *fs, guint64 parent, const char *name, FsStat *stat, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    g_autoptr(Inode) inode = NULL;
    if (!fs_check_name(name, error) || !inode_find(fs, parent, name, &inode, error))
        return FALSE;
    if (!inode || inode_has_expired(inode))
        return fs_fail_absent(error);
    inode_reference(inode, parent, name);
    inode_stat(inode, stat);
    return TRUE;
}

void fs_forget(Fs *fs, guint64 ino, guint64 references)
{
    Inode *orphan = nodes_forget(fs->nodes, ino, references);
    if (!orphan)
        return;
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    inode_bury(orphan);
    inode_unpin(orphan);
}

gboolean fs_path_of(Fs *fs, guint64 ino, GString *path)
{
    return nodes_path(fs->nodes, ino, path);
}

guint64 fs_parent_of(Fs *fs, guint64 directory)
{
    Place place = {.parent = FS_ROOT};
    nodes_locate(fs->nodes, directory, &place);
    g_clear_pointer(&place.name, g_ref_string_release);
    return place.parent;
}

Inode *txn_get_directory_for(Txn *txn, guint64 parent, const char *name, GError **error)
{
    Inode *directory = txn_get_directory(txn, parent, error);
    Inode *taken;
    if (!directory || !txn_find(txn, directory, name, &taken, error))
        return NULL;
    if (taken)
        fail(error, EEXIST, "the name is taken");
    return taken ? NULL : directory;
}

static gboolean commit_new_name(Txn *txn, Inode *directory, const char *name, Inode *inode,
                                FsStat *stat, GError **error)
{
    txn_bind(txn, directory, name, inode);
    if (!txn_commit(txn, error))
        return FALSE;
    inode_reference(inode, directory->ino, name);
    inode_stat(inode, stat);
    return TRUE;
}

gboolean fs_make(Fs *fs, guint64 parent, const char *name, const FsNew *new, FsStat *stat,
                 GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_auto(Txn) txn = txn_begin(fs);
    Inode *directory = txn_get_directory_for(&txn, parent, name, error);
    Inode *inode = directory ? txn_new_inode(&txn, directory, new, error) : NULL;
    return inode && commit_new_name(&txn, directory, name, inode, stat, error);
}

Inode *txn_get_linkable(Txn *txn, guint64 ino, GError **error)
{
    Inode *inode = txn_get(txn, ino, error);
    if (!inode || !inode_check_usable(inode, error))
        return NULL;
    gboolean has_had_name = inode->now.place.name != NULL;
    if (inode_is_directory(inode))
        fail(error, EPERM, "a directory cannot have a second name");
    else if (inode->now.attributes.links >= FS_LINK_MAX)
        fail(error, EMLINK, "a file may have at most %d names", FS_LINK_MAX);
    else if (has_had_name &&
             ((inode->is_orphan && !inode->now.attributes.links) || inode_has_expired(inode)))
        fs_fail_absent(error);
    else
        return inode;
    return NULL;
}

gboolean fs_link(Fs *fs, guint64 ino, guint64 parent, const char *name, FsStat *stat,
                 GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_auto(Txn) txn = txn_begin(fs);
    Inode *directory = txn_get_directory_for(&txn, parent, name, error);
    Inode *inode = directory ? txn_get_linkable(&txn, ino, error) : NULL;
    return inode && commit_new_name(&txn, directory, name, inode, stat, error);
}

/* An entry that must exist, and its directory. */
static gboolean find_entry(Txn *txn, guint64 parent, const char *name, Inode **directory,
                           Inode **inode, GError **error)
{
    *directory = txn_get_directory(txn, parent, error);
    return *directory && txn_find(txn, *directory, name, inode, error) &&
           (*inode || fs_fail_absent(error));
}

static gboolean check_type(const Inode *inode, gboolean directory_wanted, GError **error)
{
    if (inode_is_directory(inode) == directory_wanted)
        return TRUE;
    return directory_wanted ? fail(error, ENOTDIR, "not a directory")
                            : fail(error, EISDIR, "is a directory");
}

static gboolean remove_entry(Fs *fs, guint64 parent, const char *name, gboolean is_directory,
                             GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_auto(Txn) txn = txn_begin(fs);
    txn.frees_space = TRUE;
    Inode *directory;
    Inode *inode;
    return find_entry(&txn, parent, name, &directory, &inode, error) &&
           check_type(inode, is_directory, error) &&
           txn_remove(&txn, directory, name, inode, error) && txn_commit(&txn, error);
}

gboolean fs_unlink(Fs *fs, guint64 parent, const char *name, GError **error)
{
    return remove_entry(fs, parent, name, FALSE, error);
}

gboolean fs_rmdir(Fs *fs, guint64 parent, const char *name, GError **error)
{
    return remove_entry(fs, parent, name, TRUE, error);
}

static gboolean check_not_into_itself(Txn *txn, const Inode *moved, const Inode *into,
                                      GError **error)
{
    if (!inode_is_directory(moved))
        return TRUE;
    txn->fs->directory_moves++;
    for (; into && into->ino != FS_ROOT; into = txn_get(txn, into->now.place.parent, error)) {
        if (into == moved)
            return fail(error, EINVAL, "a directory cannot move into itself");
    }
    return into != NULL;
}

gboolean fs_rename(Fs *fs, guint64 parent, const char *name, guint64 new_parent,
                   const char *new_name, guint flags, GError **error)
{
    if (flags && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return fail(error, EINVAL, "unsupported flags for a rename");
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_auto(Txn) txn = txn_begin(fs);
    Inode *from;
    Inode *moved;
    if (!find_entry(&txn, parent, name, &from, &moved, error))
        return FALSE;
    Inode *to = txn_get_directory(&txn, new_parent, error);
    Inode *other;
    if (!to || !txn_find(&txn, to, new_name, &other, error))
        return FALSE;
    if (other && flags == RENAME_NOREPLACE)
        return fail(error, EEXIST, "the name is taken");
    if (!other && flags == RENAME_EXCHANGE)
        return fs_fail_absent(error);
    if (other == moved)
        return TRUE;
    if (!check_not_into_itself(&txn, moved, to, error))
        return FALSE;

    if (flags == RENAME_EXCHANGE) {
        if (!check_not_into_itself(&txn, other, from, error))
            return FALSE;
        txn_unbind(&txn, to, new_name, other);
    } else if (other && (!check_type(other, inode_is_directory(moved), error) ||
                         !txn_remove(&txn, to, new_name, other, error))) {
        return FALSE;
    }
    txn_unbind(&txn, from, name, moved);
    txn_bind(&txn, to, new_name, moved);
    if (flags == RENAME_EXCHANGE)
        txn_bind(&txn, from, name, other);
    txn.frees_space = !moved->dirty_bytes && !(flags == RENAME_EXCHANGE && other->dirty_bytes);
    if (!txn_commit(&txn, error))
        return FALSE;
    nodes_follow_rename(fs->nodes, moved->ino, parent, name, new_parent, new_name);
    if (flags == RENAME_EXCHANGE)
        nodes_follow_rename(fs->nodes, other->ino, new_parent, new_name, parent, name);
    return TRUE;
}
