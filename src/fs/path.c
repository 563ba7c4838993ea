/* Finding and reading files by path. */
#include "fs/path.h"

#include "base/error.h"
#include "fs/content.h"

struct FsPath {
    Fs *fs;
    GArray *referenced; /* inode numbers, from the top */
    FsStat stat;
};

char **fs_path_split(const char *path, GError **error)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    for (gsize length; *path; path += length + (path[length] == '/')) {
        length = strcspn(path, "/");
        if (length == 0 || (length == 1 && *path == '.'))
            continue;
        if (length == 2 && g_str_has_prefix(path, "..")) {
            fail(error, EINVAL, "a path must not contain \"..\"");
            return NULL;
        }
        if (length > FS_NAME_MAX) {
            fail(error, ENAMETOOLONG, "a name is too long: it may have at most %d bytes",
                 FS_NAME_MAX);
            return NULL;
        }
        g_ptr_array_add(names, g_strndup(path, length));
    }
    g_ptr_array_add(names, NULL);
    return (char **)g_ptr_array_free(g_steal_pointer(&names), FALSE);
}

FsPath *fs_resolve(Fs *fs, const char *path, GError **error)
{
    g_auto(GStrv) names = fs_path_split(path, error);
    g_autoptr(FsPath) resolved = g_new(FsPath, 1);
    *resolved = (FsPath){.fs = fs, .referenced = g_array_new(FALSE, FALSE, sizeof(guint64))};
    if (!names || !fs_getattr(fs, FS_ROOT, &resolved->stat, error))
        return NULL;
    for (char **name = names; *name; name++) {
        if (!S_ISDIR(resolved->stat.st.st_mode)) {
            fail(error, ENOTDIR, "a part of the path is not a directory");
            return NULL;
        }
        if (!fs_lookup(fs, resolved->stat.st.st_ino, *name, &resolved->stat, error))
            return NULL;
        guint64 ino = resolved->stat.st.st_ino;
        g_array_append_val(resolved->referenced, ino);
    }
    return g_steal_pointer(&resolved);
}

const FsStat *fs_path_stat(const FsPath *path)
{
    return &path->stat;
}

void fs_path_free(FsPath *path)
{
    for (guint i = path->referenced->len; i > 0; i--)
        fs_forget(path->fs, g_array_index(path->referenced, guint64, i - 1), 1);
    g_array_unref(path->referenced);
    g_free(path);
}

/* Finds the directory of the last of `names` with the index alone, and gives that name. */
static const char *find_parent(Fs *fs, char **names, guint64 *parent, GError **error)
{
    for (*parent = FS_ROOT; names[1]; names++) {
        Key key;
        key_of_entry(&key, *parent, *names);
        StoreEntry entry = {0};
        if (!store_load(fs->store, key_slice(&key), STORE_KEY_ONLY, &entry, error))
            return NULL;
        EntryHint hint = hint_parse_file(&entry.info.hint);
        if (!entry.found || !S_ISDIR(hint.type)) {
            if (entry.found || g_tree_lookup(fs->created, &key))
                fail(error, ENOTDIR, "a part of the path is not a directory");
            else
                fs_fail_absent(error);
            return NULL;
        }
        *parent = hint.ino;
    }
    return *names;
}

typedef struct {
    gsize limit;
    guint8 *bytes;
    gsize length;
} Value;

static gboolean allocate_value(Value *value, const Attributes *attributes, GError **error)
{
    if (!S_ISREG(attributes->mode))
        return S_ISDIR(attributes->mode) ? fail(error, EISDIR, "is a directory")
                                         : fail(error, EINVAL, "not a regular file");
    if (attributes->size > value->limit)
        return fail(error, EFBIG, "the value is too large to be read in one piece");
    value->length = attributes->size;
    value->bytes = g_try_malloc(value->length + 1);
    if (!value->bytes)
        return fail(error, ENOMEM, "the value does not fit in memory");
    value->bytes[value->length] = 0;
    return TRUE;
}

