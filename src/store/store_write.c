/* Writing, syncing and pinning. */
#include "base/error.h"
#include "store/store_private.h"

typedef struct {
    const Batch *batch; /* NULL: only ask whether `bytes` would be let in */
    gsize bytes;
    SpaceClaim claim;
} Write;

gboolean store_check_not_read_only(Store *store, GError **error)
{
    if (store->options.read_only)
        return fail(error, EROFS, "%s is open read-only", store->path);
    return log_set_check_writable(store->log, error);
}

SpaceUse store_space_use(Store *store)
{
    gboolean index_is_inside = store->index && !store->options.index_dir;
    return (SpaceUse){
        .log_bytes = log_set_bytes(store->log),
        .largest_file_bytes =
            MAX(log_set_largest_bytes(store->log), log_appender_active_bytes(store->appender)),
        .index_bytes = index_is_inside ? index_disk_bytes(store->index) : 0,
    };
}

static gboolean check_requirement(Store *store, const Batch *batch, GError **error)
{
    Slice key;
    LogPosition required;
    if (!batch || !batch_requirement(batch, &key, &required))
        return TRUE;
    RecordInfo newest;
    gboolean found;
    if (!index_find(store->index, key, &newest, &found, error))
        return FALSE;
    return (found && log_position_equal(newest.position, required)) ||
           fail(error, ECANCELED, "the entry has changed");
}

gboolean store_admit(void *owner, const Batch *batch, guint64 bytes, SpaceClaim claim,
                     GError **error)
{
    Store *store = owner;
    SpaceUse use = store_space_use(store);
    return check_requirement(store, batch, error) &&
           space_admit(store->space, &use, bytes, claim, error);
}

void store_written(void *owner, const Record *record)
{
    Store *store = owner;
    LogPosition position = record->info.position;
    file_stats_add(store->file_stats, (FileUsage){position.file, position.length, 0});
    index_put(store->index, record->key, &record->info);
    store_note_expiry(store, record->info.expires_ms);
    store->appended_records++;
    store->appended_bytes += position.length;
}

static gboolean try_write(Store *store, void *data, GError **error)
{
    const Write *write = data;
    return write->batch ? log_appender_submit(store->appender, write->batch, write->claim, error)
                        : store_admit(store, NULL, write->bytes, write->claim, error);
}

static gboolean write_making_room(Store *store, Write *write, GError **error)
{
    while (store_check_not_read_only(store, error)) {
        guint64 rounds = compactor_stats(store->compactor).rounds;
        g_autoptr(GError) failure = NULL;
        if (store_with_index(store, try_write, write, &failure))
            return TRUE;
        if (!error_is(failure, ENOSPC) || !store_check_not_read_only(store, NULL))
            return fail_with(error, failure);
        if (compactor_reclaim(store->compactor, rounds))
            continue;
        if (write->claim != SPACE_FOR_DELETE)
            return fail_with(error, failure);
        write->claim = SPACE_LAST_RESORT;
    }
    return FALSE;
}

gboolean store_apply(Store *store, const Batch *batch, GError **error)
{
    Write write = {batch,
                   .claim = batch_may_use_reserve(batch) ? SPACE_FOR_DELETE : SPACE_ORDINARY};
    return batch_check(batch, error) &&
           (batch_count(batch) == 0 || write_making_room(store, &write, error));
}

gboolean store_check_writable(Store *store, gsize bytes, GError **error)
{
    return write_making_room(store, &(Write){.bytes = bytes, .claim = SPACE_ORDINARY}, error);
}

gboolean store_write(Store *store, const Put *put, GError **error)
{
    g_autoptr(Batch) batch = batch_new(store->options.compress);
    batch_put(batch, put);
    return store_apply(store, batch, error);
}

gboolean store_delete(Store *store, Slice key, gboolean *existed, GError **error)
{
    g_autoptr(Batch) batch = batch_new(COMPRESSION_NONE);
    batch_delete(batch, key);
    batch_allow_reserve(batch);
    g_auto(StoreEntry) entry = {0};
    if (!batch_check(batch, error) || !store_check_not_read_only(store, error) ||
        !store_load(store, key, STORE_EXPIRED_TOO, &entry, error))
        return FALSE;
    if (existed)
        *existed = entry.found && store_shows(store, &entry.info, STORE_KEY_ONLY);
    return !entry.found || store_apply(store, batch, error);
}

gboolean store_sync(Store *store, GError **error)
{
    return log_syncer_sync(store->syncer, error);
}

void store_sync_async(Store *store, StoreSynced done, void *data)
{
    log_syncer_sync_async(store->syncer, done, data);
}

guint64 store_unique_id(Store *store)
{
    return log_appender_take_sequence(store->appender);
}

gboolean store_seal(Store *store, GError **error)
{
    g_autoptr(LogPause) pause = log_appender_pause(store->appender);
    return log_appender_seal(pause, error);
}

/* Nothing may be written between the seal and the hold: a compaction could drop from the held files
 * a record whose successor they lack. */
StorePin *store_pin(Store *store, GError **error)
{
    /* This leaves little for the seal to sync while writers wait. */
    if (!store_sync(store, error))
        return NULL;
    g_autoptr(LogPause) pause = log_appender_pause(store->appender);
    return log_appender_seal(pause, error) ? (StorePin *)log_set_hold(store->log) : NULL;
}

const Manifest *store_pin_manifest(const StorePin *pin)
{
    return log_hold_manifest((const LogHold *)pin);
}

void store_pin_free(StorePin *pin)
{
    log_hold_free((LogHold *)pin);
}
