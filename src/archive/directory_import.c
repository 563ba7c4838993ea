/* libarchive can walk a directory too, but it changes the working directory of the process as it
 * goes, and this may run in a daemon. */
#include <dirent.h>
#include <fcntl.h>
#include <linux/limits.h>
#include <stdint.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "archive/importer.h"

enum {
    BUFFER_BYTES = 256 * 1024,
    STAT_BLOCK_BYTES = 512,
};

G_STATIC_ASSERT(BUFFER_BYTES >= XATTR_LIST_MAX + XATTR_SIZE_MAX);

/* A directory on the way down, and the names in it that are still to do, last first. */
typedef struct {
    DIR *directory;
    GPtrArray *names;
    gsize path_length;
} Level;

typedef struct {
    const Transfer *transfer;
    Importer *importer;
    struct stat store;
    char *mount_point; /* relative to the source; NULL unless it is inside */
    GArray *levels;
    GString *path;
    GHashTable *first_names; /* of files with several: "device inode" -> path */
    GArray *xattrs;
    guint64 done_bytes;

    /* The file being read. */
    int fd;
    off_t offset;
    off_t data_end;
    off_t size;
    gboolean unreadable;

    char buffer[BUFFER_BYTES];
} DirectoryImport;

static gboolean leave_out_errno(DirectoryImport *import)
{
    importer_leave_out(import->importer, import->path->str, g_strerror(errno));
    return TRUE;
}

/* Moves to the next run of data. A filesystem that knows nothing of holes has one run. */
static void skip_hole(DirectoryImport *import)
{
    off_t data = lseek(import->fd, import->offset, SEEK_DATA);
    if (data < 0 && errno == ENXIO)
        data = import->size;
    import->offset = CLAMP(data, import->offset, import->size);
    off_t hole = lseek(import->fd, import->offset, SEEK_HOLE);
    import->data_end = hole > import->offset ? MIN(hole, import->size) : import->size;
}

static gboolean read_content(void *data, Slice *piece, guint64 *offset, GError **error)
{
    DirectoryImport *import = data;
    if (import->offset == import->data_end && import->offset < import->size)
        skip_hole(import);
    gsize wanted = (gsize)MIN(import->data_end - import->offset, BUFFER_BYTES);
    gssize count =
        wanted ? TEMP_FAILURE_RETRY(pread(import->fd, import->buffer, wanted, import->offset)) : 0;
    import->unreadable = wanted && count <= 0;
    if (count < 0)
        return fail_errno(error, errno, "cannot read it");
    if (import->unreadable)
        return fail(error, EIO, "it became shorter while it was being read");
    *piece = slice_of(import->buffer, (gsize)count);
    *offset = (guint64)import->offset;
    import->offset += count;
    import->done_bytes += (guint64)count;
    progress_update(&import->transfer->progress, import->done_bytes, 0);
    return TRUE;
}

/* Of the open file `fd`, or else of `path`, which is not followed. Sets errno on failure. */
static gboolean collect_xattrs(DirectoryImport *import, int fd, const char *path)
{
    g_array_set_size(import->xattrs, 0);
    char *names = import->buffer;
    char *value = import->buffer + XATTR_LIST_MAX;
    /* The kernel allocates what it is offered, and most files have none. */
    gssize length = path ? llistxattr(path, NULL, 0) : flistxattr(fd, NULL, 0);
    if (length > 0) {
        length =
            path ? llistxattr(path, names, XATTR_LIST_MAX) : flistxattr(fd, names, XATTR_LIST_MAX);
    }
    if (length < 0)
        return errno == EOPNOTSUPP;
    for (const char *name = names; name < names + length; name += strlen(name) + 1) {
        gssize size = path ? lgetxattr(path, name, value, XATTR_SIZE_MAX)
                           : fgetxattr(fd, name, value, XATTR_SIZE_MAX);
        if (size < 0 && errno != ENODATA)
            return FALSE;
        if (size >= 0) {
            ImportXattr xattr = {g_strdup(name), g_bytes_new(value, (gsize)size)};
            g_array_append_val(import->xattrs, xattr);
        }
    }
    return TRUE;
}

