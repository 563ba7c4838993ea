/* Extended attributes. They are part of a file's metadata, so they are in memory with its Inode. */
#include <sys/xattr.h>

#include "base/error.h"
#include "base/units.h"
#include "fs/txn.h"

enum {
    TTL_TEXT_MAX_LENGTH = 64
};

static gboolean fail_absent(GError **error)
{
    g_set_error_literal(error, ERROR_DOMAIN, ENODATA, "no such attribute");
    return FALSE;
}

/* Access control lists are refused, since nothing would enforce them. */
static gboolean check_name(const char *name, GError **error)
{
    if (strlen(name) > FS_NAME_MAX)
        return fail(error, ERANGE, "an attribute's name may have at most %d bytes", FS_NAME_MAX);
    if (!g_str_has_prefix(name, "user.") && !g_str_has_prefix(name, "security.") &&
        !g_str_has_prefix(name, "trusted."))
        return fail(error, EOPNOTSUPP, "only user, trusted and security attributes are supported");
    return strchr(name, '.')[1] || fail(error, EINVAL, "an attribute's name must not be empty");
}

gboolean fs_get_xattr(Fs *fs, guint64 ino, const char *name, GByteArray *to, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    g_autoptr(Inode) inode = inode_get(fs, ino, error);
    if (!inode || !inode_check_usable(inode, error) || !check_name(name, error))
        return FALSE;
    const Attributes *attributes = &inode->now.attributes;
    if (attributes->ttl_ms && g_str_equal(name, FS_TTL_XATTR)) {
        g_autofree char *text = lifetime_format(attributes->ttl_ms);
        append_bytes(to, slice_of_string(text));
        return TRUE;
    }
    Reader reader = attributes_xattrs(attributes);
    for (Slice found, value; read_xattr(&reader, &found, &value);) {
        if (slice_equal(found, slice_of_string(name))) {
            append_bytes(to, value);
            return TRUE;
        }
    }
    return fail_absent(error);
}

gboolean fs_list_xattrs(Fs *fs, guint64 ino, GByteArray *to, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    g_autoptr(Inode) inode = inode_get(fs, ino, error);
    if (!inode || !inode_check_usable(inode, error))
        return FALSE;
    Reader reader = attributes_xattrs(&inode->now.attributes);
    for (Slice name, value; read_xattr(&reader, &name, &value);) {
        append_bytes(to, name);
        append_fixed(to, 0, 1);
    }
    return TRUE;
}

static gboolean check_flags(gboolean exists, int flags, GError **error)
{
    if (exists && flags & XATTR_CREATE)
        return fail(error, EEXIST, "the attribute exists");
    return exists || !(flags & XATTR_REPLACE) || fail_absent(error);
}

/* `text` is NULL to clear it. */
static gboolean change_lifetime(Fs *fs, guint64 ino, const Slice *text, int flags, GError **error)
{
    gint64 ttl_ms = 0;
    if (text) {
        if (text->length == 0 || text->length > TTL_TEXT_MAX_LENGTH)
            return fail(error, EINVAL, "that is not a lifetime");
        g_autofree char *copy = g_strndup((const char *)text->data, text->length);
        if (!lifetime_parse(g_strstrip(copy), &ttl_ms, error))
            return FALSE;
    }
    FsStat stat;
    return fs_getattr(fs, ino, &stat, error) && check_flags(stat.ttl_ms != 0, flags, error) &&
           fs_set_ttl(fs, ino, ttl_ms, error);
}

/* `new_value` is NULL to remove it. */
static gboolean change_xattr(Fs *fs, guint64 ino, const char *name, const Slice *new_value,
                             int flags, GError **error)
{
    if (g_str_equal(name, FS_TTL_XATTR))
        return change_lifetime(fs, ino, new_value, flags, error);
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_auto(Txn) txn = txn_begin(fs);
    Inode *inode = txn_get(&txn, ino, error);
    if (!inode || !inode_check_usable(inode, error) || !check_name(name, error))
        return FALSE;

    g_autoptr(GByteArray) kept = g_byte_array_new();
    gboolean exists = FALSE;
    Reader reader = attributes_xattrs(&inode->now.attributes);
    for (Slice found, value; read_xattr(&reader, &found, &value);) {
        if (slice_equal(found, slice_of_string(name))) {
            exists = TRUE;
            continue;
        }
        append_blob(kept, found);
        append_blob(kept, value);
    }
    if (!check_flags(exists, flags, error))
        return FALSE;
    if (new_value) {
        if (kept->len + strlen(name) + new_value->length > FS_XATTR_BYTES_MAX)
            return fail(error, ENOSPC, "a file's attributes may have at most %d bytes",
                        FS_XATTR_BYTES_MAX);
        append_blob(kept, slice_of_string(name));
        append_blob(kept, *new_value);
    }

    txn_set_attributes(&txn, inode, 0, NULL);
    attributes_clear(&inode->now.attributes);
    if (kept->len)
        inode->now.attributes.xattrs = g_bytes_new(kept->data, kept->len);
    return txn_commit(&txn, error);
}

gboolean fs_set_xattr(Fs *fs, guint64 ino, const char *name, Slice value, int flags, GError **error)
{
    return change_xattr(fs, ino, name, &value, flags, error);
}

gboolean fs_remove_xattr(Fs *fs, guint64 ino, const char *name, GError **error)
{
    return change_xattr(fs, ino, name, NULL, XATTR_REPLACE, error);
}
