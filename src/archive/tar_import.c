#include <archive.h>
#include <archive_entry.h>
#include <locale.h>

#include "archive/importer.h"
#include "archive/tar_input.h"

enum {
    TAR_BLOCK_BYTES = 512,
    END_MARKER_BYTES = 2 * TAR_BLOCK_BYTES,
};

typedef struct {
    const Transfer *transfer;
    Importer *importer;
    TarInput *input;
    GError *input_failure;
    gint64 input_end; /* how many bytes the input has given */
    gint64 data_end;  /* the same, without the zeros at their end */
    struct archive *archive;
    GArray *xattrs;
    GString *path; /* of the last entry whose header was read */
    gboolean told_of_absolute_names;
} TarImport;

static gboolean next_input(TarImport *import, Slice *piece, GError **error)
{
    if (!tar_input_next(import->input, piece, error))
        return FALSE;
    gsize length = piece->length;
    while (length && piece->data[length - 1] == 0)
        length--;
    if (length)
        import->data_end = import->input_end + (gint64)length;
    import->input_end += (gint64)piece->length;
    return TRUE;
}

static la_ssize_t feed(struct archive *archive, void *data, const void **bytes)
{
    TarImport *import = data;
    Slice piece;
    if (import->input_failure || !next_input(import, &piece, &import->input_failure))
        return ARCHIVE_FATAL;
    *bytes = piece.data;
    return (la_ssize_t)piece.length;
}

/* `where` is "in" or "after" the last entry. */
static gboolean fail_archive(TarImport *import, const char *where, GError **error)
{
    if (import->input_failure)
        return fail_with(error, import->input_failure);
    const char *cause = archive_error_string(import->archive);
    if (!cause)
        cause = "it cannot be read";
    if (import->path->len == 0)
        return fail(error, EINVAL, "the input is not a tar archive, or is cut off: %s", cause);
    return fail(error, EINVAL, "the archive is damaged or cut off %s %s: %s", where,
                import->path->str, cause);
}

static gboolean read_content(void *data, Slice *piece, guint64 *offset, GError **error)
{
    TarImport *import = data;
    const void *bytes = NULL;
    size_t length = 0;
    la_int64_t at = 0;
    int status = ARCHIVE_OK;
    while (status == ARCHIVE_OK && length == 0)
        status = archive_read_data_block(import->archive, &bytes, &length, &at);
    if (status != ARCHIVE_OK && status != ARCHIVE_EOF)
        return fail_archive(import, "in", error);
    *piece = slice_of(bytes, status == ARCHIVE_EOF ? 0 : length);
    *offset = (guint64)at;
    return TRUE;
}

static void collect_xattrs(struct archive_entry *header, GArray *xattrs)
{
    g_array_set_size(xattrs, 0);
    archive_entry_xattr_reset(header);
    const char *name;
    const void *value;
    size_t length;
    while (archive_entry_xattr_next(header, &name, &value, &length) == ARCHIVE_OK) {
        /* Writers put %XX for some bytes of a name, and libarchive hands that on as it is. */
        char *decoded = g_uri_unescape_string(name, NULL);
        ImportXattr xattr = {decoded ? decoded : g_strdup(name), g_bytes_new(value, length)};
        g_array_append_val(xattrs, xattr);
    }
}

static gboolean is_valid_id(la_int64_t id)
{
    return id >= 0 && id < G_MAXUINT32;
}

