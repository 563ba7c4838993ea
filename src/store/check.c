#include "store/check.h"

#include "base/error.h"
#include "store/store_private.h"
#include "store/verify.h"

/* The check of one log file. */
typedef struct {
    StoreCheck *check;
    LogReader *reader;
    const char *path;
    LogFileState state;
    guint64 bytes_before; /* of the files that are done */
    guint64 total_bytes;

    /* Damaged records that follow one another, and make one finding. */
    guint32 run_records;
    guint32 run_start;
    guint32 run_end;
} FileCheck;

LogFileState store_check_state(const StoreCheck *check, guint32 file)
{
    return GPOINTER_TO_UINT(g_hash_table_lookup(check->states, GUINT_TO_POINTER(file)));
}

static gboolean has_state(void *number, void *state, void *wanted)
{
    return state == wanted;
}

gboolean store_check_found(const StoreCheck *check, LogFileState state)
{
    return g_hash_table_find(check->states, has_state, GUINT_TO_POINTER(state)) != NULL;
}

static gboolean check_manifest_copy(StoreCheck *check, const char *name, GError **error)
{
    g_autofree char *path = g_build_filename(check->store->path, name, NULL);
    g_autoptr(GError) failure = NULL;
    g_autoptr(DiskFile) file = disk_open(&check->store->env.disk, path, DISK_READ, &failure);
    g_autoptr(GByteArray) bytes = file ? disk_read_all(file, MANIFEST_MAX_LENGTH, &failure) : NULL;
    g_autoptr(Manifest) copy =
        bytes ? manifest_decode(slice_of_array(bytes), path, &failure) : NULL;
    if (copy) {
        if (!check->on_disk || copy->generation > check->on_disk->generation) {
            g_clear_pointer(&check->on_disk, manifest_free);
            check->on_disk = g_steal_pointer(&copy);
        }
        return TRUE;
    }
    if (error_is(failure, ENOENT))
        findings_add(check->findings, FINDING_DAMAGE, "%s is missing", path);
    else if (error_is(failure, ERROR_DAMAGED))
        findings_add(check->findings, FINDING_DAMAGE, "%s", failure->message);
    else
        return fail_with(error, failure);
    g_ptr_array_add(check->bad_manifests, g_steal_pointer(&path));
    return TRUE;
}

static void end_run(FileCheck *file)
{
    /* That a missing file has lost its records goes without saying. */
    guint32 records = log_reader_has(file->reader, LOG_PART_RECORDS) ? file->run_records : 0;
    if (records == 1)
        findings_add(file->check->findings, FINDING_DAMAGE,
                     "%s: the record at offset %u is damaged", file->path, file->run_start);
    else if (records)
        findings_add(file->check->findings, FINDING_DAMAGE,
                     "%s: the %u records from offset %u up to %u are damaged", file->path, records,
                     file->run_start, file->run_end);
    file->run_records = 0;
}

/* Takes damage or a bad sector for a finding. Any other failure is one of the check. */
static gboolean note_failure(FileCheck *file, const GError *failure, GError **error)
{
    if (error_is(failure, EIO))
        file->check->store->met_refusal = TRUE;
    else if (!error_is(failure, ERROR_DAMAGED))
        return fail_with(error, failure);
    end_run(file);
    findings_add(file->check->findings, FINDING_DAMAGE, "%s", failure->message);
    file->state = LOG_FILE_DAMAGED;
    return TRUE;
}

static gboolean check_record(void *data, const Record *listed, GError **error)
{
    FileCheck *file = data;
    LogPosition position = listed->info.position;
    Record record;
    gboolean intact;
    g_autoptr(GError) failure = NULL;
    if (!log_reader_salvage(file->reader, listed, &record, &intact, &failure))
        return note_failure(file, failure, error);
    file->check->findings->records++;
    progress_update(file->check->findings->progress, file->bytes_before + position.offset,
                    file->total_bytes);
    if (intact) {
        file->state = MAX(file->state, record.lost ? LOG_FILE_HOLDS_LOST : LOG_FILE_SOUND);
        end_run(file);
        return TRUE;
    }
    file->state = LOG_FILE_DAMAGED;
    if (file->run_records++ == 0)
        file->run_start = position.offset;
    file->run_end = position.offset + position.length;
    return TRUE;
}

static gboolean check_headers(FileCheck *file, const ManifestFile *listed, GError **error)
{
    Store *store = file->check->store;
    for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
        g_autoptr(GError) failure = NULL;
        if (!log_check_header(&store->env.disk, store->path, listed, part, &failure) &&
            !note_failure(file, failure, error))
            return FALSE;
    }
    return TRUE;
}

/* `found` has the lengths that recovery would give a file that is not sealed. The headers and the
 * summary of such a file may be torn by a power cut alone, and recovery writes them again. */
