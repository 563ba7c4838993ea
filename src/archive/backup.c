#include "archive/backup.h"

#include "archive/store_maker.h"
#include "base/error.h"

/* In place of a first record, for a file that the archive lacks. */
#define NOT_ARCHIVED G_MAXUINT64

static const ManifestFile *file_at(const Generation *generation, guint index)
{
    return &g_array_index(generation->manifest->files, ManifestFile, index);
}

static guint64 *first_record_of(const Generation *generation, guint index)
{
    return &g_array_index(generation->first_records, guint64, index);
}

static gboolean is_same_file(const ManifestFile *left, const ManifestFile *right)
{
    return left->number == right->number && left->salt == right->salt &&
           left->length == right->length && left->summary_length == right->summary_length;
}

static void share_files(Generation *next, const Generation *earlier)
{
    for (guint i = 0; i < next->first_records->len; i++) {
        const ManifestFile *known = manifest_find(earlier->manifest, file_at(next, i)->number);
        if (known && is_same_file(known, file_at(next, i)))
            *first_record_of(next, i) =
                *first_record_of(earlier, (guint)(known - file_at(earlier, 0)));
    }
}

/* Looks back as far as the store's own last backup, which has every older file still in use. */
static gboolean find_archived_files(const Catalogue *catalogue, Generation *next,
                                    BackupSummary *summary, GError **error)
{
    g_array_set_size(next->first_records, next->manifest->files->len);
    for (guint i = 0; i < next->first_records->len; i++)
        *first_record_of(next, i) = NOT_ARCHIVED;

    for (guint number = catalogue_count(catalogue); number > 0; number--) {
        g_autoptr(Generation) earlier = catalogue_read(catalogue, number, error);
        if (!earlier)
            return FALSE;
        share_files(next, earlier);
        if (earlier->manifest->store_id == next->manifest->store_id)
            break;
        summary->follows_other_store = TRUE;
    }

    for (guint i = 0; i < next->first_records->len; i++) {
        summary->bytes += log_file_bytes(file_at(next, i));
        if (*first_record_of(next, i) == NOT_ARCHIVED)
            summary->added_bytes += log_file_bytes(file_at(next, i));
    }
    return TRUE;
}

typedef struct {
    Journal *archive;
    guint64 *first_record;
} FileBackup;

static gboolean add_piece(void *data, LogPart part, guint32 offset, Slice piece, GError **error)
{
    const FileBackup *backup = data;
    gboolean is_first = part == LOG_PART_RECORDS && offset == 0;
    return journal_add(backup->archive, piece, is_first ? backup->first_record : NULL, error);
}

static gboolean add_missing_files(Journal *archive, Store *store, Generation *next, Meter *meter,
                                  GError **error)
{
    for (guint i = 0; i < next->first_records->len; i++) {
        FileBackup backup = {archive, first_record_of(next, i)};
        if (*backup.first_record == NOT_ARCHIVED &&
            !pinned_log_copy(store, file_at(next, i), add_piece, &backup, meter, error))
            return FALSE;
    }
    return TRUE;
}

gboolean backup_create(Fs *fs, const char *archive_path, Meter *meter, BackupSummary *summary,
                       GError **error)
{
    *summary = (BackupSummary){0};
    Store *store = fs_store(fs);
    Disk disk = disk_without_reserve(store);
    g_autoptr(Journal) archive = journal_open(&disk, archive_path, JOURNAL_WRITE, error);
    /* The lock comes before the pin, so that a later generation is always the newer one. */
    if (!archive || !journal_begin(archive, error))
        return FALSE;
    g_autoptr(Catalogue) catalogue = catalogue_load(archive, error);
    g_autoptr(StorePin) pin = catalogue ? pinned_log_take(fs, error) : NULL;
    if (!pin)
        return FALSE;

    g_autoptr(Generation) next =
        generation_new(env_now_ms(store_env(store)), store_path(store), store_pin_manifest(pin));
    if (!find_archived_files(catalogue, next, summary, error))
        return FALSE;
    meter->total_bytes += summary->added_bytes;
    summary->generation = catalogue_count(catalogue) + 1;
    return add_missing_files(archive, store, next, meter, error) &&
           meter_advance(meter, 0, error) && catalogue_commit(catalogue, next, error);
}

typedef struct {
    Journal *archive;
    StoreMaker *maker; /* NULL to verify */
    Meter *meter;
    guint64 record; /* the next to read */
} Restore;

static gboolean restore_part(Restore *restore, const ManifestFile *file, LogPart part,
                             GError **error)
{
    g_autoptr(GByteArray) piece = g_byte_array_new();
    guint32 length = log_part_length(file, part);
    for (guint32 offset = 0; offset < length; offset += piece->len, restore->record++) {
        if (!journal_read(restore->archive, restore->record, piece, error))
            return FALSE;
        if (piece->len != MIN(length - offset, PIECE_LENGTH))
            return fail(error, ERROR_DAMAGED,
                        "%s: record %" G_GUINT64_FORMAT " is no piece of log file %u",
                        journal_path(restore->archive), restore->record, file->number);
        if (restore->maker &&
            !store_maker_write(restore->maker, file, part, offset, slice_of_array(piece), error))
            return FALSE;
        if (!meter_advance(restore->meter, piece->len, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean restore_files(Restore *restore, const Generation *generation, GError **error)
{
    restore->meter->total_bytes += generation->bytes;
    for (guint i = 0; i < generation->first_records->len; i++) {
        restore->record = *first_record_of(generation, i);
        if (!restore_part(restore, file_at(generation, i), LOG_PART_RECORDS, error) ||
            !restore_part(restore, file_at(generation, i), LOG_PART_SUMMARY, error))
            return FALSE;
    }
    return TRUE;
}

gboolean backup_verify(Journal *archive, const Generation *generation, Meter *meter, GError **error)
{
    return restore_files(&(Restore){.archive = archive, .meter = meter}, generation, error);
}

gboolean backup_restore(Journal *archive, const Generation *generation, const Disk *disk,
                        const char *path, Meter *meter, GError **error)
{
    g_autoptr(StoreMaker) maker = store_maker_new(disk, path, generation->manifest, error);
    Restore restore = {.archive = archive, .maker = maker, .meter = meter};
    return maker && restore_files(&restore, generation, error) && store_maker_finish(maker, error);
}