static gboolean import_entry(TarImport *import, struct archive_entry *header, GError **error)
{
    const char *path = archive_entry_pathname(header);
    g_string_assign(import->path, path && *path ? path : ".");
    if (import->path->str[0] == '/' && !import->told_of_absolute_names) {
        transfer_warn(import->transfer, "names that start with / go below the root of the store");
        import->told_of_absolute_names = TRUE;
    }
    if (!is_valid_id(archive_entry_uid(header)) || !is_valid_id(archive_entry_gid(header))) {
        importer_leave_out(import->importer, import->path->str, "its owner is out of range");
        return TRUE;
    }

    collect_xattrs(header, import->xattrs);
    const char *target = archive_entry_symlink(header);
    ImportEntry entry = {
        .path = import->path->str,
        .linked_to = archive_entry_hardlink(header),
        .st = *archive_entry_stat(header),
        .xattrs = import->xattrs,
        .read = read_content,
        .data = import,
        .has_holes = archive_entry_sparse_count(header) > 0,
    };
    if (S_ISLNK(entry.st.st_mode))
        entry.target = target ? target : "";
    if (!archive_entry_atime_is_set(header))
        entry.st.st_atim.tv_nsec = UTIME_NOW;
    return importer_add(import->importer, &entry, error);
}

/* libarchive also reports a plain end where the input merely stops between two entries. It has then
 * consumed no end marker. And it takes any block of zeros for that marker, even a header that was
 * wiped. The real marker then follows, which tells lost entries from a signature or stale padding.
 */
static gboolean check_end(TarImport *import, GError **error)
{
    if (import->input_failure)
        return fail_with(error, import->input_failure);
    gint64 marker = archive_read_header_position(import->archive);
    if (archive_filter_bytes(import->archive, 0) - marker < TAR_BLOCK_BYTES) {
        return fail(error, EINVAL, "the archive is cut off after %s: it has no end marker",
                    import->path->str);
    }
    Slice rest;
    do {
        if (!next_input(import, &rest, error))
            return FALSE;
    } while (rest.length);
    if (import->data_end <= marker)
        return TRUE;
    if (import->input_end - import->data_end >= END_MARKER_BYTES) {
        return fail(error, EINVAL,
                    "the archive is damaged, or is several joined: what follows the zeros at "
                    "offset %" G_GINT64_FORMAT " was not imported",
                    marker);
    }
    transfer_warn(import->transfer, "bytes after the end of the archive were passed over");
    return TRUE;
}

/* The one warning that is harmless: see import_tar. The others tell of a header that was only
 * partly understood. */
static gboolean warns_of_encoding(struct archive *archive)
{
    const char *warning = archive_error_string(archive);
    return warning && strstr(warning, "can't be converted");
}

static gboolean import_entries(TarImport *import, GError **error)
{
    archive_read_support_format_tar(import->archive);
    if (archive_read_open(import->archive, import, NULL, feed, NULL) != ARCHIVE_OK)
        return fail_archive(import, "after", error);
    for (;;) {
        struct archive_entry *header;
        int status = archive_read_next_header(import->archive, &header);
        if (status == ARCHIVE_EOF)
            return check_end(import, error);
        if (status != ARCHIVE_OK && !(status == ARCHIVE_WARN && warns_of_encoding(import->archive)))
            return fail_archive(import, "after", error);
        if (!import_entry(import, header, error))
            return FALSE;
    }
}

gboolean import_tar(Fs *fs, const Transfer *transfer, guint64 input_bytes, GError **error)
{
    g_autoptr(TarInput) input = tar_input_open(transfer, input_bytes, error);
    if (!input)
        return FALSE;
    g_autoptr(GArray) xattrs = import_xattrs_new();
    g_autoptr(GString) path = g_string_new(NULL);

    /* libarchive converts pax names to the locale, and even in UTF-8 it composes accents. In the C
     * locale it cannot, so it warns and hands over the bytes. */
    locale_t plain = newlocale(LC_CTYPE_MASK, "C", NULL);
    locale_t previous = uselocale(plain);
    TarImport import = {
        .transfer = transfer,
        .importer = importer_new(fs, transfer),
        .input = input,
        .archive = archive_read_new(),
        .xattrs = xattrs,
        .path = path,
    };
    GError *failure = NULL;
    import_entries(&import, &failure);
    archive_read_free(import.archive);
    g_clear_error(&import.input_failure);
    uselocale(previous);
    freelocale(plain);
    return importer_finish(import.importer, failure, error);
}
