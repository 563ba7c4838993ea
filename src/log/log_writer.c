#include "log/log_writer.h"

#include "base/error.h"
#include "base/file_header.h"
#include "log/summary.h"

enum {
    PREPARE_BYTES = 1024 * 1024,
    PREPARE_STEP_BYTES = 16 * 1024, /* larger writes get large folios, which are slow to sync */
    WRITEBACK_BYTES = 4 * 1024 * 1024,
    KEPT_BUFFER_BYTES = 4 * 1024 * 1024,
};

struct LogWriter {
    DiskFile *records;
    DiskFile *summary;

    /* The appending thread's. */
    GByteArray *buffer;
    guint32 prepared_end;
    guint32 writeback_end;

    /* The syncing thread's: blocks that the disk has had no room for. */
    GByteArray *unwritten_blocks;

    GMutex lock; /* to change these, or to read them from the other thread */
    ManifestFile file;
    SummaryBuilder *builder;
};

static DiskFile *open_part(const Disk *disk, const char *store_path, const ManifestFile *file,
                           LogPart part, DiskMode mode, GError **error)
{
    g_autofree char *path = layout_log_path(store_path, file->number, part);
    g_autoptr(DiskFile) opened = disk_open(disk, path, mode, error);
    guint8 header[FILE_HEADER_LENGTH];
    file_header_encode(header, part == LOG_PART_RECORDS ? LOG_KIND : SUMMARY_KIND, file->salt);
    if (!opened || !disk_write(opened, slice_of(header, sizeof header), 0, error))
        return NULL;
    return g_steal_pointer(&opened);
}

/* A writer that goes on from the lengths in `file`. */
static LogWriter *open_writer(const Disk *disk, const char *store_path, const ManifestFile *file,
                              DiskMode mode, GError **error)
{
    g_autoptr(LogWriter) writer = g_new0(LogWriter, 1);
    g_mutex_init(&writer->lock);
    writer->file = *file;
    writer->buffer = g_byte_array_new();
    writer->unwritten_blocks = g_byte_array_new();
    writer->builder = summary_builder_new(file->salt, file->summary_length);
    writer->records = open_part(disk, store_path, file, LOG_PART_RECORDS, mode, error);
    if (writer->records)
        writer->summary = open_part(disk, store_path, file, LOG_PART_SUMMARY, mode, error);
    return writer->summary ? g_steal_pointer(&writer) : NULL;
}

static gboolean sync_names(const Disk *disk, const char *store_path, GError **error)
{
    g_autofree char *directory = g_build_filename(store_path, LAYOUT_DATA, NULL);
    return disk_sync_directory(disk, directory, error);
}

LogWriter *log_writer_create(const Disk *disk, const char *store_path, const ManifestFile *file,
                             GError **error)
{
    ManifestFile empty = {file->number, file->salt, FILE_HEADER_LENGTH, FILE_HEADER_LENGTH};
    g_autoptr(LogWriter) writer = open_writer(disk, store_path, &empty, DISK_CREATE_NEW, error);
    if (!writer || !sync_names(disk, store_path, error))
        return NULL;
    return g_steal_pointer(&writer);
}

void log_writer_free(LogWriter *writer)
{
    g_clear_pointer(&writer->records, disk_close);
    g_clear_pointer(&writer->summary, disk_close);
    g_byte_array_unref(writer->buffer);
    g_byte_array_unref(writer->unwritten_blocks);
    summary_builder_free(writer->builder);
    g_mutex_clear(&writer->lock);
    g_free(writer);
}

ManifestFile log_writer_file(LogWriter *writer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&writer->lock);
    return writer->file;
}

guint32 log_writer_end(const LogWriter *writer)
{
    return writer->file.length + writer->buffer->len;
}

LogPosition log_writer_add(LogWriter *writer, const Record *record)
{
    guint start = writer->buffer->len;
    guint32 offset = log_writer_end(writer);
    record_encode(record, writer->file.salt, offset, writer->buffer);
    return (LogPosition){writer->file.number, offset, writer->buffer->len - start};
}

gsize log_writer_buffered(const LogWriter *writer)
{
    return writer->buffer->len;
}

static void note_written(LogWriter *writer, LogWritten written, void *data)
{
    Record record;
    for (Slice rest = slice_of_array(writer->buffer); rest.length;
         rest = slice_after(rest, record.info.position.length)) {
        gboolean parsed = record_parse_head(rest, writer->file.length, &record);
        g_assert(parsed);
        record.info.position.file = writer->file.number;
        summary_builder_add(writer->builder, &record);
        writer->file.length += record.info.position.length;
        if (written)
            written(data, &record);
    }
}

/* Keeps the disk busy during a long write, so that the sync after it has little left to do. */
static void start_writeback(LogWriter *writer)
{
    guint32 end = writer->file.length - writer->file.length % WRITEBACK_BYTES;
    if (end > writer->writeback_end)
        disk_advise(writer->records, DISK_START_WRITEBACK, writer->writeback_end,
                    end - writer->writeback_end);
    writer->writeback_end = end;
}

gboolean log_writer_flush(LogWriter *writer, gboolean may_use_reserve, LogWritten written,
                          void *data, GError **error)
{
    Slice bytes = slice_of_array(writer->buffer);
    gboolean done = may_use_reserve
                        ? disk_write(writer->records, bytes, writer->file.length, error)
                        : disk_write_if_room(writer->records, bytes, writer->file.length, error);
    if (done) {
        /* In one step, so that the summary never ends inside a batch (invariant I4). */
        g_mutex_lock(&writer->lock);
        note_written(writer, written, data);
        g_mutex_unlock(&writer->lock);
        start_writeback(writer);
    }
    if (bytes.length > KEPT_BUFFER_BYTES) {
        g_byte_array_unref(writer->buffer);
        writer->buffer = g_byte_array_new();
    }
    g_byte_array_set_size(writer->buffer, 0);
    return done;
}

