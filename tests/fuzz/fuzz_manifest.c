/* File headers, manifests and checkpoints. The input is taken as a whole file, and then as what
 * lies between a valid header and a valid checksum. */
#include "fuzz.h"
#include "store/checkpoint.h"

static void decode_manifest(Slice bytes)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(Manifest) manifest = manifest_decode(bytes, "manifest", &error);
    g_assert_true((manifest == NULL) == (error != NULL));
    if (!manifest)
        return;
    g_autoptr(GByteArray) again = g_byte_array_new();
    manifest_encode(manifest, again);
    g_assert_true(slice_has_prefix(
        slice_after(bytes, FILE_HEADER_LENGTH),
        slice_of(again->data + FILE_HEADER_LENGTH, again->len - FILE_HEADER_LENGTH - 4)));
    for (guint i = 0; i < manifest->files->len; i++) {
        const ManifestFile *file = &g_array_index(manifest->files, ManifestFile, i);
        g_assert_true(manifest_find(manifest, file->number) == file);
    }
}

static void decode_checkpoint(Slice bytes, guint64 stamp)
{
    g_autoptr(Manifest) manifest = manifest_new();
    manifest->store_id = 1;
    manifest->stamp = stamp;
    for (guint32 number = 1; number < 8; number++)
        manifest_put(manifest, &(ManifestFile){.number = number});
    g_autoptr(FileStats) file_stats = file_stats_new();
    Checkpoint checkpoint = {.file_stats = file_stats};
    if (!checkpoint_decode(bytes, "checkpoint", manifest, &checkpoint, NULL))
        return;
    FileUsage total = file_stats_total(file_stats);
    Slice state = checkpoint.index_state;
    g_assert_true(total.dead_bytes <= total.total_bytes && checkpoint.next_expiry_ms >= 0);
    g_assert_true(!state.length || state.data + state.length < bytes.data + bytes.length);
}

static GByteArray *seal(const char *kind, Slice body)
{
    GByteArray *file = fuzz_file_new(kind, 1);
    append_bytes(file, body);
    fuzz_append_checksum(file);
    return file;
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    Slice input = slice_of(data, size);
    decode_manifest(input);
    decode_checkpoint(input, 0);

    g_autoptr(GByteArray) manifest = seal("MANI", input);
    g_autoptr(GByteArray) checkpoint = seal("CKPT", input);
    Reader reader = reader_of(input);
    decode_manifest(slice_of_array(manifest));
    decode_checkpoint(slice_of_array(checkpoint), read_fixed(&reader, 8));
    return 0;
}
