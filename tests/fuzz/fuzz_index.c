/* The index's saved state, with its free blocks, and its nodes with their entries.
 *
 * The input is a blob for the state less its checksum, and then the segment file from block 1 on.
 * Each block that claims a length is given the checksum for it. */
#include "fuzz.h"
#include "index/index.h"

enum {
    SALT = 7,
    STAMP_OFFSET = 3, /* in the state */
    MAX_KEYS = 200
};

static GByteArray *seal_segment(Slice state, Slice blocks)
{
    GByteArray *file = fuzz_file_new("INDX", SALT);
    Reader reader = reader_of(state);
    read_bytes(&reader, STAMP_OFFSET);
    append_fixed(file, read_fixed(&reader, 8), 8);
    while (file->len < FUZZ_NODE_SIZE)
        append_fixed(file, 0, 8);
    append_bytes(file, blocks);
    for (guint block = file->len / FUZZ_NODE_SIZE; block-- > 1;) {
        guint offset = block * FUZZ_NODE_SIZE;
        guint64 length = decode_fixed(file->data + offset + 4, 4);
        if (length >= 4 && length <= file->len - offset)
            encode_fixed(file->data + offset,
                         checksum32(slice_of(file->data + offset + 4, length - 4), SALT + offset),
                         4);
    }
    return file;
}

static void collect(void *keys, Slice key, const RecordInfo *record)
{
    g_ptr_array_add(keys, g_bytes_new(key.data, key.length));
}

static void use(Index *index)
{
    g_autoptr(GPtrArray) keys = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    index_scan(index, (Slice){0}, (Slice){0}, MAX_KEYS, collect, keys, NULL);
    RecordInfo record;
    gboolean found;
    index_find(index, slice_of_string("d\1\1name"), &record, &found, NULL);
    gboolean sound = index_verify(index, NULL, NULL, NULL);

    /* A tree that verifies finds what it lists, and stays sound when it is changed. */
    for (guint i = 0; sound && i < keys->len; i++) {
        Slice key;
        key.data = g_bytes_get_data(keys->pdata[i], &key.length);
        g_assert_true(index_find(index, key, &record, &found, NULL) && found);
        record.tombstone = i % 2 == 1;
        index_put(index, key, &record);
        if (record.tombstone)
            index_drop(index, key);
    }
    g_assert_true(!sound || index_verify(index, NULL, NULL, NULL));
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    Reader reader = reader_of(slice_of(data, size));
    g_autoptr(GByteArray) state = g_byte_array_new();
    append_bytes(state, read_blob(&reader, size));
    g_autoptr(GByteArray) segment = seal_segment(slice_of_array(state), reader.rest);
    fuzz_append_checksum(state);

    g_autoptr(SimDisk) sim = sim_disk_new(0);
    Env env = sim_disk_env(sim);
    fuzz_write_file(&env.disk, "/segment.0", slice_of_array(segment));
    g_autoptr(FileStats) file_stats = file_stats_new();
    IndexConfig config = {
        .env = &env,
        .file_stats = file_stats,
        .directory = "/",
        .segments = 1,
        .node_size = FUZZ_NODE_SIZE,
        .queue_length = 16,
        .cache_size = MIB,
    };
    g_autoptr(Index) index = index_open(&config, slice_of_array(state), NULL);
    if (index)
        use(index);
    return 0;
}
