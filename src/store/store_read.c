/* Reading one entry: the index gives a position, and one read of the log gives the record. */
#include "base/error.h"
#include "store/store_private.h"

/* Enough for most heads, so that metadata comes without the value. */
enum {
    USUAL_META_BYTES = 256
};

typedef struct {
    Slice key;
    StoreFetch fetch;
    StoreEntry *entry;
} Load;

void store_entry_clear(StoreEntry *entry)
{
    g_free(entry->buffer);
    *entry = (StoreEntry){0};
}

static void reserve_buffer(StoreEntry *entry, gsize size)
{
    if (size > entry->buffer_size) {
        entry->buffer = g_realloc(entry->buffer, size);
        entry->buffer_size = size;
    }
}

static gboolean fail_damaged(Store *store, LogPosition position, const char *what, GError **error)
{
    g_autofree char *path = layout_log_path(store->path, position.file, LOG_PART_RECORDS);
    g_autoptr(GError) failure = NULL;
    fail(&failure, ERROR_DAMAGED, "%s: the record at offset %u %s", path, position.offset, what);
    env_report(&store->env, G_LOG_LEVEL_WARNING, "%s", failure->message);
    return fail_with(error, failure);
}

/* Reads `length` bytes of the record. Returns how many there were, 0 if the head is not valid in
 * them, or -1. */
static gssize read_start(Store *store, StoreEntry *entry, gsize length, Record *record,
                         GError **error)
{
    LogPosition position = entry->info.position;
    reserve_buffer(entry, length);
    guint64 salt;
    g_autoptr(GError) failure = NULL;
    gssize count = log_set_read(store->log, position, entry->buffer, length, &salt, &failure);
    if (count >= 0)
        return record_decode_head(slice_of(entry->buffer, (gsize)count), salt, position.offset,
                                  record)
                   ? count
                   : 0;
    if (error_is(failure, ERROR_DAMAGED)) {
        fail_damaged(store, position, "is gone with its file", error);
    } else if (error_is(failure, EIO) && store->refusal_is_damage) {
        store->met_refusal = TRUE;
        fail_damaged(store, position, "cannot be read", error);
    } else {
        fail_with(error, failure);
    }
    return -1;
}

/* The expanded value goes behind the record in the entry's buffer. */
static gboolean expand_value(StoreEntry *entry, const Record *record)
{
    gsize meta_at = (gsize)(record->meta.data - entry->buffer);
    gsize stored_at = (gsize)(record->stored_value.data - entry->buffer);
    gsize value_at = record->info.position.length;
    reserve_buffer(entry, value_at + record->value_length);
    entry->meta.data = entry->buffer + meta_at;
    entry->value = slice_of(entry->buffer + value_at, record->value_length);
    return decompress(record->compression,
                      slice_of(entry->buffer + stored_at, record->stored_value.length),
                      entry->buffer + value_at, record->value_length);
}

gboolean store_read_record(Store *store, Slice key, StoreFetch fetch, StoreEntry *entry,
                           GError **error)
{
    LogPosition position = entry->info.position;
    gsize length = MIN(position.length, RECORD_MAX_LENGTH);
    gsize most = fetch & STORE_VALUE ? length : MIN(length, RECORD_MAX_HEAD);
    gsize first = fetch & STORE_VALUE ? most : MIN(most, key.length + USUAL_META_BYTES);
    Record record;
    gssize count = read_start(store, entry, first, &record, error);
    if (count == 0 && first < most)
        count = read_start(store, entry, most, &record, error);
    if (count <= 0)
        return count == 0 && fail_damaged(store, position, "is damaged", error);
    if (!slice_equal(record.key, key) || record.info.position.length != position.length)
        return fail(error, ERROR_INDEX_DAMAGED, "it points to the record of another key");
    if (record.lost && (fetch & STORE_VALUE || record.meta.length == 0))
        return fail_damaged(store, position, "stands for one that was damaged", error);

    entry->meta = record.meta;
    if (!(fetch & STORE_VALUE))
        return TRUE;
    entry->value = record.stored_value;
    if ((gsize)count == length && record_value_is_intact(&record) &&
        (record.compression == COMPRESSION_NONE || expand_value(entry, &record)))
        return TRUE;
    entry->value = (Slice){0};
    return fail_damaged(store, position, "has a damaged value", error);
}

