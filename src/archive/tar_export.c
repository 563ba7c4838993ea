/* A header promises a size, and nothing can take it back. So a file is read before its header is
 * written: a small one is kept from that reading, and a large one is read a second time. A damaged
 * file is then left out whole, and never stands in the archive with wrong bytes. */
#include <archive.h>
#include <archive_entry.h>
#include <fcntl.h>
#include <locale.h>
#include <sys/mman.h>

#include "archive/transfer.h"
#include "fs/path.h"

enum {
    BUFFER_BYTES = 1024 * 1024,
    ZEROS_BYTES = 256 * 1024 * 1024,
};

typedef struct archive_entry Header;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Header, archive_entry_free)

typedef struct {
    guint64 start;
    guint64 end;
} Extent;

typedef struct {
    Fs *fs;
    const Transfer *transfer;
    struct archive *archive;
    GError *write_failure;
    gboolean abandoned;
    GHashTable *first_names; /* of files with several: inode number -> path */
    GArray *extents;         /* the data of the file at hand */
    guint64 left_out;
    /* libarchive wants to be handed the zeros of a hole, and ignores them. These take no memory. */
    void *zeros;
    guint8 buffer[BUFFER_BYTES];
} Export;

static la_ssize_t drain(struct archive *archive, void *data, const void *bytes, size_t length)
{
    Export *export = data;
    if (export->abandoned || export->write_failure ||
        !export->transfer->write(export->transfer->data, slice_of(bytes, length),
                                 &export->write_failure))
        return ARCHIVE_FATAL;
    return (la_ssize_t)length;
}

static gboolean fail_archive(Export *export, GError **error)
{
    if (export->write_failure)
        return fail_with(error, export->write_failure);
    const char *cause = archive_error_string(export->archive);
    return fail(error, EIO, "cannot write the archive: %s", cause ? cause : "libarchive failed");
}

static gboolean write_data(Export *export, const void *bytes, gsize length, GError **error)
{
    return length == 0 || archive_write_data(export->archive, bytes, length) >= 0 ||
           fail_archive(export, error);
}

