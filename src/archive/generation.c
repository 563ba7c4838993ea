#include "archive/generation.h"

#include <limits.h>

#include "base/error.h"
#include "base/file_header.h"

#define CATALOGUE_KIND "ARCH"

struct Catalogue {
    Journal *journal;
    GArray *ends; /* guint64: for each generation, the count of records with its own; 0 first */
};

Generation *generation_new(gint64 time_ms, const char *store_path, const Manifest *manifest)
{
    Generation *generation = g_new(Generation, 1);
    *generation = (Generation){
        .time_ms = time_ms,
        .store_path = g_strdup(store_path),
        .manifest = manifest_copy(manifest),
        .first_records = g_array_new(FALSE, TRUE, sizeof(guint64)),
    };
    return generation;
}

void generation_free(Generation *generation)
{
    g_free(generation->store_path);
    manifest_free(generation->manifest);
    g_array_unref(generation->first_records);
    g_free(generation);
}

static void generation_encode(const Generation *generation, GByteArray *to)
{
    g_assert(generation->first_records->len == generation->manifest->files->len);
    g_autoptr(GByteArray) manifest = g_byte_array_new();
    manifest_encode(generation->manifest, manifest);
    append_varint(to, (guint64)MAX(generation->time_ms, 0));
    append_blob(to, slice_of_string(generation->store_path));
    append_blob(to, slice_of_array(manifest));
    for (guint i = 0; i < generation->first_records->len; i++)
        append_varint(to, g_array_index(generation->first_records, guint64, i));
}

static guint64 count_pieces(guint32 length)
{
    return ((guint64)length + PIECE_LENGTH - 1) / PIECE_LENGTH;
}

/* The generation's commit began at record `start`, and its own record is `own`. */
static void read_first_records(Reader *reader, guint64 start, guint64 own, Generation *generation)
{
    for (guint i = 0; i < generation->manifest->files->len && !reader->failed; i++) {
        const ManifestFile *file = &g_array_index(generation->manifest->files, ManifestFile, i);
        guint64 first = read_varint(reader, own);
        if (file->length == 0 || file->summary_length == 0 ||
            count_pieces(file->length) + count_pieces(file->summary_length) > own - first)
            reader_fail(reader);
        g_array_append_val(generation->first_records, first);
        generation->bytes += log_file_bytes(file);
        generation->added_bytes += first >= start ? log_file_bytes(file) : 0;
    }
}

static Generation *generation_decode(Slice bytes, guint64 start, guint64 own, const char *name,
                                     GError **error)
{
    Reader reader = reader_of(bytes);
    gint64 time_ms = (gint64)read_varint(&reader, G_MAXINT64);
    Slice path_bytes = read_blob(&reader, PATH_MAX);
    g_autoptr(Manifest) manifest = manifest_decode(read_blob(&reader, bytes.length), name, error);
    if (!manifest)
        return NULL;
    g_autofree char *path = g_strndup((const char *)path_bytes.data, path_bytes.length);
    g_autoptr(Generation) generation = generation_new(time_ms, path, manifest);
    read_first_records(&reader, start, own, generation);
    if (!reader_finished(&reader)) {
        fail(error, ERROR_DAMAGED, "%s is damaged", name);
        return NULL;
    }
    return g_steal_pointer(&generation);
}

static guint64 end_of(const Catalogue *catalogue, guint64 number)
{
    return g_array_index(catalogue->ends, guint64, number);
}

Catalogue *catalogue_load(Journal *journal, GError **error)
{
    g_autoptr(GByteArray) metadata = journal_metadata(journal, error);
    if (!metadata)
        return NULL;
    g_autoptr(Catalogue) catalogue = g_new(Catalogue, 1);
    *catalogue = (Catalogue){journal, g_array_new(FALSE, TRUE, sizeof(guint64))};
    g_array_set_size(catalogue->ends, 1);
    guint64 records = journal_count(journal);
    if (records == 0 && metadata->len == 0)
        return g_steal_pointer(&catalogue);

    g_autofree char *name = g_strdup_printf("the catalogue of %s", journal_path(journal));
    if (!file_header_decode(slice_of_array(metadata), CATALOGUE_KIND, name, NULL, error))
        return NULL;
    Reader reader = reader_of(slice_after(slice_of_array(metadata), FILE_HEADER_LENGTH));
    guint64 end = 0;
    while (reader.rest.length) {
        guint64 added = read_varint(&reader, records - end);
        if (added == 0)
            reader_fail(&reader);
        end += added;
        g_array_append_val(catalogue->ends, end);
    }
    if (reader.failed || end != records) {
        fail(error, ERROR_DAMAGED, "%s is damaged", name);
        return NULL;
    }
    return g_steal_pointer(&catalogue);
}

void catalogue_free(Catalogue *catalogue)
{
    g_array_unref(catalogue->ends);
    g_free(catalogue);
}

guint catalogue_count(const Catalogue *catalogue)
{
    return catalogue->ends->len - 1;
}

Generation *catalogue_read(const Catalogue *catalogue, guint64 number, GError **error)
{
    const char *path = journal_path(catalogue->journal);
    if (catalogue_count(catalogue) == 0) {
        fail(error, ENOENT, "%s holds no backup", path);
        return NULL;
    }
    if (number == 0 || number > catalogue_count(catalogue)) {
        fail(error, ENOENT, "%s has no generation %" G_GUINT64_FORMAT ": its latest is %u", path,
             number, catalogue_count(catalogue));
        return NULL;
    }
    guint64 own = end_of(catalogue, number) - 1;
    g_autoptr(GByteArray) record = g_byte_array_new();
    if (!journal_read(catalogue->journal, own, record, error))
        return NULL;
    g_autofree char *name = g_strdup_printf("generation %" G_GUINT64_FORMAT " of %s", number, path);
    return generation_decode(slice_of_array(record), end_of(catalogue, number - 1), own, name,
                             error);
}

gboolean catalogue_commit(Catalogue *catalogue, const Generation *generation, GError **error)
{
    g_autoptr(GByteArray) record = g_byte_array_new();
    generation_encode(generation, record);
    guint64 own;
    if (!journal_add(catalogue->journal, slice_of_array(record), &own, error))
        return FALSE;

    guint64 end = own + 1;
    guint count = catalogue_count(catalogue);
    g_autoptr(GByteArray) metadata = g_byte_array_new();
    file_header_encode(append_room(metadata, FILE_HEADER_LENGTH), CATALOGUE_KIND, 0);
    for (guint number = 1; number <= count; number++)
        append_varint(metadata, end_of(catalogue, number) - end_of(catalogue, number - 1));
    append_varint(metadata, end - end_of(catalogue, count));
    if (!journal_set_metadata(catalogue->journal, slice_of_array(metadata), error) ||
        !journal_commit(catalogue->journal, error))
        return FALSE;
    g_array_append_val(catalogue->ends, end);
    return TRUE;
}
