#include "log/log_reader.h"

#include "base/error.h"
#include "base/file_header.h"
#include "log/summary.h"

enum {
    READ_AHEAD_BYTES = 1024 * 1024
};

/* A buffered view of a file. */
typedef struct {
    DiskFile *file;
    guint32 length;
    guint32 start; /* of `bytes` in the file */
    GByteArray *bytes;
    gboolean met_refusal; /* reading ahead has failed, and is not tried again */
} Window;

struct LogReader {
    ManifestFile file;
    Window records;
    Window summary;
    SummaryBlock block;
};

static gboolean window_open(Window *window, const Disk *disk, const char *path, guint32 limit,
                            GError **error)
{
    g_autoptr(GError) failure = NULL;
    window->bytes = g_byte_array_new();
    window->file = disk_open(disk, path, DISK_READ, &failure);
    if (!window->file)
        return error_is(failure, ENOENT) || fail_with(error, failure);
    guint64 size;
    if (!disk_size(window->file, &size, error))
        return FALSE;
    window->length = (guint32)MIN(size, limit);
    return TRUE;
}

static void window_close(Window *window)
{
    g_clear_pointer(&window->file, disk_close);
    g_clear_pointer(&window->bytes, g_byte_array_unref);
}

static gboolean window_extend(Window *window, guint32 length, GError **error)
{
    guint32 kept = window->bytes->len;
    gssize count = disk_read_some(window->file, append_room(window->bytes, length - kept),
                                  length - kept, window->start + kept, error);
    g_byte_array_set_size(window->bytes, kept + (guint)MAX(count, 0));
    return count >= 0;
}

/* A bad sector further on must not cost the bytes that are needed now. */
static gboolean window_fill(Window *window, guint32 needed, GError **error)
{
    guint32 ahead = MIN(READ_AHEAD_BYTES, window->length - window->start);
    if (needed < ahead && !window->met_refusal) {
        if (window_extend(window, ahead, NULL))
            return TRUE;
        window->met_refusal = TRUE;
    }
    return window_extend(window, needed, error);
}

/* Sets `view` to `wanted` bytes or more from `offset`; to fewer only at the end of the file. */
static gboolean window_view(Window *window, guint32 offset, guint32 wanted, Slice *view,
                            GError **error)
{
    *view = (Slice){0};
    if (offset >= window->length)
        return TRUE;
    GByteArray *bytes = window->bytes;
    guint32 left = window->length - offset;
    guint32 end = window->start + bytes->len;
    if (offset < window->start || offset + MIN(wanted, left) > end) {
        guint32 kept = offset >= window->start && offset < end ? end - offset : 0;
        if (bytes->len > kept)
            g_byte_array_remove_range(bytes, 0, bytes->len - kept);
        window->start = offset;
        if (!window_fill(window, MIN(wanted, left), error))
            return FALSE;
    }
    *view = slice_after(slice_of_array(bytes), offset - window->start);
    return TRUE;
}

LogReader *log_reader_open(const Disk *disk, const char *store_path, const ManifestFile *file,
                           GError **error)
{
    g_autoptr(LogReader) reader = g_new0(LogReader, 1);
    g_autofree char *records = layout_log_path(store_path, file->number, LOG_PART_RECORDS);
    g_autofree char *summary = layout_log_path(store_path, file->number, LOG_PART_SUMMARY);
    reader->file = *file;
    gboolean sealed = file->length != 0;
    if (!window_open(&reader->records, disk, records, sealed ? file->length : G_MAXUINT32, error) ||
        !window_open(&reader->summary, disk, summary, sealed ? file->summary_length : G_MAXUINT32,
                     error))
        return NULL;
    return g_steal_pointer(&reader);
}

void log_reader_free(LogReader *reader)
{
    window_close(&reader->records);
    window_close(&reader->summary);
    g_free(reader);
}

gboolean log_reader_has(const LogReader *reader, LogPart part)
{
    return (part == LOG_PART_RECORDS ? reader->records : reader->summary).file != NULL;
}

static gboolean read_head(LogReader *reader, guint32 offset, guint32 wanted, Record *record,
                          RecordState *state, GError **error)
{
    Slice bytes;
    if (!window_view(&reader->records, offset, wanted, &bytes, error))
        return FALSE;
    *state = RECORD_HEAD_DAMAGED;
    if (record_decode_head(bytes, reader->file.salt, offset, record)) {
        record->info.position.file = reader->file.number;
        *state = bytes.length < record->info.position.length ? RECORD_VALUE_DAMAGED : RECORD_INTACT;
    }
    return TRUE;
}

/* The head must lie within `wanted` bytes. */
static gboolean read_record(LogReader *reader, guint32 offset, guint32 wanted, Record *record,
                            RecordState *state, GError **error)
{
    if (!read_head(reader, offset, wanted, record, state, error))
        return FALSE;
    if (*state == RECORD_VALUE_DAMAGED &&
        !read_head(reader, offset, record->info.position.length, record, state, error))
        return FALSE;
    if (*state == RECORD_INTACT && !record_value_is_intact(record))
        *state = RECORD_VALUE_DAMAGED;
    return TRUE;
}

gboolean log_reader_record(LogReader *reader, guint32 offset, Record *record, RecordState *state,
                           GError **error)
{
    return read_record(reader, offset, RECORD_MAX_HEAD, record, state, error);
}

