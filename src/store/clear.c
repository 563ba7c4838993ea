/* Clearing: one manifest drops every log file, and lists the one that the store starts again with.
 */
#include "store/store_private.h"

/* Sets `file` once there is one, even if it then fails. */
static gboolean write_own_file(Store *store, const Batch *batch, ManifestFile *file, GError **error)
{
    g_autoptr(LogWriter) writer = log_set_begin_file(store->log, error);
    if (!writer)
        return FALSE;
    for (guint i = 0; i < batch_count(batch); i++) {
        Record record = batch_record(batch, i);
        record.sequence = log_appender_take_sequence(store->appender);
        log_writer_add(writer, &record);
    }
    gboolean sealed = log_set_seal_file(store->log, writer, error);
    *file = log_writer_file(writer);
    return sealed;
}

static gboolean replace_log(Store *store, const Batch *first, GError **error)
{
    g_autoptr(Manifest) manifest = log_set_manifest(store->log);
    guint count = manifest->files->len;
    g_autofree guint32 *numbers = g_new(guint32, count);
    for (guint i = 0; i < count; i++)
        numbers[i] = g_array_index(manifest->files, ManifestFile, i).number;

    LogChange change = {.dropped = numbers, .dropped_count = count};
    gboolean written = !batch_count(first) || write_own_file(store, first, change.listed, error);
    change.next_sequence = log_appender_take_sequence(store->appender);
    if (!written || !log_set_commit(store->log, &change, error)) {
        if (change.listed[0].number)
            log_set_retire(store->log, change.listed[0].number);
        return FALSE;
    }
    for (guint i = 0; i < count; i++)
        log_set_retire(store->log, numbers[i]);
    return TRUE;
}

gboolean store_clear_and_apply(Store *store, const Batch *first, GError **error)
{
    g_autoptr(CompactorTurn) turn = compactor_take_turn(store->compactor);
    g_autoptr(GatePass) pass = gate_enter_alone(&store->gate);
    if (!batch_check(first, error) || !store_check_not_read_only(store, error) ||
        !store_seal(store, error) || !replace_log(store, first, error))
        return FALSE;

    /* The store is cleared whatever happens now. The next call that needs an index tries again. */
    store_rebuild_index(store, NULL);
    SpaceUse use = store_space_use(store);
    space_refill(store->space, &use);
    return TRUE;
}

gboolean store_clear(Store *store, GError **error)
{
    g_autoptr(Batch) nothing = batch_new(COMPRESSION_NONE);
    return store_clear_and_apply(store, nothing, error);
}
