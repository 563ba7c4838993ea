#include "log/manifest.h"

#include "base/checksum.h"
#include "base/error.h"
#include "base/file_header.h"

#define KIND "MANI"

Manifest *manifest_new(void)
{
    Manifest *manifest = g_new(Manifest, 1);
    *manifest = (Manifest){
        .store_id = random_id(),
        .next_sequence = 2,
        .next_file = 1,
        .files = g_array_new(FALSE, FALSE, sizeof(ManifestFile)),
    };
    return manifest;
}

Manifest *manifest_copy(const Manifest *manifest)
{
    Manifest *copy = g_memdup2(manifest, sizeof *manifest);
    copy->files = g_array_sized_new(FALSE, FALSE, sizeof(ManifestFile), manifest->files->len);
    g_array_append_vals(copy->files, manifest->files->data, manifest->files->len);
    return copy;
}

void manifest_free(Manifest *manifest)
{
    g_array_unref(manifest->files);
    g_free(manifest);
}

/* The place of the first file whose number is not below `number`. */
static guint place_of(const Manifest *manifest, guint32 number)
{
    guint low = 0;
    for (guint high = manifest->files->len; low < high;) {
        guint middle = low + (high - low) / 2;
        if (g_array_index(manifest->files, ManifestFile, middle).number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const ManifestFile *manifest_find(const Manifest *manifest, guint32 number)
{
    guint place = place_of(manifest, number);
    if (place == manifest->files->len)
        return NULL;
    const ManifestFile *file = &g_array_index(manifest->files, ManifestFile, place);
    return file->number == number ? file : NULL;
}

void manifest_put(Manifest *manifest, const ManifestFile *file)
{
    manifest_drop(manifest, file->number);
    g_array_insert_vals(manifest->files, place_of(manifest, file->number), file, 1);
    manifest->next_file = MAX(manifest->next_file, file->number + 1);
}

void manifest_drop(Manifest *manifest, guint32 number)
{
    if (manifest_find(manifest, number))
        g_array_remove_index(manifest->files, place_of(manifest, number));
}

void manifest_encode(const Manifest *manifest, GByteArray *to)
{
    guint start = to->len;
    file_header_encode(append_room(to, FILE_HEADER_LENGTH), KIND, manifest->store_id);
    append_fixed(to, manifest->generation, 8);
    append_fixed(to, manifest->stamp, 8);
    append_fixed(to, manifest->next_sequence, 8);
    append_fixed(to, manifest->next_file, 4);
    append_fixed(to, manifest->files->len, 4);
    for (guint i = 0; i < manifest->files->len; i++) {
        const ManifestFile *file = &g_array_index(manifest->files, ManifestFile, i);
        append_fixed(to, file->number, 4);
        append_fixed(to, file->salt, 8);
        append_fixed(to, file->length, 4);
        append_fixed(to, file->summary_length, 4);
    }
    append_fixed(to, checksum32(slice_after(slice_of_array(to), start), 0), 4);
}

static void read_files(Reader *reader, Manifest *manifest)
{
    guint32 last = 0;
    for (guint64 left = read_fixed(reader, 4); left && !reader->failed; left--) {
        ManifestFile file = {.number = (guint32)read_fixed(reader, 4)};
        file.salt = read_fixed(reader, 8);
        file.length = (guint32)read_fixed(reader, 4);
        file.summary_length = (guint32)read_fixed(reader, 4);
        if (file.number <= last || file.number >= manifest->next_file ||
            (file.length && file.length < FILE_HEADER_LENGTH))
            reader_fail(reader);
        last = file.number;
        g_array_append_val(manifest->files, file);
    }
}

Manifest *manifest_decode(Slice bytes, const char *path, GError **error)
{
    g_autoptr(Manifest) manifest = manifest_new();
    if (!file_header_decode(bytes, KIND, path, &manifest->store_id, error))
        return NULL;
    Reader reader = reader_of(slice_after(bytes, FILE_HEADER_LENGTH));
    manifest->generation = read_fixed(&reader, 8);
    manifest->stamp = read_fixed(&reader, 8);
    manifest->next_sequence = read_fixed(&reader, 8);
    manifest->next_file = (guint32)read_fixed(&reader, 4);
    read_files(&reader, manifest);

    Slice checked = slice_of(bytes.data, bytes.length - reader.rest.length);
    if (read_fixed(&reader, 4) != checksum32(checked, 0) || reader.failed) {
        fail(error, ERROR_DAMAGED, "%s is damaged", path);
        return NULL;
    }
    return g_steal_pointer(&manifest);
}