static gboolean check_file(FileCheck *file, const ManifestFile *found, GError **error)
{
    StoreCheck *check = file->check;
    Store *store = check->store;
    const ManifestFile *listed =
        check->on_disk ? manifest_find(check->on_disk, found->number) : NULL;
    listed = listed ? listed : found;
    g_autofree char *path = layout_log_path(store->path, found->number, LOG_PART_RECORDS);
    g_autofree char *summary_path = layout_log_path(store->path, found->number, LOG_PART_SUMMARY);
    g_autoptr(LogReader) reader = log_reader_open(&store->env.disk, store->path, found, error);
    file->reader = reader;
    file->path = path;
    LogScan scan;
    if (!reader || !check_headers(file, listed, error) ||
        !log_reader_scan(reader, check_record, file, &scan, error))
        return FALSE;
    end_run(file);

    if (scan.summary_damage && (listed->length || scan.gap)) {
        findings_add(check->findings, FINDING_DAMAGE, "%s: the block at offset %u is damaged",
                     summary_path, scan.summary_damage);
        file->state = LOG_FILE_DAMAGED;
    }
    if (scan.gap) {
        findings_add(check->findings, FINDING_DAMAGE,
                     "%s: records are lost at offset %u, and the summary does not say which", path,
                     scan.gap);
        file->state = LOG_FILE_HAS_GAP;
    }
    if (!listed->length)
        findings_add(check->findings, FINDING_NOTE,
                     "the store was not closed: %s will be sealed at offset %u", path,
                     found->length);
    return TRUE;
}

static gboolean check_log(StoreCheck *check, GError **error)
{
    g_autoptr(Manifest) manifest = log_set_manifest(check->store->log);
    guint64 done_bytes = 0;
    for (guint i = 0; i < manifest->files->len; i++) {
        const ManifestFile *found = &g_array_index(manifest->files, ManifestFile, i);
        FileCheck file = {
            .check = check,
            .state = LOG_FILE_SOUND,
            .bytes_before = done_bytes,
            .total_bytes = log_set_bytes(check->store->log),
        };
        if (!check_file(&file, found, error))
            return FALSE;
        g_hash_table_insert(check->states, GUINT_TO_POINTER(found->number),
                            GUINT_TO_POINTER(file.state));
        done_bytes += (guint64)found->length + found->summary_length;
    }
    return TRUE;
}

/* An index that fails its checksums is replaced when that is met. One that passes them and is wrong
 * would be believed, so only that counts as damage. */
static gboolean check_index(StoreCheck *check, GError **error)
{
    Store *store = check->store;
    if (store->saved_index_fault) {
        findings_add(check->findings, FINDING_NOTE, "the index will be rebuilt: %s",
                     store->saved_index_fault);
        return TRUE;
    }
    /* Where the log has a gap the index knows more than it, and so they must differ. */
    g_autoptr(GError) failure = NULL;
    check->saved_index_is_sound = store_check_found(check, LOG_FILE_HAS_GAP)
                                      ? index_verify(store->index, NULL, NULL, &failure)
                                      : store_verify(store, &failure);
    if (check->saved_index_is_sound)
        return TRUE;
    if (!error_is(failure, ERROR_INDEX_DAMAGED))
        return fail_with(error, failure);
    if (index_is_broken(store->index))
        findings_add(check->findings, FINDING_NOTE, "the index will be rebuilt: %s",
                     failure->message);
    else
        findings_add(check->findings, FINDING_DAMAGE, "%s: %s", store->index_path,
                     failure->message);
    g_autoptr(GatePass) pass = gate_enter_alone(&store->gate);
    return store_rebuild_index(store, error);
}

StoreCheck *store_check(const char *path, const StoreConfig *config, Findings *findings,
                        GError **error)
{
    Options options = *config->options;
    options.read_only = TRUE;
    StoreConfig reading = *config;
    reading.options = &options;
    reading.salvage = TRUE;
    reading.env.report = NULL; /* the findings say it all, and once */

    g_autoptr(StoreCheck) check = g_new(StoreCheck, 1);
    *check = (StoreCheck){
        .findings = findings,
        .store = store_open(path, &reading, error),
        .bad_manifests = g_ptr_array_new_with_free_func(g_free),
        .states = g_hash_table_new(NULL, NULL),
    };
    if (!check->store)
        return NULL;
    check->store->refusal_is_damage = TRUE;
    if (!check_manifest_copy(check, LAYOUT_MANIFEST_0, error) ||
        !check_manifest_copy(check, LAYOUT_MANIFEST_1, error) || !check_log(check, error) ||
        !check_index(check, error))
        return NULL;
    return g_steal_pointer(&check);
}

void store_check_close(StoreCheck *check)
{
    if (check->store)
        store_close(g_steal_pointer(&check->store), NULL);
}

void store_check_free(StoreCheck *check)
{
    store_check_close(check);
    g_clear_pointer(&check->on_disk, manifest_free);
    g_ptr_array_unref(check->bad_manifests);
    g_hash_table_unref(check->states);
    g_free(check);
}
