#include "archive/pinned_log.h"

#include "base/error.h"
#include "log/log_reader.h"

/* How far the disk is asked to read ahead of the copy. */
enum {
    READ_AHEAD_LENGTH = 32 * PIECE_LENGTH
};

gboolean meter_advance(Meter *meter, guint64 bytes, GError **error)
{
    meter->done_bytes += bytes;
    return !meter->report ||
           meter->report(meter->data, meter->done_bytes, meter->total_bytes, error);
}

guint32 log_part_length(const ManifestFile *file, LogPart part)
{
    return part == LOG_PART_RECORDS ? file->length : file->summary_length;
}

guint64 log_file_bytes(const ManifestFile *file)
{
    return (guint64)file->length + file->summary_length;
}

Disk disk_without_reserve(const Store *store)
{
    const Disk *disk = &store_env(store)->disk;
    return (Disk){.ops = disk->ops, .backend = disk->backend};
}

/* A read-only store recovers in memory alone. On disk its last file has a tail that the next writer
 * will cut off, so it can be neither shared by a link nor taken for sealed. */
static gboolean check_recovered(Fs *fs, GError **error)
{
    const Store *store = fs_store(fs);
    if (!store_options(store)->read_only)
        return TRUE;
    g_autoptr(ManifestSlots) slots =
        manifest_slots_new(&store_env(store)->disk, store_path(store), TRUE);
    g_autoptr(Manifest) manifest = manifest_load(slots, NULL, error);
    if (!manifest)
        return FALSE;
    for (guint i = 0; i < manifest->files->len; i++) {
        if (g_array_index(manifest->files, ManifestFile, i).length == 0)
            return fail(error, ERROR_NOT_RECOVERED,
                        "%s was not stopped cleanly, and cannot be copied while it is read-only; "
                        "open it for writing once",
                        store_path(store));
    }
    return TRUE;
}

StorePin *pinned_log_take(Fs *fs, GError **error)
{
    if (!check_recovered(fs, error))
        return NULL;
    /* A full store can still be copied: every file that was closed is in its log. */
    g_autoptr(GError) failure = NULL;
    if (!fs_settle(fs, &failure) && !error_is(failure, ENOSPC)) {
        fail_with(error, failure);
        return NULL;
    }
    return store_pin(fs_store(fs), error);
}

/* The copy follows just behind the check, so it finds its bytes in the page cache. */
typedef struct {
    PieceSink sink;
    void *data;
    Meter *meter;
    LogReader *reader;
    guint8 *piece;
    DiskFile *parts[2];
    guint32 lengths[2];
    guint32 copied[2];
} Copy;

static void copy_clear(Copy *copy)
{
    g_clear_pointer(&copy->reader, log_reader_free);
    g_clear_pointer(&copy->parts[LOG_PART_RECORDS], disk_close);
    g_clear_pointer(&copy->parts[LOG_PART_SUMMARY], disk_close);
    g_free(copy->piece);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Copy, copy_clear)

/* Copies the pieces that end at `end` or before. */
static gboolean copy_up_to(Copy *copy, LogPart part, guint32 end, GError **error)
{
    for (;;) {
        guint32 offset = copy->copied[part];
        guint32 length = MIN(copy->lengths[part] - offset, PIECE_LENGTH);
        if (length == 0 || offset + length > end)
            return TRUE;
        if (offset % READ_AHEAD_LENGTH == 0)
            disk_advise(copy->parts[part], DISK_WILL_READ, offset, 2 * (guint64)READ_AHEAD_LENGTH);
        if (!disk_read(copy->parts[part], copy->piece, length, offset, error) ||
            !copy->sink(copy->data, part, offset, slice_of(copy->piece, length), error) ||
            !meter_advance(copy->meter, length, error))
            return FALSE;
        copy->copied[part] += length;
    }
}

static gboolean fail_damaged(const Copy *copy, LogPart part, guint32 offset, GError **error)
{
    return fail(error, ERROR_DAMAGED, "%s: damage at offset %u; 'sifs check' tells what it affects",
                disk_path(copy->parts[part]), offset);
}

static gboolean check_and_copy_record(void *data, const Record *listed, GError **error)
{
    Copy *copy = data;
    LogPosition position = listed->info.position;
    Record record;
    RecordState state;
    if (!log_reader_record(copy->reader, position.offset, &record, &state, error))
        return FALSE;
    if (state != RECORD_INTACT)
        return fail_damaged(copy, LOG_PART_RECORDS, position.offset, error);
    return copy_up_to(copy, LOG_PART_RECORDS, position.offset + position.length, error);
}

static gboolean open_part(Copy *copy, Store *store, const ManifestFile *file, LogPart part,
                          GError **error)
{
    g_autofree char *path = layout_log_path(store_path(store), file->number, part);
    copy->lengths[part] = log_part_length(file, part);
    const Disk *disk = &store_env(store)->disk;
    if (log_check_header(disk, store_path(store), file, part, error))
        copy->parts[part] = disk_open(disk, path, DISK_READ, error);
    return copy->parts[part] != NULL;
}

gboolean pinned_log_copy(Store *store, const ManifestFile *file, PieceSink sink, void *data,
                         Meter *meter, GError **error)
{
    const Disk *disk = &store_env(store)->disk;
    g_auto(Copy) copy = {sink, data, meter, .piece = g_malloc(PIECE_LENGTH)};
    if (!open_part(&copy, store, file, LOG_PART_RECORDS, error) ||
        !open_part(&copy, store, file, LOG_PART_SUMMARY, error))
        return FALSE;
    copy.reader = log_reader_open(disk, store_path(store), file, error);
    LogScan scan;
    if (!copy.reader || !log_reader_scan(copy.reader, check_and_copy_record, &copy, &scan, error))
        return FALSE;
    if (scan.gap)
        return fail_damaged(&copy, LOG_PART_RECORDS, scan.gap, error);
    if (scan.summary_damage)
        return fail_damaged(&copy, LOG_PART_SUMMARY, scan.summary_damage, error);
    return copy_up_to(&copy, LOG_PART_RECORDS, file->length, error) &&
           copy_up_to(&copy, LOG_PART_SUMMARY, file->summary_length, error);
}
