#include "store/batch.h"

#include "base/error.h"

/* A record whose slices are lengths only: its key, metadata and value follow `start` in `bytes`. */
typedef struct {
    Record record;
    guint start;
} Change;

struct Batch {
    Compression compression;
    GArray *changes;
    GByteArray *bytes;
    GError *fault;
    gboolean may_use_reserve;
    GByteArray *required_key;
    LogPosition required_position;
};

Batch *batch_new(Compression compression)
{
    Batch *batch = g_new0(Batch, 1);
    batch->compression = compression;
    batch->changes = g_array_sized_new(FALSE, FALSE, sizeof(Change), 2);
    batch->bytes = g_byte_array_new();
    return batch;
}

void batch_free(Batch *batch)
{
    g_array_unref(batch->changes);
    g_byte_array_unref(batch->bytes);
    g_clear_pointer(&batch->required_key, g_byte_array_unref);
    g_clear_error(&batch->fault);
    g_free(batch);
}

static gboolean check_limits(const Batch *batch, const Put *put, GError **error)
{
    if (put->key.length == 0)
        return fail(error, EINVAL, "a key must not be empty");
    if (put->key.length > KEY_MAX_LENGTH)
        return fail(error, ENAMETOOLONG, "a key may have at most %d bytes", KEY_MAX_LENGTH);
    if (put->meta.length > META_MAX_LENGTH)
        return fail(error, EFBIG, "metadata may have at most %d bytes", META_MAX_LENGTH);
    if (put->value.length > VALUE_MAX_LENGTH)
        return fail(error, EFBIG, "a value may have at most %d bytes", VALUE_MAX_LENGTH);
    if (put->hint.length > HINT_MAX_LENGTH || put->expires_ms < 0)
        return fail(error, EINVAL, "a hint or an expiry time is out of range");
    if (batch_bytes(batch) + put->value.length > BATCH_MAX_BYTES)
        return fail(error, EFBIG, "a batch may hold at most %u MiB",
                    (guint)(BATCH_MAX_BYTES / MIB));
    return TRUE;
}

static void add_change(Batch *batch, const Put *put, RecordFlags flags)
{
    if (batch->fault || !check_limits(batch, put, &batch->fault))
        return;
    Change change = {.start = batch->bytes->len};
    /* Grows the array once, not for each part. */
    append_room(batch->bytes, put->key.length + put->meta.length + put->value.length);
    g_byte_array_set_size(batch->bytes, change.start);

    append_bytes(batch->bytes, put->key);
    append_bytes(batch->bytes, put->meta);
    guint value_start = batch->bytes->len;
    Compression compression = compress_append(batch->bytes, batch->compression, put->value);
    Slice stored = slice_after(slice_of_array(batch->bytes), value_start);
    change.record = (Record){
        .info.tombstone = flags == RECORD_TOMBSTONE,
        .info.expires_ms = put->expires_ms,
        .info.hint = put->hint,
        .lost = flags == RECORD_LOST,
        .key.length = put->key.length,
        .meta.length = put->meta.length,
        .stored_value.length = stored.length,
        .compression = compression,
        .value_length = (guint32)put->value.length,
        .value_checksum = record_checksum_value(stored),
    };
    g_array_append_val(batch->changes, change);
}

void batch_put(Batch *batch, const Put *put)
{
    add_change(batch, put, 0);
}

void batch_delete(Batch *batch, Slice key)
{
    add_change(batch, &(Put){.key = key}, RECORD_TOMBSTONE);
}

void batch_put_lost(Batch *batch, const Put *put)
{
    Put without_value = *put;
    without_value.value = (Slice){0};
    add_change(batch, &without_value, RECORD_LOST);
}

void batch_allow_reserve(Batch *batch)
{
    batch->may_use_reserve = TRUE;
}

void batch_require(Batch *batch, Slice key, LogPosition position)
{
    g_assert(!batch->required_key);
    batch->required_key = g_byte_array_new();
    append_bytes(batch->required_key, key);
    batch->required_position = position;
}

guint batch_count(const Batch *batch)
{
    return batch->changes->len;
}

gsize batch_bytes(const Batch *batch)
{
    return batch->bytes->len + (gsize)batch->changes->len * RECORD_MAX_OVERHEAD;
}

gboolean batch_check(const Batch *batch, GError **error)
{
    return !batch->fault || fail_with(error, batch->fault);
}

gboolean batch_may_use_reserve(const Batch *batch)
{
    return batch->may_use_reserve;
}

gboolean batch_requirement(const Batch *batch, Slice *key, LogPosition *position)
{
    if (!batch->required_key)
        return FALSE;
    *key = slice_of_array(batch->required_key);
    *position = batch->required_position;
    return TRUE;
}

Record batch_record(const Batch *batch, guint index)
{
    const Change *change = &g_array_index(batch->changes, Change, index);
    Record record = change->record;
    record.key.data = batch->bytes->data + change->start;
    record.meta.data = record.key.data + record.key.length;
    record.stored_value.data = record.meta.data + record.meta.length;
    record.continues = index + 1 < batch->changes->len;
    return record;
}