static gboolean is_as_listed(const Record *record, const Record *listed)
{
    const RecordInfo *found = &record->info;
    const RecordInfo *said = &listed->info;
    return slice_equal(record->key, listed->key) && record->sequence == listed->sequence &&
           found->position.length == said->position.length && found->tombstone == said->tombstone &&
           found->expires_ms == said->expires_ms &&
           slice_equal(slice_of(found->hint.bytes, found->hint.length),
                       slice_of(said->hint.bytes, said->hint.length));
}

gboolean log_reader_salvage(LogReader *reader, const Record *listed, Record *record,
                            gboolean *intact, GError **error)
{
    LogPosition position = listed->info.position;
    RecordState state;
    if (!read_record(reader, position.offset, position.length, record, &state, error))
        return FALSE;
    gboolean has_head = state != RECORD_HEAD_DAMAGED && is_as_listed(record, listed);
    if (!has_head)
        *record = (Record){.sequence = listed->sequence, .info = listed->info, .key = listed->key};
    *intact = has_head && state == RECORD_INTACT;
    if (!*intact)
        record_lose_value(record);
    record->continues = FALSE;
    return TRUE;
}

typedef struct {
    LogReader *reader;
    LogKeyVisitor visit;
    void *data;
    LogScan *result;
} Scan;

/* Finds the records from where the scan stands up to `end` in the log itself. */
static gboolean scan_log(Scan *scan, guint32 end, GError **error)
{
    LogScan *result = scan->result;
    result->summary_bad |= result->end < end;
    while (result->end < end) {
        Record record;
        RecordState state;
        if (!read_head(scan->reader, result->end, RECORD_MAX_HEAD, &record, &state, error))
            return FALSE;
        if (state == RECORD_HEAD_DAMAGED || record.info.position.length > end - result->end) {
            result->gap = result->gap ? result->gap : result->end;
            result->end = result->end < scan->reader->records.length ? result->end + 1 : end;
            continue;
        }
        /* The visitor may move the window that the key lies in. */
        g_autofree guint8 *key = g_memdup2(record.key.data, record.key.length);
        record.key.data = key;
        result->end += record.info.position.length;
        if (scan->visit && !scan->visit(scan->data, &record, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean scan_block(Scan *scan, SummaryBlock *block, guint32 end, GError **error)
{
    if (!scan_log(scan, block->next, error))
        return FALSE;
    Record record;
    while (summary_block_next(block, &record) && block->next <= end) {
        record.info.position.file = scan->reader->file.number;
        scan->result->end = block->next;
        if (scan->visit && !scan->visit(scan->data, &record, error))
            return FALSE;
    }
    return TRUE;
}

gboolean log_reader_scan(LogReader *reader, LogKeyVisitor visit, void *data, LogScan *scan,
                         GError **error)
{
    *scan = (LogScan){.end = FILE_HEADER_LENGTH, .summary_end = FILE_HEADER_LENGTH};
    Scan state = {reader, visit, data, scan};
    SummaryBlock *block = &reader->block;
    guint32 end = reader->file.length ? reader->file.length : G_MAXUINT32;

    for (guint32 offset = FILE_HEADER_LENGTH; offset < reader->summary.length;) {
        Slice bytes;
        if (!window_view(&reader->summary, offset, SUMMARY_BLOCK_MAX_LENGTH, &bytes, error))
            return FALSE;
        if (!summary_block_open(block, bytes, reader->file.salt, offset) ||
            block->next < scan->end || block->next >= end) {
            scan->summary_damage = scan->summary_damage ? scan->summary_damage : offset;
            offset++;
            continue;
        }
        if (!scan_block(&state, block, end, error))
            return FALSE;
        if (block->entries.failed && !scan->summary_damage)
            scan->summary_damage = offset;
        offset += block->length;
        scan->summary_end = offset;
    }
    guint32 summarized = scan->end;
    if (!scan_log(&state, reader->file.length, error))
        return FALSE;
    scan->end = summarized;
    return TRUE;
}

gboolean log_check_header(const Disk *disk, const char *store_path, const ManifestFile *listed,
                          LogPart part, GError **error)
{
    gboolean records = part == LOG_PART_RECORDS;
    g_autofree char *path = layout_log_path(store_path, listed->number, part);
    g_autoptr(GError) failure = NULL;
    g_autoptr(DiskFile) file = disk_open(disk, path, DISK_READ, &failure);
    if (!file)
        return error_is(failure, ENOENT) ? fail(error, ERROR_DAMAGED, "%s is missing", path)
                                         : fail_with(error, failure);
    guint8 header[FILE_HEADER_LENGTH];
    gssize count = disk_read_some(file, header, sizeof header, 0, error);
    guint64 size;
    guint64 salt;
    if (count < 0 || !disk_size(file, &size, error))
        return FALSE;
    if (file_header_decode(slice_of(header, (gsize)count), records ? LOG_KIND : SUMMARY_KIND, path,
                           &salt, &failure) &&
        salt != listed->salt)
        fail(&failure, ERROR_DAMAGED, "%s is not the file that this store wrote", path);
    /* Until a file is sealed its header may be unsynced, and read as that of a deleted file. */
    if (failure)
        return (listed->length == 0 && error_is(failure, ERROR_DAMAGED)) ||
               fail_with(error, failure);
    if (size < (records ? listed->length : listed->summary_length))
        return fail(error, ERROR_DAMAGED, "%s: cut short at offset %" G_GUINT64_FORMAT, path, size);
    return TRUE;
}
