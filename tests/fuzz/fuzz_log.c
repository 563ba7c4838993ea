/* Records, summaries, the scan of a log file, and its recovery.
 *
 * The input is a list of pieces, each a byte for its Piece and a blob. */
#include "fuzz.h"
#include "log/log_writer.h"
#include "log/summary.h"

enum {
    SALT = 7
};

static void append_record(GByteArray *log, Slice input)
{
    g_autoptr(GByteArray) unchecked = g_byte_array_new();
    append_fixed(unchecked, 0, 8);
    append_bytes(unchecked, input);
    Record record;
    if (!record_parse_head(slice_of_array(unchecked), log->len, &record))
        return;
    guint32 start = log->len;
    guint32 missing =
        record.info.position.length - MIN(record.info.position.length, unchecked->len);
    if (missing > 4 * KIB)
        return;
    memset(append_room(unchecked, missing), 0, missing);
    record_parse_head(slice_of_array(unchecked), start, &record);
    record.value_checksum = record_checksum_value(record.stored_value);
    record_encode(&record, SALT, start, log);

    Record again;
    g_assert_true(record_decode_head(slice_after(slice_of_array(log), start), SALT, start, &again));
    g_assert_true(record_value_is_intact(&again) && again.sequence == record.sequence &&
                  slice_equal(again.key, record.key) && slice_equal(again.meta, record.meta));
}

static void append_block(GByteArray *summary, Slice input)
{
    guint start = summary->len;
    append_fixed(summary, 0, 4);
    append_fixed(summary, input.length - MIN(input.length, 4), 4);
    append_bytes(summary, input);
    encode_fixed(summary->data + start,
                 checksum32(slice_after(slice_of_array(summary), start + 4), SALT + start), 4);
}

typedef struct {
    LogReader *reader;
    guint32 length;
    guint32 end; /* of the last record */
} Visit;

static gboolean visit_record(void *data, const Record *listed, GError **error)
{
    Visit *visit = data;
    LogPosition position = listed->info.position;
    g_assert_true(position.offset >= visit->end && position.length > 0 &&
                  (guint64)position.offset + position.length <= visit->length);
    visit->end = position.offset + position.length;

    /* Whatever is listed can be copied. */
    Record record;
    gboolean intact;
    g_assert_true(log_reader_salvage(visit->reader, listed, &record, &intact, NULL));
    g_autoptr(GByteArray) copy = g_byte_array_new();
    record_encode(&record, SALT, 0, copy);
    g_assert_true(record_decode_head(slice_of_array(copy), SALT, 0, &record) &&
                  record_value_is_intact(&record) && slice_equal(record.key, listed->key));
    return TRUE;
}

static void scan(const Disk *disk, const ManifestFile *file)
{
    g_autoptr(LogReader) reader = log_reader_open(disk, "/", file, NULL);
    Visit visit = {reader, file->length, .end = FILE_HEADER_LENGTH};
    LogScan result;
    g_assert_true(log_reader_scan(reader, visit_record, &visit, &result, NULL));
    g_assert_true(result.gap || visit.end == file->length);
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    g_autoptr(GByteArray) log = fuzz_file_new(LOG_KIND, SALT);
    g_autoptr(GByteArray) summary = fuzz_file_new(SUMMARY_KIND, SALT);
    for (Reader reader = reader_of(slice_of(data, size)); reader.rest.length;) {
        Piece piece = (Piece)(read_fixed(&reader, 1) % PIECES);
        Slice blob = read_blob(&reader, size);
        if (piece == PIECE_RECORD)
            append_record(log, blob);
        else if (piece == PIECE_SUMMARY_BLOCK)
            append_block(summary, blob);
        else
            append_bytes(piece == PIECE_LOG_BYTES ? log : summary, blob);
    }
    g_autoptr(SimDisk) sim = sim_disk_new(0);
    Env env = sim_disk_env(sim);
    g_assert_true(disk_make_directory(&env.disk, "/" LAYOUT_DATA, NULL));
    for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
        g_autofree char *path = layout_log_path("/", 1, part);
        fuzz_write_file(&env.disk, path, slice_of_array(part == LOG_PART_RECORDS ? log : summary));
    }
    scan(&env.disk, &(ManifestFile){1, SALT, log->len, summary->len});

    guint64 next_sequence = 0;
    ManifestFile foreseen = {.number = 1, .salt = SALT};
    ManifestFile recovered = foreseen;
    g_assert_true(log_recover(&env.disk, "/", TRUE, &foreseen, &next_sequence, NULL));
    scan(&env.disk, &foreseen);
    /* A summary may claim records far past the end, and recovery extends the file up to them. */
    if (foreseen.length < 2 * log->len &&
        log_recover(&env.disk, "/", FALSE, &recovered, &next_sequence, NULL)) {
        g_assert_true(recovered.length == foreseen.length);
        scan(&env.disk, &recovered);
    }
    return 0;
}
