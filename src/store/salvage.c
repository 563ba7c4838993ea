#include "store/salvage.h"

#include "base/checksum.h"
#include "base/error.h"
#include "store/checkpoint.h"
#include "store/directory.h"
#include "store/store_private.h"

enum {
    FLUSH_BYTES = 256 * 1024
};

typedef struct {
    const StoreCheck *check;
    Store *store;
    const Disk *disk; /* to write through */
    Manifest *next;   /* the one to commit */
    LogReader *reader;
    LogWriter *output;
    StoreEntry entry;
    GError *failure; /* of the walk over the index, which cannot be stopped */
} Salvage;

static gboolean has_blind_gap(const StoreCheck *check)
{
    return !check->saved_index_is_sound && store_check_found(check, LOG_FILE_HAS_GAP);
}

static gboolean end_output(Salvage *salvage, GError **error)
{
    g_autoptr(LogWriter) output = g_steal_pointer(&salvage->output);
    if (!output)
        return TRUE;
    if (!log_writer_flush(output, TRUE, NULL, NULL, error) || !log_writer_seal(output, error))
        return FALSE;
    ManifestFile file = log_writer_file(output);
    manifest_put(salvage->next, &file);
    return TRUE;
}

static gboolean write_record(Salvage *salvage, const Record *record, GError **error)
{
    Store *store = salvage->store;
    if (!salvage->output) {
        ManifestFile file = {.number = salvage->next->next_file++, .salt = random_id()};
        salvage->output = log_writer_create(salvage->disk, store->path, &file, error);
        if (!salvage->output)
            return FALSE;
    }
    log_writer_add(salvage->output, record);
    if (log_writer_end(salvage->output) >= store->options.max_file_size)
        return end_output(salvage, error);
    return log_writer_buffered(salvage->output) < FLUSH_BYTES ||
           log_writer_flush(salvage->output, TRUE, NULL, NULL, error);
}

static gboolean copy_record(void *data, const Record *listed, GError **error)
{
    Salvage *salvage = data;
    Record record;
    gboolean intact;
    return log_reader_salvage(salvage->reader, listed, &record, &intact, error) &&
           write_record(salvage, &record, error);
}

static gboolean copy_file(Salvage *salvage, const ManifestFile *file, GError **error)
{
    Store *store = salvage->store;
    g_autofree char *path = layout_log_path(store->path, file->number, LOG_PART_RECORDS);
    findings_add(salvage->check->findings, FINDING_REPAIR,
                 "%s: rewritten; what there was of it is kept in " LAYOUT_DAMAGED "/", path);
    g_autoptr(LogReader) reader = log_reader_open(&store->env.disk, store->path, file, error);
    salvage->reader = reader;
    LogScan scan;
    if (!reader || !directory_keep_original(salvage->disk, store->path, file->number, error) ||
        !log_reader_scan(reader, copy_record, salvage, &scan, error))
        return FALSE;

    if (scan.gap && has_blind_gap(salvage->check)) {
        findings_add(salvage->check->findings, FINDING_LOSS,
                     "the changes that %s held at offset %u: nothing says which files they "
                     "touched, so files may be missing, out of date, or back after being deleted",
                     path, scan.gap);
        manifest_put(salvage->next, file);
    } else {
        manifest_drop(salvage->next, file->number);
    }
    return TRUE;
}

/* The index holds each key's newest record, so its stand-in can take a new sequence number. */
static void stand_in_if_lost(void *data, Slice key, const RecordInfo *info, guint32 values)
{
    Salvage *salvage = data;
    if (salvage->failure ||
        store_check_state(salvage->check, info->position.file) != LOG_FILE_HAS_GAP)
        return;
    g_autoptr(GError) failure = NULL;
    salvage->entry.info = *info;
    if (store_read_record(salvage->store, key, STORE_META, &salvage->entry, &failure))
        return;
    Record record = {.sequence = salvage->next->next_sequence++, .info = *info, .key = key};
    record_lose_value(&record);
    if (error_is(failure, ERROR_DAMAGED))
        write_record(salvage, &record, &salvage->failure);
    else
        salvage->failure = g_steal_pointer(&failure);
}

static gboolean fill_gaps(Salvage *salvage, GError **error)
{
    const StoreCheck *check = salvage->check;
    if (!check->saved_index_is_sound || !store_check_found(check, LOG_FILE_HAS_GAP))
        return TRUE;
    return index_verify(salvage->store->index, stand_in_if_lost, salvage, error) &&
           (!salvage->failure || fail_with(error, salvage->failure));
}