/* Most files are all in their record, and one read gives them without an Inode. */
static gboolean get_from_record(Fs *fs, guint64 parent, const char *name, Value *value)
{
    Key key;
    key_of_entry(&key, parent, name);
    g_auto(StoreEntry) entry = {0};
    g_auto(Attributes) attributes = {0};
    if (!store_load(fs->store, key_slice(&key), STORE_VALUE, &entry, NULL) || !entry.found ||
        !attributes_decode(entry.meta, &attributes) || attributes.content_id ||
        attributes.size != entry.value.length)
        return FALSE;
    g_autoptr(Inode) inode =
        (Inode *)soft_cache_poll(fs->inodes, hint_parse_file(&entry.info.hint).ino);
    if (!inode || !inode->is_deferred)
        allocate_value(value, &attributes, NULL);
    if (value->bytes)
        encode_bytes(value->bytes, entry.value);
    return value->bytes != NULL;
}

static gboolean get_from_inode(Fs *fs, guint64 parent, const char *name, Value *value,
                               GError **error)
{
    g_autoptr(Inode) inode = NULL;
    if (!inode_find(fs, parent, name, &inode, error))
        return FALSE;
    if (!inode || inode_has_expired(inode))
        return fs_fail_absent(error);
    return inode_check_usable(inode, error) &&
           allocate_value(value, &inode->now.attributes, error) &&
           content_read(inode, value->bytes, value->length, 0, error);
}

gboolean fs_get(Fs *fs, const char *path, gsize limit, guint8 **value, gsize *length,
                GError **error)
{
    g_auto(GStrv) names = fs_path_split(path, error);
    if (!names)
        return FALSE;
    if (!*names)
        return fail(error, EISDIR, "is a directory");
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    guint64 parent;
    const char *name = find_parent(fs, names, &parent, error);
    Value found = {.limit = limit};
    if (!name || !(get_from_record(fs, parent, name, &found) ||
                   get_from_inode(fs, parent, name, &found, error))) {
        g_free(found.bytes);
        return FALSE;
    }
    *value = found.bytes;
    *length = found.length;
    return TRUE;
}

static char *describe(Fs *fs, const Inode *inode, const Key *key, GError **error)
{
    g_autofree char *record = inode && !inode->has_record
                                  ? g_strdup("state: being written, not logged yet\n")
                                  : store_debug_info(fs->store, key_slice(key), error);
    if (!record || !inode)
        return g_steal_pointer(&record);
    GString *text = g_string_new(record);
    const Attributes *attributes = &inode->now.attributes;
    g_string_append_printf(text, "inode: %" G_GUINT64_FORMAT "\n", inode->ino);
    if (!inode->damaged && !inode_is_directory(inode))
        g_string_append_printf(text, "size: %" G_GUINT64_FORMAT "\nnames: %u\n", attributes->size,
                               attributes->links);
    if (attributes->content_id)
        g_string_append_printf(text, "content id: %" G_GUINT64_FORMAT "\n", attributes->content_id);
    return g_string_free(text, FALSE);
}

char *fs_inspect(Fs *fs, const char *path, gboolean *found, GError **error)
{
    *found = FALSE;
    g_auto(GStrv) names = fs_path_split(path, error);
    if (!names)
        return NULL;
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    g_autoptr(Inode) inode = NULL;
    Key key;
    if (*names) {
        guint64 parent;
        g_autoptr(GError) failure = NULL;
        const char *name = find_parent(fs, names, &parent, &failure);
        if (error_is(failure, ENOENT))
            return g_strdup("state: absent\n");
        if (!(name ? inode_find(fs, parent, name, &inode, error) : fail_with(error, failure)))
            return NULL;
        key_of_entry(&key, parent, name);
    } else if (!(inode = inode_get(fs, FS_ROOT, error))) {
        return NULL;
    }
    if (inode)
        inode_record_key(inode, &inode->now, &key);
    *found = inode && !inode->damaged && !inode_has_expired(inode);
    return describe(fs, inode, &key, error);
}
