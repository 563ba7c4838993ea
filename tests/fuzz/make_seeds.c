/* Writes first inputs for the fuzzers into DIRECTORY/NAME/, taken from a store that it makes. Those
 * of the journal and the archive find their way from nothing. */
#include "fs/path.h"
#include "fuzz.h"
#include "log/log_reader.h"
#include "store/checkpoint.h"

typedef struct {
    const char *directory;
    const Disk *disk;
    LogReader *reader;
    GByteArray *log_input;
    GByteArray *store_input;
} Seeds;

static void save(const Seeds *seeds, const char *fuzzer, Slice bytes)
{
    g_autofree char *directory = g_build_filename(seeds->directory, fuzzer, NULL);
    g_autofree char *path = g_strdup_printf("%s/seed-%08x", directory, checksum32(bytes, 0));
    g_assert_true(g_mkdir_with_parents(directory, 0755) == 0);
    g_assert_true(g_file_set_contents_full(path, (const char *)bytes.data, (gssize)bytes.length,
                                           G_FILE_SET_CONTENTS_NONE, 0644, NULL));
}

static void apply(Fs *fs, FsStep step)
{
    g_assert_true(fs_apply(fs, &step, 1, NULL) && store_sync(fs_store(fs), NULL));
}

static void fill(Fs *fs)
{
    g_autofree char *large = g_strnfill(2 * FS_CHUNK_SIZE + 100, 'x');
    apply(fs, (FsStep){FS_STEP_PUT, "a/b/small", .value = slice_of_string("value")});
    apply(fs, (FsStep){FS_STEP_PUT, "a/brief", .attributes.ttl_ms = 1000});
    apply(fs, (FsStep){FS_STEP_PUT, "large", .value = slice_of_string(large)});
    apply(fs, (FsStep){FS_STEP_PUT, "gone", .value = slice_of_string(large)});
    apply(fs, (FsStep){.kind = FS_STEP_REMOVE, .path = "gone"});
    g_autoptr(FsPath) path = fs_resolve(fs, "a/b/small", NULL);
    guint64 ino = fs_path_stat(path)->st.st_ino;
    g_assert_true(fs_set_xattr(fs, ino, "user.name", slice_of_string("value"), 0, NULL));
    apply(fs, (FsStep){FS_STEP_PUT, "link", .ino = ino});
    for (guint i = 0; i < 12; i++)
        apply(fs, (FsStep){.kind = FS_STEP_PUT, .path = (char[]){'f', (char)('a' + i), '\0'}});
}

static gboolean take_record(void *data, const Record *listed, GError **error)
{
    Seeds *seeds = data;
    Record record;
    RecordState state;
    g_assert_true(
        log_reader_record(seeds->reader, listed->info.position.offset, &record, &state, NULL));
    g_autoptr(GByteArray) encoded = g_byte_array_new();
    record_encode(&record, 0, 0, encoded);
    append_fixed(seeds->log_input, PIECE_RECORD, 1);
    append_blob(seeds->log_input, slice_after(slice_of_array(encoded), 8));

    append_fixed(seeds->store_input, record.info.tombstone ? STEP_DELETE : STEP_PUT, 1);
    append_blob(seeds->store_input, record.key);
    append_blob(seeds->store_input, slice_of(record.info.hint.bytes, record.info.hint.length));
    append_blob(seeds->store_input, record.meta);
    append_blob(seeds->store_input, record.stored_value);
    append_varint(seeds->store_input, (guint64)record.info.expires_ms);
    /* A log may end anywhere. */
    if (!record.continues)
        save(seeds, "store", slice_of_array(seeds->store_input));
    save(seeds, "keys", record.key);
    save(seeds, "keys", record.meta);
    return TRUE;
}