gboolean log_writer_cut_tail(LogWriter *writer, GError **error)
{
    writer->prepared_end = 0;
    return disk_truncate(writer->records, writer->file.length, error);
}

void log_writer_prepare(LogWriter *writer, guint64 limit)
{
    static const guint8 zeroes[PREPARE_STEP_BYTES];
    guint32 start = writer->file.length;
    if (start < writer->prepared_end)
        return;
    writer->prepared_end = (guint32)MIN(limit, (guint64)start + PREPARE_BYTES);
    while (start < writer->prepared_end) {
        guint32 length =
            MIN(PREPARE_STEP_BYTES - start % PREPARE_STEP_BYTES, writer->prepared_end - start);
        if (!disk_write_if_room(writer->records, slice_of(zeroes, length), start, NULL))
            return;
        start += length;
    }
}

gboolean log_writer_sync(LogWriter *writer, GError **error)
{
    GByteArray *blocks = writer->unwritten_blocks;
    g_mutex_lock(&writer->lock);
    summary_builder_take(writer->builder, blocks);
    g_mutex_unlock(&writer->lock);
    if (!disk_sync(writer->records, error))
        return FALSE;

    /* A summary may fall short of its log, so one that finds no room waits for the next sync. */
    g_autoptr(GError) failure = NULL;
    if (!disk_write(writer->summary, slice_of_array(blocks), writer->file.summary_length, &failure))
        return error_is(failure, ENOSPC) || fail_with(error, failure);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&writer->lock);
    writer->file.summary_length += blocks->len;
    g_byte_array_set_size(blocks, 0);
    return TRUE;
}

gboolean log_writer_seal(LogWriter *writer, GError **error)
{
    return log_writer_cut_tail(writer, error) && log_writer_sync(writer, error) &&
           disk_truncate(writer->summary, writer->file.summary_length, error) &&
           disk_sync(writer->summary, error);
}

static gboolean raise_sequence(void *data, const Record *record, GError **error)
{
    guint64 *next_sequence = data;
    *next_sequence = MAX(*next_sequence, record->sequence + 1);
    return TRUE;
}

/* Moves `end` past every whole batch that follows it. */
static gboolean find_end(LogReader *reader, guint32 *end, guint64 *next_sequence, GError **error)
{
    for (guint32 offset = *end;;) {
        Record record;
        RecordState state;
        if (!log_reader_record(reader, offset, &record, &state, error))
            return FALSE;
        if (state != RECORD_INTACT)
            return TRUE;
        raise_sequence(next_sequence, &record, NULL);
        offset += record.info.position.length;
        if (!record.continues)
            *end = offset;
    }
}

/* After a failed sync the page cache may hold bytes that the disk lacks and that no sync would
 * write. Writing them again, unchanged, covers that case too. */
static gboolean rewrite_tail(LogReader *reader, LogWriter *writer, guint32 end, GError **error)
{
    while (writer->file.length < end) {
        guint32 offset = log_writer_end(writer);
        Record record;
        RecordState state;
        if (!log_reader_record(reader, offset, &record, &state, error))
            return FALSE;
        if (state != RECORD_INTACT)
            return fail(error, ERROR_DAMAGED, "%s changed at offset %u during recovery",
                        disk_path(writer->records), offset);
        offset += log_writer_add(writer, &record).length;
        if ((offset == end || writer->buffer->len >= MIB) &&
            !log_writer_flush(writer, TRUE, NULL, NULL, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean summarize(void *builder, const Record *record, GError **error)
{
    summary_builder_add(builder, record);
    return TRUE;
}

gboolean log_recover(const Disk *disk, const char *store_path, gboolean read_only,
                     ManifestFile *file, guint64 *next_sequence, GError **error)
{
    g_autoptr(LogReader) reader = log_reader_open(disk, store_path, file, error);
    LogScan scan;
    if (!reader || !log_reader_scan(reader, raise_sequence, next_sequence, &scan, error))
        return FALSE;
    ManifestFile synced = {file->number, file->salt, scan.end, scan.summary_end};
    *file = synced;
    if (!find_end(reader, &file->length, next_sequence, error))
        return FALSE;
    /* A log file that is gone stays gone, for everyone to notice. If its summary is gone too, a
     * length that nothing accounts for makes that a gap. */
    gboolean has_summary = log_reader_has(reader, LOG_PART_SUMMARY);
    if (!log_reader_has(reader, LOG_PART_RECORDS)) {
        file->length += has_summary ? 0 : 1;
        return TRUE;
    }
    if (read_only)
        return TRUE;

    /* A summary is not synced until it is sealed, so a power cut can leave holes in it. Sealed in,
     * they would look like damage. */
    gboolean has_holes = scan.summary_bad && !scan.gap;
    if (has_holes)
        synced.summary_length = FILE_HEADER_LENGTH;
    g_autoptr(LogWriter) writer = open_writer(disk, store_path, &synced, DISK_CREATE, error);
    if (!writer ||
        (has_holes && !log_reader_scan(reader, summarize, writer->builder, &scan, error)) ||
        !rewrite_tail(reader, writer, file->length, error) || !log_writer_seal(writer, error) ||
        (!has_summary && !sync_names(disk, store_path, error)))
        return FALSE;
    *file = writer->file;
    return TRUE;
}