/* Without a manifest any file may be the one that was being written, and is about to be sealed. */
static gboolean sync_file(Store *store, guint32 number, GError **error)
{
    for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
        g_autofree char *path = layout_log_path(store->path, number, part);
        g_autoptr(DiskFile) file = disk_open(&store->env.disk, path, DISK_READ, error);
        if (!file || !disk_sync(file, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean copy_and_commit(Salvage *salvage, const Manifest *found, ManifestSlots *slots,
                                GError **error)
{
    const StoreCheck *check = salvage->check;
    for (guint i = 0; i < found->files->len; i++) {
        const ManifestFile *file = &g_array_index(found->files, ManifestFile, i);
        if (store_check_state(check, file->number) >= LOG_FILE_DAMAGED
                ? !copy_file(salvage, file, error)
                : !check->on_disk && !sync_file(salvage->store, file->number, error))
            return FALSE;
    }
    g_autofree char *data_path = g_build_filename(salvage->store->path, LAYOUT_DATA, NULL);
    return fill_gaps(salvage, error) && end_output(salvage, error) &&
           disk_sync_directory(&salvage->store->env.disk, data_path, error) &&
           manifest_save(slots, salvage->next, error);
}

static gboolean replace_files(const StoreCheck *check, const Disk *disk, ManifestSlots *slots,
                              GError **error)
{
    g_autoptr(Manifest) found = log_set_manifest(check->store->log);
    /* The one on disk leaves an intact file that is not sealed to recovery. */
    g_autoptr(Manifest) next = manifest_copy(check->on_disk ? check->on_disk : found);
    next->next_sequence = found->next_sequence;
    Salvage salvage = {.check = check, .store = check->store, .disk = disk, .next = next};
    gboolean committed = copy_and_commit(&salvage, found, slots, error);
    g_clear_pointer(&salvage.output, log_writer_free);
    g_clear_error(&salvage.failure);
    store_entry_clear(&salvage.entry);
    return committed;
}

static gboolean keep_manifests(const StoreCheck *check, const Disk *disk, GError **error)
{
    for (guint i = 0; i < check->bad_manifests->len; i++) {
        const char *path = check->bad_manifests->pdata[i];
        findings_add(check->findings, FINDING_REPAIR, "%s: written again from %s", path,
                     check->on_disk ? "the other copy" : "the files in " LAYOUT_DATA "/");
        if (!directory_keep_manifest(disk, check->store->path, path, error))
            return FALSE;
    }
    if (!check->on_disk)
        findings_add(check->findings, FINDING_NOTE,
                     "without a manifest, a log file that is missing or left over goes unnoticed");
    return TRUE;
}

/* As after a crash: what the manifest does not list may go only once that is durable. */
static gboolean settle(Store *store, ManifestSlots *slots, GError **error)
{
    g_autoptr(Manifest) manifest = manifest_load(slots, NULL, error);
    return manifest && manifest_settle(slots, manifest, error) &&
           directory_remove_leftovers(&store->env.disk, store->path, manifest, error);
}

static gboolean repair_files(const StoreCheck *check, const Disk *disk, GError **error)
{
    Store *store = check->store;
    g_autoptr(ManifestSlots) slots = manifest_slots_new(disk, store->path, FALSE);
    if (!keep_manifests(check, disk, error) || (check->on_disk && !settle(store, slots, error)))
        return FALSE;
    if (!check->on_disk || store_check_found(check, LOG_FILE_DAMAGED) ||
        store_check_found(check, LOG_FILE_HAS_GAP))
        return replace_files(check, disk, slots, error);
    g_autofree char *checkpoint = g_build_filename(store->index_path, CHECKPOINT_NAME, NULL);
    return check->saved_index_is_sound || disk_remove(&store->env.disk, checkpoint, error);
}

Store *store_salvage(StoreCheck *check, const StoreConfig *config, GError **error)
{
    g_autofree char *path = g_strdup(check->store->path);
    if (check->store->met_refusal) {
        fail(error, EIO,
             "the disk refuses to read parts of %s, which may yet be saved: copy it with a tool "
             "that skips bad sectors, and repair the copy",
             path);
        return NULL;
    }
    check->store->refusal_is_damage = FALSE;
    /* On a full disk the reserve has room for a copy of any one log file. */
    Space *space = space_new(&config->env.disk, path, config->options, error);
    if (!space)
        return NULL;
    Disk disk = {config->env.disk.ops, config->env.disk.backend, space_make_room, space};
    gboolean repaired = repair_files(check, &disk, error);
    space_free(space);
    if (!repaired)
        return NULL;
    store_check_close(check);
    StoreConfig writing = *config;
    writing.salvage = has_blind_gap(check);
    writing.env.report = NULL;
    writing.env.manual = TRUE;
    return store_open(path, &writing, error);
}

gboolean store_salvage_finish(const StoreCheck *check, Store *store, GError **error)
{
    if (!store_seal(store, error))
        return FALSE;
    if (!store->salvage)
        return TRUE;

    g_autoptr(GatePass) pass = gate_enter_alone(&store->gate);
    g_autoptr(Manifest) manifest = log_set_manifest(store->log);
    g_autofree guint32 *numbers = g_new(guint32, manifest->files->len);
    LogChange change = {.dropped = numbers};
    for (guint i = 0; i < manifest->files->len; i++) {
        guint32 number = g_array_index(manifest->files, ManifestFile, i).number;
        if (store_check_state(check, number) == LOG_FILE_HAS_GAP)
            numbers[change.dropped_count++] = number;
    }
    if (!log_set_commit(store->log, &change, error))
        return FALSE;
    for (guint i = 0; i < change.dropped_count; i++)
        log_set_retire(store->log, numbers[i]);
    store->salvage = FALSE;
    return store_rebuild_index(store, error);
}