gboolean store_shows(Store *store, const RecordInfo *info, StoreFetch fetch)
{
    return !info->tombstone && (!info->expires_ms || fetch & STORE_EXPIRED_TOO ||
                                info->expires_ms > env_now_ms(&store->env));
}

static gboolean load(Store *store, void *data, GError **error)
{
    const Load *request = data;
    StoreEntry *entry = request->entry;
    for (guint32 gone_file = 0;; gone_file = entry->info.position.file) {
        entry->found = FALSE;
        entry->meta = entry->value = (Slice){0};
        gboolean found;
        if (!index_find(store->index, request->key, &entry->info, &found, error))
            return FALSE;
        entry->found = found && store_shows(store, &entry->info, request->fetch);
        if (!entry->found || !(request->fetch & (STORE_META | STORE_VALUE)))
            return TRUE;
        if (entry->info.position.file == gone_file)
            return fail(error, ERROR_INDEX_DAMAGED, "it points into a file that is gone");

        g_autoptr(GError) failure = NULL;
        if (store_read_record(store, request->key, request->fetch, entry, &failure))
            return TRUE;
        if (!error_is(failure, LOG_RETIRED))
            return fail_with(error, failure);
    }
}

gboolean store_load(Store *store, Slice key, StoreFetch fetch, StoreEntry *entry, GError **error)
{
    entry->found = FALSE;
    return key.length == 0 || key.length > KEY_MAX_LENGTH ||
           store_with_index(store, load, &(Load){key, fetch, entry}, error);
}

gboolean store_contains(Store *store, Slice key, gboolean *found, GError **error)
{
    StoreEntry entry = {0};
    gboolean done = store_load(store, key, STORE_KEY_ONLY, &entry, error);
    *found = entry.found;
    return done;
}

static gboolean describe(Store *store, void *data, GError **error)
{
    const Load *request = data;
    StoreEntry *entry = request->entry;
    return index_find(store->index, request->key, &entry->info, &entry->found, error);
}

static const char *state_of(Store *store, const RecordInfo *info, const GError *failure)
{
    if (info->tombstone)
        return "deleted";
    if (failure)
        return "damaged";
    return store_shows(store, info, STORE_KEY_ONLY) ? "live" : "expired";
}

char *store_debug_info(Store *store, Slice key, GError **error)
{
    g_auto(StoreEntry) entry = {0};
    g_autoptr(GError) failure = NULL;
    if (!store_load(store, key, STORE_VALUE | STORE_EXPIRED_TOO, &entry, &failure) &&
        !error_is(failure, ERROR_DAMAGED)) {
        fail_with(error, failure);
        return NULL;
    }
    if (!entry.found && !store_with_index(store, describe, &(Load){key, .entry = &entry}, error))
        return NULL;
    if (!entry.found)
        return g_strdup("state: absent\n");

    LogPosition position = entry.info.position;
    g_autofree char *path = layout_log_path(".", position.file, LOG_PART_RECORDS);
    GString *text = g_string_new(NULL);
    g_string_append_printf(text, "state: %s\nlog file: %s\noffset: %u\nrecord bytes: %u\n",
                           state_of(store, &entry.info, failure), path + strlen("./"),
                           position.offset, position.length);
    Record record;
    if (!failure && !entry.info.tombstone &&
        record_parse_head(slice_of(entry.buffer, position.length), position.offset, &record))
        g_string_append_printf(
            text, "sequence: %" G_GUINT64_FORMAT "\nvalue bytes: %u\ncompression: %s\n",
            record.sequence, record.value_length, compression_name(record.compression));
    g_autoptr(GDateTime) expires = g_date_time_new_from_unix_utc(entry.info.expires_ms / 1000);
    if (entry.info.expires_ms && expires) {
        g_autofree char *time = g_date_time_format_iso8601(expires);
        g_string_append_printf(text, "expires: %s\n", time);
    }
    return g_string_free(text, FALSE);
}
