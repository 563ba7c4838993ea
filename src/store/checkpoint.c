#include "store/checkpoint.h"

#include "base/checksum.h"
#include "base/error.h"
#include "base/file_header.h"

#define KIND "CKPT"

void checkpoint_encode(const Checkpoint *checkpoint, const Manifest *manifest, GByteArray *to)
{
    guint start = to->len;
    file_header_encode(append_room(to, FILE_HEADER_LENGTH), KIND, manifest->store_id);
    append_fixed(to, manifest->stamp, 8);
    append_varint(to, (guint64)checkpoint->next_expiry_ms);
    append_varint(to, manifest->files->len);
    for (guint i = 0; i < manifest->files->len; i++) {
        guint32 number = g_array_index(manifest->files, ManifestFile, i).number;
        FileUsage usage = file_stats_get(checkpoint->file_stats, number);
        append_varint(to, number);
        append_varint(to, usage.total_bytes);
        append_varint(to, usage.dead_bytes);
    }
    append_blob(to, checkpoint->index_state);
    append_fixed(to, checksum32(slice_after(slice_of_array(to), start), 0), 4);
}

gboolean checkpoint_decode(Slice bytes, const char *path, const Manifest *manifest,
                           Checkpoint *checkpoint, GError **error)
{
    guint64 store_id;
    if (!file_header_decode(bytes, KIND, path, &store_id, error))
        return FALSE;
    Reader reader = reader_of(slice_after(bytes, FILE_HEADER_LENGTH));
    guint64 stamp = read_fixed(&reader, 8);
    checkpoint->next_expiry_ms = (gint64)read_varint(&reader, G_MAXINT64);
    for (guint64 left = read_varint(&reader, G_MAXUINT32); left && !reader.failed; left--) {
        FileUsage usage = {.file = read_varint32(&reader, G_MAXUINT32)};
        usage.total_bytes = read_varint(&reader, G_MAXUINT32);
        usage.dead_bytes = read_varint(&reader, usage.total_bytes);
        if (manifest_find(manifest, usage.file))
            file_stats_add(checkpoint->file_stats, usage);
    }
    checkpoint->index_state = read_blob(&reader, bytes.length);

    Slice checked = slice_of(bytes.data, bytes.length - reader.rest.length);
    if (read_fixed(&reader, 4) != checksum32(checked, 0) || !reader_finished(&reader))
        return fail(error, ERROR_DAMAGED, "%s is damaged", path);
    if (store_id != manifest->store_id)
        return fail(error, ERROR_DAMAGED, "%s belongs to another store", path);
    if (stamp != manifest->stamp)
        return fail(error, ERROR_DAMAGED, "%s is older than the log", path);
    return TRUE;
}