static gboolean write_zeros(Export *export, guint64 length, GError **error)
{
    for (gsize piece; length; length -= piece) {
        piece = (gsize)MIN(length, ZEROS_BYTES);
        if (!write_data(export, export->zeros, piece, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean find_extents(Export *export, FsHandle *handle, guint64 size, GError **error)
{
    g_array_set_size(export->extents, 0);
    for (Extent extent = {0}; extent.end < size;) {
        g_autoptr(GError) failure = NULL;
        extent.start = extent.end;
        if (fs_seek(export->fs, handle, SEEK_DATA, &extent.start, &failure)) {
            extent.end = extent.start;
            fs_seek(export->fs, handle, SEEK_HOLE, &extent.end, &failure);
        }
        if (failure)
            return error_is(failure, ENXIO) || fail_with(error, failure);
        extent.end = MIN(extent.end, size);
        if (extent.start < extent.end)
            g_array_append_val(export->extents, extent);
    }
    return TRUE;
}

/* What another program has cut off meanwhile reads as zeros, as it does for tar. */
static gboolean read_piece(Export *export, FsHandle *handle, gsize length, guint64 offset,
                           GError **error)
{
    gssize count = fs_read(export->fs, handle, export->buffer, length, offset, error);
    if (count >= 0)
        memset(export->buffer + count, 0, length - (gsize)count);
    return count >= 0;
}

static gboolean pass_over_extents(Export *export, FsHandle *handle, guint64 size, gboolean writing,
                                  GError **error)
{
    guint64 offset = 0;
    for (guint i = 0; i < export->extents->len; i++) {
        Extent extent = g_array_index(export->extents, Extent, i);
        if (writing && !write_zeros(export, extent.start - offset, error))
            return FALSE;
        for (offset = extent.start; offset < extent.end;) {
            gsize length = (gsize)MIN(extent.end - offset, BUFFER_BYTES);
            if (!read_piece(export, handle, length, offset, error) ||
                !(writing ? write_data(export, export->buffer, length, error)
                          : export->transfer->proceed(export->transfer->data, error)))
                return FALSE;
            offset += length;
        }
    }
    return !writing || write_zeros(export, size - offset, error);
}

static gboolean describe_content(Export *export, FsHandle *handle, Header *header, GError **error)
{
    guint64 size = (guint64)archive_entry_size(header);
    if (size > FS_CHUNK_SIZE) {
        if (!find_extents(export, handle, size, error))
            return FALSE;
        /* libarchive drops a map of one extent that covers the file. */
        for (guint i = 0; i < export->extents->len; i++) {
            Extent extent = g_array_index(export->extents, Extent, i);
            archive_entry_sparse_add_entry(header, (la_int64_t)extent.start,
                                           (la_int64_t)(extent.end - extent.start));
        }
        if (export->extents->len == 0)
            archive_entry_sparse_add_entry(header, (la_int64_t)size, 0);
    }
    return size <= BUFFER_BYTES ? read_piece(export, handle, (gsize)size, 0, error)
                                : pass_over_extents(export, handle, size, FALSE, error);
}

static gboolean describe_xattrs(Export *export, guint64 ino, Header *header, GError **error)
{
    g_autoptr(GByteArray) names = g_byte_array_new();
    g_autoptr(GByteArray) value = g_byte_array_new();
    if (!fs_list_xattrs(export->fs, ino, names, error))
        return FALSE;
    for (gsize at = 0; at < names->len; at += strlen((char *)names->data + at) + 1) {
        const char *name = (char *)names->data + at;
        g_autoptr(GError) failure = NULL;
        if (fs_get_xattr(export->fs, ino, name, g_byte_array_set_size(value, 0), &failure))
            archive_entry_xattr_add_entry(header, name, value->len ? value->data : names->data,
                                          value->len);
        else if (!error_is(failure, ENODATA))
            return fail_with(error, failure);
    }
    return TRUE;
}

/* Fills in the header. For a regular file that is not a link to an earlier one, opens `handle`. */
static gboolean describe(Export *export, guint64 ino, FsStat *stat, Header *header,
                         FsHandle **handle, GError **error)
{
    if (!fs_getattr(export->fs, ino, stat, error))
        return FALSE;
    archive_entry_copy_stat(header, &stat->st);
    /* Nothing can restore it. */
    archive_entry_unset_ctime(header);
    const char *first_name = g_hash_table_lookup(export->first_names, &ino);
    if (first_name) {
        archive_entry_copy_hardlink(header, first_name);
        return TRUE;
    }
    if (!describe_xattrs(export, ino, header, error))
        return FALSE;
    if (S_ISLNK(stat->st.st_mode)) {
        g_autofree char *target = fs_readlink(export->fs, ino, error);
        archive_entry_copy_symlink(header, target);
        return target != NULL;
    }
    if (!S_ISREG(stat->st.st_mode))
        return TRUE;
    *handle = fs_open_file(export->fs, ino, O_RDONLY, error);
    return *handle && describe_content(export, *handle, header, error);
}

/* libarchive would quietly rewrite a surrogate pair as proper UTF-8. */
static gboolean has_surrogate(const char *name)
{
    for (; name && (name = strchr(name, '\xed')); name++) {
        if ((guint8)name[1] >= 0xa0)
            return TRUE;
    }
    return FALSE;
}

static gboolean write_header(Export *export, Header *header, GError **error)
{
    /* Any name that is not UTF-8 makes it keep all those of the entry as bytes. Readers know no
     * such user, and take the number. */
    if (has_surrogate(archive_entry_pathname(header)) ||
        has_surrogate(archive_entry_symlink(header)) ||
        has_surrogate(archive_entry_hardlink(header)))
        archive_entry_copy_uname(header, "\xff");
    /* Its warning is that it did so. */
    return archive_write_header(export->archive, header) >= ARCHIVE_WARN ||
           fail_archive(export, error);
}

static gboolean write_content(Export *export, FsHandle *handle, const char *path,
                              const FsStat *before, GError **error)
{
    guint64 size = (guint64)before->st.st_size;
    if (!(size <= BUFFER_BYTES ? write_data(export, export->buffer, (gsize)size, error)
                               : pass_over_extents(export, handle, size, TRUE, error)))
        return FALSE;
    FsStat after;
    if (fs_getattr(export->fs, fs_handle_ino(handle), &after, NULL) &&
        (after.st.st_size != before->st.st_size ||
         memcmp(&after.st.st_mtim, &before->st.st_mtim, sizeof after.st.st_mtim) != 0)) {
        transfer_warn(export->transfer, "%s: not exported as it is: it changed while being read",
                      path);
        export->left_out++;
    }
    return TRUE;
}

/* Leaves the entry out and goes on, or passes the failure on. */
static gboolean survive(Export *export, const char *path, const GError *failure, GError **error)
{
    /* It was deleted, or expired, since it was listed. */
    if (error_is(failure, ENOENT))
        return TRUE;
    if (error_to_errno(failure) != EIO)
        return fail_with(error, failure);
    transfer_warn(export->transfer, "%s: not exported: %s", path, failure->message);
    export->left_out++;
    return TRUE;
}

static gboolean export_inode(Export *export, guint64 ino, const char *path, GError **error)
{
    g_autoptr(Header) header = archive_entry_new();
    archive_entry_copy_pathname(header, path);
    g_autoptr(GError) failure = NULL;
    FsHandle *handle = NULL;
    FsStat stat;
    gboolean going;
    if (describe(export, ino, &stat, header, &handle, &failure)) {
        going = write_header(export, header, error) &&
                (!handle || write_content(export, handle, path, &stat, error));
        if (!S_ISDIR(stat.st.st_mode) && stat.st.st_nlink > 1 && !archive_entry_hardlink(header))
            g_hash_table_insert(export->first_names, g_memdup2(&ino, sizeof ino), g_strdup(path));
    } else {
        going = survive(export, path, failure, error);
    }
    if (handle)
        fs_release(export->fs, handle);
    return going;
}

static gboolean export_found(Export *export, const FsWalkEntry *found, GError **error)
{
    g_autoptr(GError) failure = NULL;
    FsStat stat;
    if (!fs_lookup(export->fs, found->parent, found->entry.name, &stat, &failure))
        return survive(export, found->path, failure, error);
    gboolean going = TRUE;
    if (S_ISSOCK(stat.st.st_mode))
        transfer_warn(export->transfer, "%s: passed over: tar cannot hold a socket", found->path);
    else
        going = export_inode(export, stat.st.st_ino, found->path, error);
    fs_forget(export->fs, stat.st.st_ino, 1);
    return going;
}

static gboolean export_tree(Export *export, GError **error)
{
    FsStats stats;
    g_autoptr(FsWalk) walk = fs_walk(export->fs, "", error);
    if (!walk || !fs_stats(export->fs, &stats, error) || !export_inode(export, FS_ROOT, ".", error))
        return FALSE;
    for (guint64 done = 1;; done++) {
        const FsWalkEntry *found;
        if (!fs_walk_next(walk, &found, error))
            return FALSE;
        if (!found)
            return TRUE;
        if (!export_found(export, found, error))
            return FALSE;
        progress_update(&export->transfer->progress, done,
                        MAX(done, stats.files + stats.directories));
    }
}

static int choose_filter(const char *file_name)
{
    static const struct {
        const char *suffix;
        int filter;
    } choices[] = {
        {".gz", ARCHIVE_FILTER_GZIP},   {".tgz", ARCHIVE_FILTER_GZIP},
        {".xz", ARCHIVE_FILTER_XZ},     {".txz", ARCHIVE_FILTER_XZ},
        {".zst", ARCHIVE_FILTER_ZSTD},  {".tzst", ARCHIVE_FILTER_ZSTD},
        {".bz2", ARCHIVE_FILTER_BZIP2}, {".lz4", ARCHIVE_FILTER_LZ4},
    };
    for (gsize i = 0; i < G_N_ELEMENTS(choices); i++) {
        if (g_str_has_suffix(file_name, choices[i].suffix))
            return choices[i].filter;
    }
    return ARCHIVE_FILTER_NONE;
}

static gboolean write_archive(Export *export, const char *file_name, GError **error)
{
    struct archive *archive = export->archive;
    /* GNU tar complains of libarchive's own form of attributes, and both read this one. */
    if (archive_write_set_format_pax(archive) != ARCHIVE_OK ||
        archive_write_set_format_option(archive, "pax", "xattrheader", "SCHILY") != ARCHIVE_OK ||
        archive_write_add_filter(archive, choose_filter(file_name)) != ARCHIVE_OK ||
        archive_write_set_bytes_in_last_block(archive, 1) != ARCHIVE_OK ||
        archive_write_open(archive, export, NULL, drain, NULL) != ARCHIVE_OK)
        return fail_archive(export, error);
    if (!export_tree(export, error))
        return FALSE;
    if (archive_write_close(archive) != ARCHIVE_OK || export->write_failure)
        return fail_archive(export, error);
    return transfer_conclude(export->left_out, "exported", error);
}

gboolean export_tar(Fs *fs, const Transfer *transfer, const char *file_name, GError **error)
{
    g_autofree Export *export = g_new0(Export, 1);
    export->zeros = mmap(NULL, ZEROS_BYTES, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (export->zeros == MAP_FAILED)
        return fail_errno(error, errno, "cannot map memory");
    export->fs = fs;
    export->transfer = transfer;
    export->first_names = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, g_free);
    export->extents = g_array_new(FALSE, FALSE, sizeof(Extent));

    /* In either locale libarchive keeps the bytes of a name. In the first it marks as binary only
     * the names that are not UTF-8, which matters because GNU tar warns of that mark. */
    locale_t locale = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL);
    if (!locale)
        locale = newlocale(LC_CTYPE_MASK, "C", NULL);
    locale_t previous = uselocale(locale);
    export->archive = archive_write_new();
    gboolean written = write_archive(export, file_name, error);
    /* Freeing an archive that is not closed would write its end marker. */
    export->abandoned = TRUE;
    archive_write_free(export->archive);
    uselocale(previous);
    freelocale(locale);

    g_clear_error(&export->write_failure);
    g_array_unref(export->extents);
    g_hash_table_unref(export->first_names);
    munmap(export->zeros, ZEROS_BYTES);
    return written;
}