static int compare_descending(const void *left, const void *right)
{
    return strcmp(*(char *const *)right, *(char *const *)left);
}

static void clear_level(void *data)
{
    Level *level = data;
    closedir(level->directory);
    g_ptr_array_unref(level->names);
}

/* Takes `fd`. In name order, the keys reach the index in its own order. Sets errno on failure. */
static gboolean descend(DirectoryImport *import, int fd)
{
    Level level = {fdopendir(fd), NULL, import->path->len};
    if (!level.directory) {
        close(fd);
        return FALSE;
    }
    level.names = g_ptr_array_new_with_free_func(g_free);
    g_array_append_val(import->levels, level);
    for (;;) {
        errno = 0;
        const struct dirent *found = readdir(level.directory);
        if (!found)
            break;
        if (strcmp(found->d_name, ".") != 0 && strcmp(found->d_name, "..") != 0)
            g_ptr_array_add(level.names, g_strdup(found->d_name));
    }
    if (errno)
        return FALSE;
    g_ptr_array_sort(level.names, compare_descending);
    return TRUE;
}

static gboolean is_same_file(const struct stat *left, const struct stat *right)
{
    return left->st_dev == right->st_dev && left->st_ino == right->st_ino;
}

static gboolean pass_over_store(DirectoryImport *import)
{
    transfer_warn(import->transfer, "%s: passed over: it is the store being filled",
                  import->path->str);
    return TRUE;
}

static gboolean add_directory(DirectoryImport *import, int parent, const char *name,
                              ImportEntry *entry, GError **error)
{
    if (is_same_file(&entry->st, &import->store))
        return pass_over_store(import);
    int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0 || !descend(import, fd) || !collect_xattrs(import, fd, NULL))
        return leave_out_errno(import);
    return importer_add(import->importer, entry, error);
}

/* Adds a file that has been read as far as its content, or a link to it if it was met before. */
static gboolean add_named(DirectoryImport *import, ImportEntry *entry, GError **error)
{
    if (entry->st.st_nlink <= 1)
        return importer_add(import->importer, entry, error);
    g_autofree char *id =
        g_strdup_printf("%jx %jx", (uintmax_t)entry->st.st_dev, (uintmax_t)entry->st.st_ino);
    entry->linked_to = g_hash_table_lookup(import->first_names, id);
    if (!importer_add(import->importer, entry, error))
        return FALSE;
    if (!entry->linked_to)
        g_hash_table_insert(import->first_names, g_steal_pointer(&id), g_strdup(entry->path));
    return TRUE;
}

static gboolean add_open_file(DirectoryImport *import, ImportEntry *entry, GError **error)
{
    /* The name may have been given to another file since it was looked at. */
    if (fstat(import->fd, &entry->st) != 0 || !collect_xattrs(import, import->fd, NULL))
        return leave_out_errno(import);
    entry->has_holes = entry->st.st_blocks * STAT_BLOCK_BYTES < entry->st.st_size;
    import->size = entry->st.st_size;
    import->offset = 0;
    import->data_end = entry->has_holes || import->size > BUFFER_BYTES ? 0 : import->size;
    import->unreadable = FALSE;
    g_autoptr(GError) failure = NULL;
    if (add_named(import, entry, &failure))
        return TRUE;
    if (!import->unreadable)
        return fail_with(error, failure);
    importer_leave_out(import->importer, entry->path, failure->message);
    return TRUE;
}

