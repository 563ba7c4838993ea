#include "log/manifest_guess.h"

#include "base/error.h"
#include "base/file_header.h"
#include "log/log_reader.h"
#include "log/summary.h"

/* Leaves `salt` alone if the part is missing or its header is damaged. */
static gboolean read_salt(const Disk *disk, const char *store_path, guint32 number, LogPart part,
                          guint64 *salt, guint64 *size, GError **error)
{
    g_autofree char *path = layout_log_path(store_path, number, part);
    g_autoptr(GError) failure = NULL;
    g_autoptr(DiskFile) file = disk_open(disk, path, DISK_READ, &failure);
    *size = 0;
    guint8 header[FILE_HEADER_LENGTH];
    if (file && disk_size(file, size, &failure) &&
        disk_read(file, header, sizeof header, 0, &failure))
        file_header_decode(slice_of(header, sizeof header),
                           part == LOG_PART_RECORDS ? LOG_KIND : SUMMARY_KIND, path, salt,
                           &failure);
    return !failure || error_is(failure, ENOENT) || error_is(failure, ERROR_DAMAGED) ||
           fail_with(error, failure);
}

static gboolean add_file(const Disk *disk, const char *store_path, guint32 number,
                         Manifest *manifest, GError **error)
{
    ManifestFile file = {.number = number};
    guint64 size;
    if (!read_salt(disk, store_path, number, LOG_PART_SUMMARY, &file.salt, &size, error) ||
        !read_salt(disk, store_path, number, LOG_PART_RECORDS, &file.salt, &size, error))
        return FALSE;
    /* With no salt none of its records can be told, and recovery would take it for empty. */
    if (!file.salt && size > FILE_HEADER_LENGTH)
        file.length = (guint32)MIN(size, G_MAXUINT32);
    manifest_put(manifest, &file);
    return TRUE;
}

/* The numbers of the log files in one of the store's directories, each as often as it has parts. */
static GArray *list_numbers(const Disk *disk, const char *store_path, const char *name,
                            GError **error)
{
    g_autofree char *path = g_build_filename(store_path, name, NULL);
    g_autoptr(GError) failure = NULL;
    g_autoptr(GPtrArray) names = disk_list(disk, path, &failure);
    if (!names && !error_is(failure, ENOENT)) {
        fail_with(error, failure);
        return NULL;
    }
    GArray *numbers = g_array_new(FALSE, FALSE, sizeof(guint32));
    for (guint i = 0; names && i < names->len; i++) {
        guint32 number;
        if (layout_parse_log_name(names->pdata[i], &number) && number > 0 && number < G_MAXINT32)
            g_array_append_val(numbers, number);
    }
    return numbers;
}

Manifest *manifest_guess(const Disk *disk, const char *store_path, GError **error)
{
    g_autoptr(GArray) present = list_numbers(disk, store_path, LAYOUT_DATA, error);
    g_autoptr(GArray) kept = present ? list_numbers(disk, store_path, LAYOUT_DAMAGED, error) : NULL;
    if (!kept)
        return NULL;
    g_autoptr(Manifest) manifest = manifest_new();
    if (kept->len)
        manifest->next_file = g_array_index(kept, guint32, kept->len - 1) + 1;
    for (guint i = 0; i < present->len; i++) {
        guint32 number = g_array_index(present, guint32, i);
        if (!manifest_find(manifest, number) &&
            !add_file(disk, store_path, number, manifest, error))
            return NULL;
    }
    return g_steal_pointer(&manifest);
}