static void take_log(Seeds *seeds, const ManifestFile *file)
{
    g_autoptr(LogReader) reader = log_reader_open(seeds->disk, FUZZ_STORE, file, NULL);
    g_autoptr(GByteArray) input = g_byte_array_new();
    seeds->reader = reader;
    seeds->log_input = input;
    LogScan scan;
    g_assert_true(log_reader_scan(reader, take_record, seeds, &scan, NULL));

    g_autofree char *path = layout_log_path(FUZZ_STORE, file->number, LOG_PART_SUMMARY);
    g_autoptr(GByteArray) summary = fuzz_read_file(seeds->disk, path);
    for (Reader blocks = reader_of(slice_after(slice_of_array(summary), FILE_HEADER_LENGTH));
         blocks.rest.length;) {
        read_fixed(&blocks, 4);
        append_fixed(input, PIECE_SUMMARY_BLOCK, 1);
        append_blob(input, read_bytes(&blocks, 4 + read_fixed(&blocks, 4)));
        save(seeds, "log", slice_of_array(input));
    }
}

static Slice body_of(const GByteArray *file)
{
    return slice_of(file->data + FILE_HEADER_LENGTH, file->len - FILE_HEADER_LENGTH - 4);
}

static void take_index(Seeds *seeds, const Manifest *manifest)
{
    g_autoptr(GByteArray) bytes = fuzz_read_file(seeds->disk, FUZZ_STORE "/index/checkpoint");
    g_autoptr(GByteArray) segment = fuzz_read_file(seeds->disk, FUZZ_STORE "/index/segment.0");
    g_autoptr(FileStats) file_stats = file_stats_new();
    Checkpoint checkpoint = {.file_stats = file_stats};
    g_assert_true(checkpoint_decode(slice_of_array(bytes), "", manifest, &checkpoint, NULL));
    save(seeds, "manifest", body_of(bytes));

    g_autoptr(GByteArray) input = g_byte_array_new();
    append_blob(input, slice_of(checkpoint.index_state.data, checkpoint.index_state.length - 4));
    append_bytes(input, slice_after(slice_of_array(segment), FUZZ_NODE_SIZE));
    save(seeds, "index", slice_of_array(input));
}

static void take_compressed(const Seeds *seeds, Compression method)
{
    g_autoptr(GString) text = g_string_new(NULL);
    for (guint i = 0; i < 200; i++)
        g_string_append_printf(text, "line number %u\n", i * i);
    g_autoptr(GByteArray) input = g_byte_array_new();
    append_fixed(input, method, 1);
    append_varint(input, text->len);
    g_assert_true(compress_append(input, method, slice_of_string(text->str)) == method);
    save(seeds, "compress", slice_of_array(input));
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        g_printerr("usage: make_seeds DIRECTORY\n");
        return 2;
    }
    g_autoptr(SimDisk) sim = sim_disk_new(0);
    g_auto(Options) options;
    options_init(&options);
    g_assert_true(options_parse(&options, FUZZ_OPTIONS, NULL));
    StoreConfig config = {sim_disk_env(sim), &options, .create = TRUE};
    Fs *fs = fs_open(FUZZ_STORE, &config, NULL);
    fill(fs);
    g_assert_true(fs_close(fs, NULL));

    g_autoptr(GByteArray) store_input = g_byte_array_new();
    append_fixed(store_input, 0, 1);
    Seeds seeds = {argv[1], &config.env.disk, .store_input = store_input};
    g_autoptr(GByteArray) bytes = fuzz_read_file(seeds.disk, FUZZ_STORE "/" LAYOUT_MANIFEST_0);
    g_autoptr(Manifest) manifest = manifest_decode(slice_of_array(bytes), "", NULL);
    save(&seeds, "manifest", slice_of_array(bytes));
    save(&seeds, "manifest", body_of(bytes));
    for (guint i = 0; i < manifest->files->len; i++)
        take_log(&seeds, &g_array_index(manifest->files, ManifestFile, i));
    take_index(&seeds, manifest);
    take_compressed(&seeds, COMPRESSION_LZ4);
    take_compressed(&seeds, COMPRESSION_ZSTD);
    return 0;
}