static gboolean add_file(DirectoryImport *import, int parent, const char *name, ImportEntry *entry,
                         GError **error)
{
    import->fd = openat(parent, name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (import->fd < 0)
        return leave_out_errno(import);
    gboolean added = add_open_file(import, entry, error);
    close(import->fd);
    return added;
}

/* Links, devices, pipes and sockets, which must not be opened. */
static gboolean add_special(DirectoryImport *import, int parent, const char *name,
                            const ImportEntry *found, GError **error)
{
    ImportEntry entry = *found;
    char target[PATH_MAX + 1];
    if (S_ISLNK(entry.st.st_mode)) {
        gssize length = readlinkat(parent, name, target, PATH_MAX);
        if (length < 0)
            return leave_out_errno(import);
        target[length] = '\0';
        entry.target = target;
    }
    g_autofree char *path = g_strdup_printf("/proc/self/fd/%d/%s", parent, name);
    if (!collect_xattrs(import, -1, path))
        return leave_out_errno(import);
    return add_named(import, &entry, error);
}

static gboolean add_entry(DirectoryImport *import, int parent, const char *name, GError **error)
{
    /* By name, because a daemon must not so much as stat its own mount. */
    if (g_strcmp0(import->path->str, import->mount_point) == 0)
        return pass_over_store(import);
    ImportEntry entry = {
        .path = import->path->str,
        .xattrs = import->xattrs,
        .read = read_content,
        .data = import,
    };
    if (fstatat(parent, name, &entry.st, AT_SYMLINK_NOFOLLOW) != 0)
        return leave_out_errno(import);
    if (S_ISDIR(entry.st.st_mode))
        return add_directory(import, parent, name, &entry, error);
    if (S_ISREG(entry.st.st_mode))
        return add_file(import, parent, name, &entry, error);
    return add_special(import, parent, name, &entry, error);
}

static gboolean walk(DirectoryImport *import, const char *source, GError **error)
{
    int root = open(source, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (root < 0)
        return fail_errno(error, errno, "cannot read %s", source);
    gboolean going = add_entry(import, root, ".", error);
    close(root);
    while (going && import->levels->len) {
        const Level *level = &g_array_index(import->levels, Level, import->levels->len - 1);
        if (level->names->len == 0) {
            g_array_set_size(import->levels, import->levels->len - 1);
            continue;
        }
        g_autofree char *name = g_ptr_array_steal_index(level->names, level->names->len - 1);
        g_string_truncate(import->path, level->path_length);
        g_string_append(g_string_append_c(import->path, '/'), name);
        going = add_entry(import, dirfd(level->directory), name, error);
    }
    return going;
}

/* `path` as the walk of `top` will spell it, or NULL. Both have no symbolic links. */
static char *spell_inside(const char *top, const char *path)
{
    gsize length = strcmp(top, "/") == 0 ? 0 : strlen(top);
    if (!path || strncmp(path, top, length) != 0 || (path[length] != '/' && path[length] != '\0'))
        return NULL;
    return g_strconcat(".", path + length, NULL);
}

gboolean import_directory(Fs *fs, const Transfer *transfer, const char *source,
                          const char *mount_point, GError **error)
{
    g_autofree char *top = realpath(source, NULL);
    if (!top)
        return fail_errno(error, errno, "cannot read %s", source);
    g_autofree char *store = realpath(store_path(fs_store(fs)), NULL);
    g_autofree DirectoryImport *import = g_new0(DirectoryImport, 1);
    if (!store || stat(store, &import->store) != 0)
        return fail_errno(error, errno, "cannot find %s", store_path(fs_store(fs)));
    g_autofree char *inside_store = spell_inside(store, top);
    if (inside_store)
        return fail(error, EINVAL, "%s is part of the store being filled", source);

    g_autofree char *own_mount = import->mount_point = spell_inside(top, mount_point);
    g_autoptr(GArray) xattrs = import->xattrs = import_xattrs_new();
    g_autoptr(GString) path = import->path = g_string_new(".");
    g_autoptr(GHashTable) first_names = import->first_names =
        g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    g_autoptr(GArray) levels = import->levels = g_array_new(FALSE, FALSE, sizeof(Level));
    g_array_set_clear_func(levels, clear_level);
    import->transfer = transfer;
    import->importer = importer_new(fs, transfer);

    GError *failure = NULL;
    walk(import, top, &failure);
    return importer_finish(import->importer, failure, error);
}
